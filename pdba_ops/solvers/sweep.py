"""One problem solved for many weights."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from ..callers import callers_level
from ..model.problem import Problem
from .default import solve
from .result import ConvergenceWarning, Result, Status

# After any other end the point may be worse than none.
_USABLE = Status.CONVERGED, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED, Status.PRECISION_LIMIT


def sweep(
    make_problem: Callable[[Any], Problem], weights: Iterable[Any], *, show: bool = False, **options: Any
) -> list[Result]:
    """Solve ``make_problem(weight)`` for each weight, starting each solve from the one before.

    Parameters
    ----------
    make_problem : callable
        Returns a `Problem` for one weight. All must have the same unknowns and terms.
    weights : iterable
        They are solved in this order, so it pays to sort them. A weight may be anything, such as a pair.
    show : bool
        Show one progress bar for the whole sweep.
    **options
        Passed to `solve`. ``x0``, ``y0`` and ``start`` start the first solve. With ``nearest=True``, ``x0`` is
        the point to be nearest to in all of them. ``niter`` and ``time_limit`` hold for each solve.

    Returns
    -------
    list of Result
        In the order of ``weights``. After Ctrl-C it holds those that were finished, and there is a warning.
        If an exception ends the sweep, they are in its attribute ``results``.
    """
    if not callable(make_problem):
        raise TypeError(
            f"make_problem is a {type(make_problem).__name__}. Pass a function, such as "
            "lambda weight: Problem(pyproximal.L1(weight), g, L)."
        )
    if not isinstance(weights, Iterable) or getattr(weights, "ndim", 1) == 0:
        raise TypeError(f"weights is {weights!r}. Pass a list or an array of weights.")
    weights, results = list(weights), []
    warm = {name: value for name, value in options.items() if name not in ("x0", "y0", "start")}
    if options.get("nearest"):
        warm["x0"] = options.get("x0")
    bar = None
    try:
        for weight in weights:
            problem = make_problem(weight)
            if not isinstance(problem, Problem):
                raise TypeError(
                    f"make_problem returned a {type(problem).__name__}. Return a pdba_ops.Problem."
                )
            if show and bar is None and not (problem._team and problem._team.rank):
                from tqdm.auto import tqdm

                bar = tqdm(total=len(weights), unit="weight")
            result = solve(problem, **options)
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            results.append(result)
            options = warm | {"start": result} if result.status in _USABLE else options
            if bar is not None:
                bar.update()
    except KeyboardInterrupt:
        message = (
            f"The sweep was interrupted, and returns the first {len(results)} of {len(weights)} results."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())
    except Exception as error:
        error.add_note(
            f"Raised at weights[{len(results)}]. The results before it are in the error's `results`."
        )
        with suppress(AttributeError):
            error.results = results  # type: ignore[attr-defined]
        raise
    finally:
        if bar is not None:
            bar.close()
    return results
