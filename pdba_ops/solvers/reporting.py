"""From the state of a run to its `Result`."""

import math
import time

from ..backends.placement import Placement
from ..errors import NotFiniteError
from .messages import message
from .result import Result, Status
from .run import Run
from .stopping import TIGHTEST, Verdict

_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT


def report(run: Run, placement: Placement, status: Status, detail: str, go_on: str) -> Result:
    """The result of a run that ended so. One that ran out of iterations between two tests gets a last one."""
    began, form, method = time.perf_counter(), run.form, run.method
    primal, dual = run.residuals
    status, detail, verdict = _last_test(run, status, detail)
    if status in (Status.CONVERGED, *_LIMITS):
        detail += method.detail(status in _LIMITS)
    values = _values(run, placement, verdict, max(run.tol, 1e-4))
    total = sum(values.values())
    gap = None if verdict is None or math.isnan(total) else verdict.gap if total < math.inf else math.inf
    del verdict
    x, y = placement.x(form, run.output), placement.y(form, run.output, for_warm_start=True)
    run.seconds += time.perf_counter() - began
    text = message(status, run.n, run.tol, max(primal, dual), run.name, form.eps, detail, go_on)
    return Result(
        x, y, status, text, run.n,
        _known(total), primal, dual, *form.products(), run.seconds, run.history(), method.backend.name,
        gap, {name: _known(value) for name, value in values.items()}, method.metric, _hints=method.hints(),
    )  # fmt: skip


def _last_test(run: Run, status: Status, detail: str) -> tuple[Status, str, Verdict | None]:
    """Examine the last point. If only its residuals are small, the message says what else is not."""
    is_small = max(run.residuals) < run.tol
    may_pass = status is Status.ITERATION_LIMIT and run.sums is not None and not run.method.waits_to_settle
    try:
        with run.form.team.together():
            verdict = run.stopping.examine(run.tol or TIGHTEST, is_small and may_pass)
    except (NotFiniteError, KeyboardInterrupt):
        return status, detail, None
    finally:
        run.stopping.verdict = None
    if is_small and may_pass and verdict.excess <= 1:
        return Status.CONVERGED, detail, verdict
    if is_small and verdict.excess > 1 and status in (*_LIMITS, Status.PRECISION_LIMIT):
        detail += f" {verdict.reason}"
    return status, detail, verdict


def _values(run: Run, placement: Placement, verdict: Verdict | None, slack: float) -> dict[str, float]:
    """The value of each of the user's terms. A constraint counts as infinite if it is plainly broken."""
    problem = placement.given
    values = dict.fromkeys([*problem._f.names, *problem._g.names], math.nan if verdict is None else 0.0)
    if verdict is not None:
        for block, part in zip(run.form.blocks, verdict.certificate.parts, strict=True):
            is_met = min(part.violation.worst, part.violation.overall, run.residuals[0]) <= slack
            values[block.name] += part.value + (0.0 if is_met else math.inf)
    return values


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
