"""What the ranks run for tests/test_mpi.py."""
