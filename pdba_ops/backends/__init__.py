"""How block arithmetic runs."""

from ..model.standard_form import StandardForm
from .base import Backend
from .reference import NumpyBackend

BACKENDS = ("auto", "compiled", "numpy")

# Below this many reals in a primal-dual vector, a whole solve takes less time than compiling would.
_WORTH_COMPILING = 20_000


def make_backend(form: StandardForm, choice: str, threads: int | None) -> Backend:
    """Return the backend of that name. numba is imported only if it is needed."""
    if choice == "numpy" or (choice == "auto" and form.length < _WORTH_COMPILING):
        return NumpyBackend(form)
    from .compiled.backend import CompiledBackend

    return CompiledBackend(form, threads)
