"""Convergence curves and L-curves. They need matplotlib, which is imported only when something is drawn."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .settings import number_in
from .solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "l_curve"]

_MOST_LABELS = 8
# Beside the largest value on an axis, this share counts as zero.
_NEGLIGIBLE = 1e-8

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


def l_curve(
    results: Iterable[Result],
    weights: Iterable[float],
    misfit: str,
    penalty: str,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the trade-off between two terms over a sweep, with the weight divided out of the penalty.

    The misfit is on the horizontal axis. Some points are labelled with their weight, and those of solves that
    did not converge are crossed out.

    Parameters
    ----------
    results : list of Result
        As `sweep` returns them. If it was interrupted, pass ``weights[:len(results)]``.
    weights : list of float
        The positive factor on the penalty in each result.
    misfit, penalty : str
        Keys of ``result.values``: the names of two terms, or ``"f"``, ``"g[0]"`` and so on.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.
    **style
        Passed to ``ax.plot``.

    Returns
    -------
    matplotlib.axes.Axes
        An axis is logarithmic if its values are positive. One that reaches zero, as the penalty does under a
        heavy weight, is linear around zero and logarithmic beyond.
    """
    named = _named(results)
    if not isinstance(weights, Iterable) or isinstance(weights, str):
        raise TypeError(f"weights is a {type(weights).__name__}. Pass the list that was given to sweep.")
    factors = np.array([number_in(f"weights[{j}]", weight, 0) for j, weight in enumerate(weights)])
    if len(factors) != len(named):
        raise ValueError(
            f"There are {len(named)} results and {len(factors)} weights. Pass one weight for each result: "
            "weights[:len(results)] if the sweep was interrupted."
        )
    across, up = (
        np.array([_term_value(result, name, term) for name, _, result in named]) for term in (misfit, penalty)
    )
    order = np.argsort(factors, kind="stable")
    failed = np.array([not result.converged for _, _, result in named])[order]
    across, up, factors = across[order], (up / factors)[order], factors[order]

    ax = _new_axes() if ax is None else ax
    defaults: dict[str, Any] = {"marker": "o", "markersize": 4}
    ax.plot(across, up, **defaults | style)
    if failed.any():
        ax.plot(across[failed], up[failed], "kx", markersize=9, label="not converged")
    for j in np.unique(np.linspace(0, len(factors) - 1, _MOST_LABELS).round().astype(int)):
        place = across[j], up[j]
        ax.annotate(f"{factors[j]:.3g}", place, (4, 4), textcoords="offset points", fontsize="small")
    _set_scale(ax.set_xscale, [line.get_xdata() for line in ax.get_lines()])
    _set_scale(ax.set_yscale, [line.get_ydata() for line in ax.get_lines()])
    ax.margins(0.1)  # room for the labels
    ax.set(xlabel=misfit, ylabel=f"{penalty} / weight")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _term_value(result: Result, name: str, term: str) -> float:
    if result.values is None:
        raise ValueError(f"{name} holds no values of its terms: it is from an earlier release. Solve again.")
    if not isinstance(term, str) or term not in result.values:
        raise ValueError(f"{name} has no term {term!r}. Pass one of {list(result.values)}.")
    if (value := result.values[term]) is None:
        raise ValueError(f"{term} has no value in {name}. Give that term a __call__, or a Smooth its value.")
    return value


def _set_scale(setter: Callable[..., None], curves: list[Any]) -> None:
    """A logarithmic scale, unless that would hide a point or stretch rounding errors over most of the axis."""
    values = np.concatenate(curves)
    values = values[np.isfinite(values)]
    clear = values[values > _NEGLIGIBLE * values.max(initial=0)]
    if not clear.size:
        setter("linear")
    elif clear.size == values.size:
        setter("log")
    else:
        setter("symlog", linthresh=10 ** np.floor(np.log10(clear.min())))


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
