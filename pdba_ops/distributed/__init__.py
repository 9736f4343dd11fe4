"""Problems built from pylops-mpi objects, each rank's part of them as a local problem, and the MPI team.

Nothing here is imported unless the user has imported ``pylops_mpi``.
"""
