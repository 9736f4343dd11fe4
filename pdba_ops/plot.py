"""Convergence curves. This module needs matplotlib, which is imported only when something is drawn."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence"]

# The label and the scale of the vertical axis.
_QUANTITIES = {
    "residual": ("Kuhn-Tucker residual", "log"),
    "primal_residual": ("primal residual", "log"),
    "dual_residual": ("dual residual", "log"),
    "objective": ("objective", "linear"),
    "distance": ("$|x_n - x_0|$", "linear"),
    "bound": ("$-|x_n - x_0|^2$", "linear"),
    "attraction_gain": ("attraction gain", "log"),
}


def convergence(
    results: Result | Iterable[Result] | Mapping[Any, Result],
    quantity: str = "residual",
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw one curve for each result, against the iteration.

    Parameters
    ----------
    results : Result, list of Result or dict of Result
        The keys of a dict label the curves. Those of a list are labelled by their place.
    quantity : str
        "residual" is the larger of "primal_residual" and "dual_residual", which ``tol`` bounds.
        "objective", "distance" and "attraction_gain" must have been recorded: see ``record`` in `solve`.
        "bound" is the paper's name for minus the squared distance.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.
    **style
        Passed to ``ax.plot`` for every curve.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(quantity, str) or quantity not in _QUANTITIES:
        raise ValueError(
            f"quantity is {quantity!r}. Pass one of {', '.join(map(repr, _QUANTITIES))}, and an Axes as ax=."
        )
    named = _named(results)
    curves = [_values(result, name, quantity) for name, _, result in named]
    ax = _new_axes() if ax is None else ax
    for (_, label, result), values in zip(named, curves, strict=True):
        iterations = np.arange(result.niter - len(values), result.niter) + 1
        marker = "o" if len(values) == 1 else None  # a line through one point draws nothing
        defaults: dict[str, Any] = {"label": label, "marker": marker}
        ax.plot(iterations, values, **defaults | style)

    label, scale = _QUANTITIES[quantity]
    if scale == "log" and any((np.asarray(line.get_ydata()) > 0).any() for line in ax.get_lines()):
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _named(results: Any) -> list[tuple[str, str | None, Result]]:
    """Return each result with its name in messages and its label in the legend."""
    named: list[tuple[str, str | None, Any]]
    if isinstance(results, Mapping):
        named = [(f"results[{key!r}]", str(key), result) for key, result in results.items()]
    elif isinstance(results, Iterable):
        named = [(f"results[{j}]", f"result {j}", result) for j, result in enumerate(results)]
    else:
        named = [("results", None, results)]
    if not named:
        raise ValueError("results is empty. Pass at least one Result.")
    for name, _, result in named:
        if not isinstance(result, Result):
            raise TypeError(f"{name} is a {type(result).__name__}. Pass the Result that a solve returns.")
    return named


def _values(result: Result, name: str, quantity: str) -> np.ndarray:
    history = result.history
    if quantity == "residual":
        return np.maximum(history.primal_residual, history.dual_residual)
    field = "distance" if quantity == "bound" else quantity
    values = getattr(history, field)
    if values is None:
        raise ValueError(f'The history of {name} holds no {field}. Solve with record=["{field}"].')
    return -(values**2) if quantity == "bound" else values


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("pdba_ops.plot needs matplotlib. Install it: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]
