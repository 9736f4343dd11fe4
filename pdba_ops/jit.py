"""Compilation with numba, cached on disk wherever the cache works."""

import hashlib
import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
REORDER_SUMS = {"reassoc", "contract", "nsz"}

Sources = tuple[str, ...]


class _Cache(FunctionCache):
    """A cache that notices edits to all of a kernel's ``sources``, and whose failures cost only time."""

    def __init__(self, function: Callable[..., Any], sources: Sources) -> None:
        super().__init__(function)
        stamp = _digest((inspect.getfile(function), __file__, *sources))
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            loaded = super().load_overload(sig, target_context)
            # Two processes that save at once can leave one's code under the other's signature.
            if loaded is None or loaded.signature.args == tuple(normalize_signature(sig)[0]):
                return loaded
        self._forget()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # the index is written first, and may now name the code of an older source

    def _forget(self) -> None:
        with suppress(OSError):
            os.remove(self._cache_file._index_path)


@cache
def _digest(files: Sources) -> str:
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()


def _cache_for(function: Callable[..., Any], sources: Sources) -> Any:
    try:
        return _Cache(function, sources)
    except (RuntimeError, OSError):  # no folder can be written, or the source is not in files
        return NullCache()


def kernel(
    *, sources: Sources = (), cached: bool = True, **options: Any
) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles on first call and releases the GIL, unless numba is switched off.

    ``sources`` are the other files that the kernel takes code or constants from.
    """
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**options)(function)
        if cached and compiled is not function:
            compiled._cache = _cache_for(function, sources)
        return compiled

    return compile_lazily


def c_function(function: Callable[..., Any], arguments: tuple[Any, ...], sources: Sources) -> Any:
    """Compile a function without a result now. Its ``address`` is valid for as long as it is kept."""
    compiled: Any = CFunc(function, (arguments, numba.void), {}, {"error_model": "numpy", "_nrt": False})
    compiled._cache = _cache_for(function, sources)
    compiled.compile()
    return compiled
