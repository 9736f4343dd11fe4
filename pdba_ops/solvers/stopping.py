"""When a run ends, and with which status. docs/statuses.md states the test."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.sums import POINT, RESIDUAL, SUBGRADIENT
from ..methods.base import Method, Signal
from ..methods.linear_systems import System, assembly_cost, system_of
from ..methods.residuals import Progress
from ..methods.state import Stateful
from ..model.form import Form
from .certificate import Certificate
from .infeasibility import Search
from .result import Status
from .weak_directions import gain_from_violations, weak_error

End = tuple[Status, str]

# Proofs of infeasibility are considered at this iteration, and at each doubling.
_FIRST_LOOK = 25
# The counted nanoseconds that a factorisation may always take to check an answer.
_CHEAP = 2e7
# Matrices that cannot be factorised are searched for weak directions with this many products.
_PRODUCTS = 50


class Verdict(NamedTuple):
    """A certificate's gap, the worst of its errors as a multiple of what is allowed, and that one in words."""

    certificate: Certificate
    gap: float
    excess: float
    reason: str


class Stopping(Stateful):
    """Small residuals make a point a candidate, and its certificate decides."""

    saved = "progress", "certified", "error", "retry_at", "retry_below", "excess", "next_look", "last_look"

    def __init__(self, form: Form, method: Method) -> None:
        self.form, self.method, self.progress = form, method, Progress()
        self.retry_at, self.retry_below, self.excess = 0, 0.0, 0.0
        self.certified, self.error = Progress(), math.inf  # the last certificate's, and its course
        self.next_look, self.last_look = _FIRST_LOOK, np.full(4, np.nan)
        self.verdict: Verdict | None = None  # of the present output, if it has been examined

    def test(self, n: int, sums: np.ndarray, tol: float) -> End | None:
        """Judge the output of iteration ``n``, whose cut had these sums."""
        method, signal = self.method, self.method.signal
        if not (tol or signal) and sums[:, RESIDUAL].any():
            return None
        relative = method.residuals.relative(sums)
        worst = float(relative.max())
        # With tol=0 a residual of 0 must not be a step too short to register.
        is_small = worst < tol or (not tol and worst < 1e-4 and not sums[:, RESIDUAL].any())
        is_due = signal is not None or n >= self.retry_at or worst < self.retry_below
        if is_small and is_due and (signal is Signal.SETTLED or not method.waits_to_settle):
            verdict = self.examine(tol or 1e-12)
            self.excess, self.error = verdict.excess, verdict.gap or verdict.excess
            if self.excess <= 1:
                return Status.CONVERGED, ""
            self.verdict = None
            self.retry_at, self.retry_below = n + 1 + n // 5, worst / min(1.2 * self.excess, 10)

        if signal is Signal.SMALL_STEP:
            return Status.SMALL_STEP, ""
        if signal is Signal.EMPTY and worst >= math.sqrt(self.form.eps):
            return self._search().run(500) or (Status.NO_SOLUTION, "")
        if not tol:
            return None
        # Cuts made of rounding errors can exclude anything.
        if signal in (Signal.EMPTY, Signal.EXHAUSTED) or self._is_at_precision_limit(n, sums, worst, tol):
            return Status.PRECISION_LIMIT, ""
        return self._look_for_proof(n, sums, relative, tol)

    def examine(self, tol: float, is_candidate: bool = True) -> Verdict:
        """The verdict on the present output. Only a candidate is searched for weak directions."""
        if self.verdict is None:
            with np.errstate(all="ignore"):
                self.verdict = self._examine(tol, is_candidate)
        return self.verdict

    def _examine(self, tol: float, is_candidate: bool) -> Verdict:
        method, form = self.method, self.form
        certificate = Certificate(form, method.backend, method.scales, self._is_thorough())
        violations = [part.violation.worst for part in certificate.parts]
        gap, allowed = certificate.gap, tol * certificate.size
        # A row whose terms vanish cannot be met more closely than its rounding error.
        is_slight = all(
            part.violation.is_rounding and part.violation.overall <= tol
            for part in certificate.parts
            if part.violation.worst > tol
        )
        if max(violations) > tol and not (is_slight and certificate.worst_beyond_rounding() <= tol):
            name = form.blocks[int(np.argmax(violations))].name
            reason = f"The constraint of {name} is missed by {max(violations):.1e} of its own scale."
            return Verdict(certificate, gap, max(violations) / tol, reason)
        if gap == math.inf:
            name = next(
                (
                    each.name
                    for each, part in zip(form.blocks, certificate.parts, strict=True)
                    if part.value == math.inf
                ),
                "a term",
            )
            return Verdict(certificate, gap, math.inf, f"The value of {name} is infinite.")
        if certificate.is_feasibility or (is_candidate and gap >= allowed and certificate.is_zero(tol)):
            return Verdict(certificate, gap, 0.0, "")
        if is_candidate and gap < allowed:
            weak = weak_error(
                certificate,
                allowed - certificate.brackets,
                self._system_if_affordable,
                _PRODUCTS * self._has_matrices,
            )
            gap = max(gap, certificate.brackets + weak)
            gap += gain_from_violations(certificate, self._system_if_affordable) if gap < allowed else 0.0
            if gap > 3 * allowed:
                method.factorise()
        relative = gap / certificate.size if certificate.size else math.inf
        return Verdict(
            certificate, gap, relative / tol, f"The objective may be off by {relative:.1e} of its terms."
        )

    @cached_property
    def _has_matrices(self) -> bool:
        """Whether some operator is more than a stencil or a mask, and all know their entries."""
        maps = [link.map for link in self.form.links]
        is_known = all(each.is_uniform or each.magnitudes(1) is not None for each in maps)
        return not all(each.is_uniform for each in maps) and is_known

    @cached_property
    def _assembly_cost(self) -> float:
        return assembly_cost(self.form)

    def _is_thorough(self) -> bool:
        return self.method.metric == "factorised" or (
            self._has_matrices and self._assembly_cost < math.inf and not self.method.always_recorded
        )

    @cached_property
    def _system(self) -> System | None:
        return self.method.system() if self.method.backend.form is self.form else system_of(self.form)

    def _system_if_affordable(self) -> System | None:
        """Matrices are always factorised where that fits. Stencils and probed operators only if it is cheap."""
        always = self._has_matrices or self.method.metric == "factorised"
        budget = math.inf if always else max(_CHEAP, self.method.work / 2)
        if self._assembly_cost > budget or self._system is None:
            return None
        return self._system if self._system.factor_cost <= budget else None

    def _is_at_precision_limit(self, n: int, sums: np.ndarray, worst: float, tol: float) -> bool:
        """Whether progress has stalled with every error that is too large down at its own rounding."""
        stalls = self.progress.has_stalled(n, worst), self.certified.has_stalled(n, self.error)
        if self.method.waits_to_settle or not all(stalls):
            return False
        if not self.method.residuals.are_rounding(sums, tol):
            return False
        self.progress.best_at = n - (n - self.progress.began) // 2 + n // 10  # the next check can wait
        verdict = self.examine(tol, is_candidate=False)
        certificate = verdict.certificate
        with np.errstate(all="ignore"):
            is_limit = verdict.gap <= tol * certificate.size + certificate.rounding() < math.inf
            is_limit = is_limit and certificate.worst_beyond_rounding() <= tol
        self.verdict = None
        return is_limit and (worst >= tol or verdict.excess > 1)

    def _search(self) -> Search:
        return Search(self.form, self.method.backend, self.method.scales)

    def _look_for_proof(self, n: int, sums: np.ndarray, relative: np.ndarray, tol: float) -> End | None:
        """Search for a proof each time the iteration count doubles, if an error stays while the iterate grows."""
        if n < self.next_look:
            return None
        count, self.next_look = len(self.form.primal), 2 * n
        errors = [relative[count:].max(initial=0.0), relative[:count].max()]
        last, now = (
            self.last_look,
            np.array([*errors, sums[count:, SUBGRADIENT].sum(), sums[:count, POINT].sum()]),
        )
        self.last_look = now
        is_stuck = (np.maximum(now[:2], min(self.excess * tol, 1.0)) > np.maximum(0.7 * last[:2], tol)) & (
            now[2:] > 1.5 * last[2:]
        )
        return self._search().run(n // 2, bool(is_stuck[1])) if is_stuck.any() else None
