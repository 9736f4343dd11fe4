"""The only code that recognises the classes of PyLops, PyProximal, SciPy and pylops-mpi."""
