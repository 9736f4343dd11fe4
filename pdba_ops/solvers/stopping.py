"""When a run ends, and with which status. docs/statuses.md states the test."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.sums import POINT, RESIDUAL, SUBGRADIENT
from ..methods.base import Method, Signal
from ..methods.equilibration import is_known
from ..methods.linear_systems import System, assembly_cost, system_of
from ..methods.residuals import Progress, margin
from ..methods.state import Stateful
from ..model.form import Form
from .certificate import Certificate
from .infeasibility import Search, unreachable_domain
from .mending import doubtful_blocks, mending_move, uneven_blocks
from .result import Status
from .weak_directions import LINEAR_SHARE, weak_error

End = tuple[Status, str]

# Proofs of infeasibility are considered at this iteration, and at each doubling.
# A side has run away if it has grown by this factor between two looks, or beyond what the scales expect.
_FIRST_LOOK, _RUNAWAY = 25, 1e3
# The counted nanoseconds that a factorisation may always take to check an answer, and the share of a long run.
_CHEAP, _SHARE_OF_WORK = 2e7, 0.1
# The same for each real, where a constraint is in doubt. It covers signals of any length, but no large image.
_A_REAL_IN_DOUBT = 2000.0
# Rough violations hide a smooth one, until some rounds have mended them.
_ROUNDS_IN_DOUBT = 4
# A move of this many rounding errors counts as none.
_MOVE_IN_ROUNDING = 100
# Matrices that cannot be factorised are searched for weak directions with this many products.
_PRODUCTS = 50
_SEARCH_PRODUCTS = 500
# What tol=0 asks of a point whose residuals are exactly 0.
TIGHTEST = 1e-12


class Verdict(NamedTuple):
    """A certificate's gap, the worst of its errors as a multiple of what is allowed, and that one in words."""

    certificate: Certificate
    gap: float
    excess: float
    reason: str


def _broken(certificate: Certificate, tol: float) -> Verdict | None:
    """The verdict on a point that misses a constraint, or has an infinite objective."""
    blocks, parts = certificate.form.blocks, certificate.parts
    missed = {j: part.violation for j, part in enumerate(parts) if not part.violation.worst <= tol}
    # A row whose terms vanish cannot be met more closely than its rounding error.
    is_slight = all(each.is_rounding and each.overall <= tol for each in missed.values())
    if missed and not (is_slight and certificate.worst_beyond_rounding() <= tol):
        j = max(missed, key=lambda j: missed[j].worst)
        reason = f"The constraint of {blocks[j].name} is missed by {missed[j].worst:.1e} of its own scale."
        return Verdict(
            certificate, certificate.gap, float(np.nan_to_num(missed[j].worst / tol, nan=math.inf)), reason
        )
    if certificate.gap == math.inf:
        names = [block.name for block, part in zip(blocks, parts, strict=True) if part.value == math.inf]
        return Verdict(
            certificate, math.inf, math.inf, f"The value of {(names or ['a term'])[0]} is infinite."
        )
    return None


def _on_objective(certificate: Certificate, gap: float, tol: float) -> Verdict:
    relative = gap / certificate.size if certificate.size else math.inf
    return Verdict(
        certificate, gap, relative / tol, f"The objective may be off by {relative:.1e} of its terms."
    )


