"""The optimum of a case by cvxpy's interior-point solver, in the centred and scaled variables."""

import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

from ..cache import cached, fingerprint
from .cases import Block, Case
from .functions import cast, normal

# The most by which a point that counts as feasible may miss a constraint.
FEASIBLE = 1e-7


@dataclass(frozen=True)
class Optimum:
    """All in the centred variables, without the objective's unit and constant.

    ``size`` is what an error of the objective is relative to. ``rounding`` is how far the rounding of the user's
    data can move the objective, and ``slack`` the same for a constraint. ``distance`` is from the start to the
    nearest minimiser, where that is asked for and cvxpy can tell it.
    """

    value: float
    size: float
    rounding: float
    slack: float
    distance: float | None


def optimum(case: Case, cache: Path | None = None) -> Optimum | None:
    """The optimum of a solvable case, or None if cvxpy is not sure of it."""

    def compute() -> dict | None:
        found = _optimum(case)
        return found and asdict(found)

    point = [block.truth + np.cos(np.arange(block.truth.size)) / 3 for block in case.f]
    numbers = [*case.measure(point), case.constant, *(abs(h).max() for h in case.baselines)]
    variant = case.mode if case.mode in ("float32", "nearest") else "solve"
    fields = cached(cache / f"{case.seed}-{variant}-{fingerprint(numbers)}", compute) if cache else compute()
    return fields and Optimum(**fields)


def _optimum(case: Case) -> Optimum | None:
    bare = case.measure([np.zeros_like(block.truth) for block in case.f])[0]
    typical = abs(case.measure([block.truth for block in case.f])[0])
    lightest = min((block.weight for block in case.blocks if block.function.value), default=1.0)
    scale = max(abs(bare), lightest)
    found = []
    for whiten in (False, True):
        answer = _minimise(case, scale, whiten)
        if answer is not None:
            found.append(answer)
            scale = max(abs(answer[0]), abs(bare - answer[0]), 1e-3 * lightest)
    if not found:
        return None
    value, claimed, u = min(found, key=lambda answer: answer[0])
    size = max(abs(value + case.constant), abs(bare - value))
    if size < 1e-6 * lightest:
        # The bare baseline is a minimiser with value zero, so that only the data give a size.
        size = max(typical, lightest)
    if abs(value - claimed) > 1e-4 * size:
        return None
    distance = _least_distance(case, value, scale) if case.mode == "nearest" else None
    return Optimum(value, size, *_rounding(case, u), distance)


def _model(case: Case, u: list) -> tuple[cp.Expression, list]:
    pairs = list(zip(case.blocks, case.arguments(u), strict=True))
    pairs = [(b, z + 0j if np.iscomplexobj(b.truth) and not z.is_complex() else z) for b, z in pairs]
    objective = sum(block.weight * block.function.model(z) for block, z in pairs)
    return objective, [each for block, z in pairs for each in block.function.constraints(z)]


def _variables(case: Case, basis: np.ndarray | None = None) -> list[cp.Expression]:
    ends = np.cumsum([0] + [block.truth.size for block in case.f])
    flat = cp.Variable(
        ends[-1] if basis is None else basis.shape[1], complex=np.iscomplexobj(case.f[0].truth)
    )
    return [flat[a:b] if basis is None else basis[a:b] @ flat for a, b in zip(ends, ends[1:], strict=False)]


def _solved(problem: cp.Problem) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(cp.CLARABEL, max_threads=1, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def _minimise(case: Case, scale: float, whiten: bool) -> tuple[float, float, list[np.ndarray]] | None:
    """Our own value at cvxpy's feasible point, the value that cvxpy claims, and the point."""
    u = _variables(case, _whitening(case, scale) if whiten else None)
    objective, constraints = _model(case, u)
    problem = cp.Problem(cp.Minimize(objective / scale), constraints)
    if not _solved(problem) or any(part.value is None for part in u):
        return None
    point = [part.value for part in u]
    value, violation = case.measure(point)
    if violation > FEASIBLE or not np.isfinite(value):
        return None
    return value, scale * problem.solution.opt_val, point


def _whitening(case: Case, scale: float) -> np.ndarray:
    """A basis in which the weighted operators have no weak direction, so that cvxpy cannot overlook one."""
    sizes = [block.truth.size for block in case.f]
    images = case.arguments(np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1]))
    gains = [np.sqrt(block.weight / scale) if block.function.value else 0.0 for block in case.blocks]
    gains = [max(gain, 1.0 if _binds(block) else 0.0) for gain, block in zip(gains, case.blocks, strict=True)]
    stack = np.vstack([gain * image for gain, image in zip(gains, images, strict=True)])
    if not np.iscomplexobj(case.f[0].truth):
        stack = np.vstack([stack.real, stack.imag])
    _, values, right = np.linalg.svd(stack, full_matrices=False)
    return right.conj().T / np.where(values > 1e-11 * values[0], values, max(values[0], 1.0))


def _binds(block: Block) -> bool:
    return bool(
        block.function.constraints(cp.Variable(block.truth.size, complex=np.iscomplexobj(block.truth)))
    )


def _rounding(case: Case, u: list[np.ndarray]) -> tuple[float, float]:
    """How far the objective and a constraint move when each argument changes by its own rounding error."""
    rng, eps = np.random.default_rng(0), 4 * float(np.finfo(case.precision).eps)
    sizes = [abs(part) + abs(h) + abs(b.truth) for part, h, b in zip(u, case.baselines, case.f, strict=True)]
    sizes += [
        sum(abs(op.matrix) @ part for op, part in zip(row, sizes, strict=False) if op) for row in case.grid
    ]
    rounding, slack = eps * abs(case.constant), 0.0
    for block, z, size in zip(case.blocks, case.arguments(u), sizes, strict=True):
        function, z = block.function, cast(z, np.float64)
        if function.value:
            changes = [
                function.value(z + eps * size * normal(rng, z.size)) - function.value(z) for _ in range(4)
            ]
            rounding += block.weight * (max(map(abs, changes)) + eps * abs(function.value(z)))
        if function.violation:
            slack = max(slack, eps * size.max() / max(1.0, block.truth.std()))
    return float(rounding), float(slack)


def _least_distance(case: Case, value: float, scale: float) -> float | None:
    """Where weights, units or singular values differ much, cvxpy cannot tell a minimiser from a near miss."""
    weights = [block.weight for block in case.blocks if block.function.value]
    units = np.concatenate([np.ravel(block.unit) for block in case.f])
    spectra = [np.linalg.svd(op.matrix, compute_uv=False) for row in case.grid for op in row if op]
    weak = any(np.any((s < 1e-2 * s[0]) & (s > 1e-12 * s[0])) for s in spectra)
    uncentred = any("from zero" in block.function.name for block in case.blocks)
    if weak or uncentred or max(weights) > 100 * min(weights) or np.ptp(units) > 0:
        return None
    u = _variables(case)
    objective, constraints = _model(case, u)
    offset = cp.hstack([part - start.astype(block.truth.dtype) for part, start, block in _starts(case, u)])
    problem = cp.Problem(
        cp.Minimize(cp.norm(offset)), [*constraints, objective / scale <= value / scale + 1e-9]
    )
    return float(problem.value) if _solved(problem) and problem.status == cp.OPTIMAL else None


def _starts(case: Case, u: list) -> zip:
    return zip(u, case.centred(case.start()), case.f, strict=True)
