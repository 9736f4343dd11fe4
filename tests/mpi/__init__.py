"""test_mpi.py starts the ranks, and they run the checks in the other modules."""
