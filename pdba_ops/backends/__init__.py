"""How block arithmetic runs."""

from .base import Backend

__all__ = ["BACKENDS", "Backend", "choose_backend"]

BACKENDS = ("auto", "compiled", "numpy")

# Below this many reals in a primal-dual vector, a whole solve takes less time than compiling would.
_WORTH_COMPILING = 20_000


def choose_backend(length: int, choice: str) -> str:
    """Settle "auto" for a primal-dual vector of that many reals."""
    if choice != "auto":
        return choice
    return "numpy" if length < _WORTH_COMPILING else "compiled"
