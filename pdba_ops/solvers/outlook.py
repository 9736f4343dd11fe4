"""What the progress bar shows: the objective's estimated error, and a forecast of the time to ``tol``.

The clock decides when to look, and nothing that is found here reaches the solve.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from .certificate import Certificate
from .run import Run

# Seconds between looks.
_INTERVAL = 0.1
# The share of the time that estimates of the error may take, and a guess of the first one's cost in iterations.
_BUDGET, _FIRST_COST = 0.02, 4
# Fewer iterations than this show no rate.
_FIRST_FORECAST = 10


def objective_error(run: Run) -> float | None:
    """The estimated error of the objective, relative to the size of its terms. Every rank must ask at once."""
    form, verdict = run.form, run.stopping.verdict
    counts = [(link.n_matvec, link.n_rmatvec) for link in form.links]
    try:
        with form.team.together(), np.errstate(all="ignore"):
            found = (
                verdict.certificate
                if verdict
                else Certificate(form, run.method.backend, run.method.scales, False)
            )
            error = (verdict or found).gap / found.size
    except ArithmeticError:  # constraints alone have no size, and a NaN is for the iterations to report
        return None
    finally:
        for link, count in zip(form.links, counts, strict=True):
            link.n_matvec, link.n_rmatvec = count
    return error if math.isfinite(error) else None


def iterations_to(tol: float, earlier: tuple[int, float], now: tuple[int, float]) -> float:
    """Extrapolate two (iteration, error) pairs, midway between a linear rate and a power law in the logarithm."""
    (start, before), (n, error) = earlier, now
    if error <= tol:
        return 0.0
    if not error < before < math.inf:
        return math.inf
    repeats = math.log(error / tol) / math.log(before / error)
    linear, power = repeats * (n - start), n * math.expm1(min(repeats * math.log(n / start), 100.0))
    return math.sqrt(linear * min(power, 10 * linear))


class Outlook:
    """Follows one call to ``run``, which may do ``niter`` more iterations."""

    def __init__(self, run: Run, niter: int) -> None:
        self.run, self.first, self.last = run, run.n, run.n + niter
        self.began, self.next_look = time.perf_counter(), run.n + 1
        self.residual = math.inf
        self.error: float | None = None  # the objective's, which follows the residual between estimates
        self.remaining = math.inf  # iterations
        self._trail: list[tuple[int, float, float]] = []  # the iteration, the least residual so far, the time
        self._pace = self._cost = 0.0
        self._estimated_at = run.n

    def look(self) -> None:
        """Every rank must look at the same iterations, so they take the same decisions from their clocks."""
        run, n = self.run, self.run.n
        self.residual, before = max(run.residuals), self._trail[-1][1] if self._trail else math.inf
        least, elapsed = min(self.residual, before), time.perf_counter() - self.began
        if self.error is not None and before > 0:
            self.error *= least / before
        self._trail.append((n, least, elapsed))
        # Rates are those of the later half, which leaves out compilation and the first, quick digits.
        half = bisect_right(self._trail, (self.first + n) // 2, key=lambda entry: entry[0])
        start, earlier, then = self._trail[max(half - 1, 0)]
        self._pace = (elapsed - then) / (n - start) if n > start else elapsed / (n - self.first)

        self._forecast((start, earlier), (n, least))
        gap = int(min(_INTERVAL / max(self._pace, 1e-9), 2 * (n - self.first)))
        is_due, gap = run.form.team.gather((self._can_afford_estimate(elapsed), gap))[0]
        self.next_look = n + max(gap, 1)
        if is_due or run.stopping.verdict is not None:
            self.error, self._estimated_at = objective_error(run), n
            self._cost = time.perf_counter() - self.began - elapsed if is_due else self._cost
            self._forecast((start, earlier), (n, least))

    def _forecast(self, earlier: tuple[int, float], now: tuple[int, float]) -> None:
        run, (n, least) = self.run, now
        verdict = run.stopping.verdict
        if verdict is not None and verdict.excess <= 1:
            self.remaining = 0.0
        elif not run.tol:
            self.remaining = self.last - n
        elif n - self.first < _FIRST_FORECAST or run.method.waits_to_settle or not least:
            self.remaining = math.inf
        else:
            # The residual must fall further than to tol if the objective lags behind it.
            lag = max((self.error or 0.0) / least, 1.0)
            # An error that is under tol without ending the run says nothing of the time that is left.
            self.remaining = iterations_to(run.tol / lag, earlier, now) or math.inf

    def _can_afford_estimate(self, elapsed: float) -> bool:
        """The first may be paid for by iterations that are still to come. Later ones are spread out."""
        n, done = self.run.n, self.run.n - self.first
        if done < _FIRST_FORECAST or elapsed < 2 * _INTERVAL:
            return False
        if not self._cost:
            ahead = min(self.remaining, self.last - n, 4 * done)
            return done + ahead >= _FIRST_COST / _BUDGET
        return (n - self._estimated_at) * self._pace * _BUDGET >= self._cost

    @property
    def share(self) -> float:
        """How much of the run is done, going by the forecast."""
        done = self.run.n - self.first
        whole = done + min(self.remaining, self.last - self.run.n)
        return done / whole if whole else 0.0

    def line(self, clock: Callable[[float], str]) -> str:
        """The text beside the bar. ``clock`` writes a number of seconds."""
        n, tol = self.run.n, self.run.tol
        if not tol:
            ahead = f"{clock((self.last - n) * self._pace)} to niter"
        elif self.remaining == math.inf:
            ahead = "? to tol"
        else:
            ahead = f"{clock(self.remaining * self._pace)} to tol" + ", past niter" * (
                n + self.remaining > self.last
            )
        error = "" if self.error is None else f"objective error {self.error:.0e}, "
        return (
            f"{n} it [{clock(time.perf_counter() - self.began)}<{ahead}] {error}residual {self.residual:.0e}"
        )
