"""Convex solvers for PyLops operators and PyProximal terms."""