class Stopping(Stateful):
    """Small residuals make a point a candidate, and its certificate decides."""

    saved = "progress", "certified", "error", "retry_at", "retry_below", "excess", "next_look", "last_look"

    def __init__(self, form: Form, method: Method) -> None:
        self.form, self.method, self.progress = form, method, Progress()
        self.retry_at, self.retry_below, self.excess = 0, 0.0, 0.0
        self.certified, self.error = Progress(), math.inf  # the last certificate's, and its course
        self.next_look, self.last_look = _FIRST_LOOK, np.full((2, 2), np.nan)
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
        may_end = signal is not None or not method.waits_to_settle
        is_due = n >= self.retry_at or worst < self.retry_below or signal in (Signal.SMALL_STEP, Signal.EMPTY)
        if is_small and may_end and is_due and self._is_certified(n, worst, tol):
            return Status.PRECISION_LIMIT if signal is Signal.EXHAUSTED else Status.CONVERGED, ""

        if signal is Signal.SMALL_STEP:
            return Status.SMALL_STEP, ""
        if signal is Signal.EMPTY and worst >= math.sqrt(self.form.eps):
            return self._search().run(_SEARCH_PRODUCTS) or (Status.NO_SOLUTION, "")
        if not tol:
            return None
        # Cuts made of rounding errors can exclude anything.
        if signal is Signal.EMPTY or (
            self._has_stalled(n, worst) and may_end and self._is_rounding(n, sums, tol)
        ):
            return Status.PRECISION_LIMIT, ""
        return self._look_for_proof(n, sums, relative, tol)

    def _is_certified(self, n: int, worst: float, tol: float) -> bool:
        """If not, the next try waits until the residual has fallen as far as the errors must, or for a while."""
        verdict = self.examine(tol or TIGHTEST)
        self.excess, self.error = verdict.excess, verdict.gap or verdict.excess
        if self.excess > 1:
            self.verdict = None
            self.retry_at, self.retry_below = n + 1 + n // 10, worst / min(1.2 * self.excess, 10)
        return self.excess <= 1

    def examine(self, tol: float, is_candidate: bool = True) -> Verdict:
        """The verdict on the present output. Only a candidate is searched for weak directions."""
        if self.verdict is None:
            with np.errstate(all="ignore"):
                certificate = Certificate(
                    self.form, self.method.backend, self.method.scales, self.method.metric == "factorised"
                )
                self.verdict = _broken(certificate, tol) or self._judge(certificate, tol, is_candidate)
        return self.verdict

    def _judge(self, certificate: Certificate, tol: float, is_candidate: bool) -> Verdict:
        """A candidate whose objective passes must also be near the points that meet its constraints."""
        verdict = self._judge_objective(certificate, tol, is_candidate)
        if not is_candidate or verdict.excess > 1:
            return verdict
        doubtful, gap, size = doubtful_blocks(certificate, tol), verdict.gap, certificate.size
        has_vanished = not gap < tol * size
        is_costly = not has_vanished and self._may_factorise and uneven_blocks(certificate)
        if not (doubtful or is_costly) or (system := self._system_if_affordable(bool(doubtful))) is None:
            return verdict
        move = mending_move(certificate, system, _ROUNDS_IN_DOUBT if doubtful else 1)
        # An objective that has vanished would not stay so over any move that is more than negligible.
        allowed = tol * (margin(self.form.eps) if has_vanished and not certificate.is_feasibility else 1.0)
        if doubtful and (excess := move / (allowed + _MOVE_IN_ROUNDING * self.form.eps)) > 1:
            name = self.form.blocks[doubtful[0]].name
            verdict = Verdict(
                certificate, gap, excess, f"To meet {name}, x must move by {move:.1e} of its scale."
            )
        elif is_costly:
            gap += LINEAR_SHARE * min(size, self.method.scales.energy.sum()) * move
            verdict = _on_objective(certificate, gap, tol)
        if verdict.excess > 3:
            self.method.factorise()
        return verdict

    def _judge_objective(self, certificate: Certificate, tol: float, is_candidate: bool) -> Verdict:
        gap, allowed = certificate.gap, tol * certificate.size
        if certificate.is_feasibility or (is_candidate and gap >= allowed and certificate.is_zero(tol)):
            return Verdict(certificate, gap, 0.0, "")
        if is_candidate and gap < allowed and self._may_factorise:
            system, products = self._system_if_affordable, _PRODUCTS * self._has_matrices
            weak = weak_error(certificate, allowed - certificate.brackets, system, products)
            gap = max(gap, certificate.brackets + weak)
            if gap > 3 * allowed:
                self.method.factorise()
        return _on_objective(certificate, gap, tol)

    @cached_property
    def _has_matrices(self) -> bool:
        """Whether some operator is more than a stencil or a mask, and all know their entries."""
        return not self.form.is_uniform and is_known(self.form)

    @cached_property
    def _assembly_cost(self) -> float:
        return assembly_cost(self.form)

    @cached_property
    def _system(self) -> System | None:
        return self.method.system() if self.method.backend.form is self.form else system_of(self.form)

    def _budget(self) -> float:
        """Matrices are always factorised where that fits. Stencils and probed operators only if it is cheap."""
        if self._has_matrices or self.method.metric == "factorised":
            return math.inf
        return max(_CHEAP, _SHARE_OF_WORK * self.method.work)

    @property
    def _may_factorise(self) -> bool:
        return self._has_matrices or self._assembly_cost <= self._budget()

    def _system_if_affordable(self, is_doubtful: bool = False) -> System | None:
        budget = max(self._budget(), is_doubtful * _A_REAL_IN_DOUBT * self.form.length)
        if self._assembly_cost > budget or self._system is None or self._system.factor_cost > budget:
            return None
        return self._system

    def _has_stalled(self, n: int, worst: float) -> bool:
        worst = max(worst, 10 * self.form.eps)  # below that a fall is luck
        stalls = self.progress.has_stalled(n, worst), self.certified.has_stalled(n, self.error)
        return all(stalls)

    def _is_rounding(self, n: int, sums: np.ndarray, tol: float) -> bool:
        """Whether every error that is too large is down at its own rounding."""
        if not self.method.residuals.are_rounding(sums, tol):
            return False
        self.progress.best_at = n - (n - self.progress.began) // 2 + n // 10  # the next check can wait
        verdict = self.examine(tol)
        certificate, self.verdict = verdict.certificate, None
        with np.errstate(all="ignore"):
            is_limit = verdict.gap <= tol * certificate.size + certificate.rounding() < math.inf
            is_limit = is_limit and certificate.worst_beyond_rounding() <= tol
        return is_limit and (verdict.excess > 1 or self.method.residuals.relative(sums).max() >= tol)

    def _search(self) -> Search:
        return Search(self.form, self.method.backend, self.method.scales)

    def _look_for_proof(self, n: int, sums: np.ndarray, relative: np.ndarray, tol: float) -> End | None:
        """Search for a proof each time the iteration count doubles, if an error stays while the iterate grows."""
        if n < self.next_look:
            return None
        if self.next_look == _FIRST_LOOK and (end := unreachable_domain(self.form)):
            return end
        count, self.next_look = len(self.form.primal), 2 * n
        # For infeasibility, and for unboundedness: the error that would stay, and the side that would grow.
        errors = np.array([relative[count:].max(initial=0.0), relative[:count].max()])
        squares = np.array([sums[count:, SUBGRADIENT].sum(), sums[:count, POINT].sum()])
        (last_errors, last_squares), self.last_look = self.last_look, np.array([errors, squares])
        stays = np.maximum(errors, min(self.excess * tol, 1.0)) > np.maximum(0.7 * last_errors, tol)
        scales = self.method.scales
        strongest = scales.strongest.max()
        usual = np.array([np.sum((strongest / scales.length[count:]) ** 2), np.sum(scales.size[:count] ** 2)])
        is_large = squares > np.minimum(1.5 * last_squares, _RUNAWAY**2 * usual)
        is_stuck = (stays & is_large) | (squares > _RUNAWAY**2 * last_squares)
        return self._search().run(n // 2, bool(is_stuck[1])) if is_stuck.any() else None
