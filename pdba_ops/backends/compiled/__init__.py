"""Fused, threaded numba kernels that work through a vector one cache-sized tile at a time."""
