"""pylops-mpi's objects as each rank's own terms and maps, and the team of ranks.

Nothing here is imported unless the user has imported ``pylops_mpi``.
"""
