"""The numba kernels. Loops run on pointers, as slices take numba several times as long to compile."""

from pathlib import Path

from ....jit import kernel
from ... import sums

SOURCES = (*sorted(map(str, Path(__file__).parent.glob("*.py"))), sums.__file__)

# Called from Python, and from other kernels only.
entry = kernel(sources=SOURCES, _nrt=False, no_cfunc_wrapper=True)
helper = kernel(cached=False, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
inlined = kernel(cached=False, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True)
