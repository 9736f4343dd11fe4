"""The default solver against PyProximal's primal-dual solvers: ``python -m benchmarks.suite``."""
