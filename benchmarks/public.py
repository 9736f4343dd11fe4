"""Netlib's linear programs (*.mps.gz) and the quadratic ones of Maros and Mészáros (*.mat), from a folder.

The folder's optima.json holds the least values without constant terms, by file name. Others come from Clarabel.
"""

import argparse
import json
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import highspy
import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sps
from scipy.io import loadmat

import pdba_ops as pdba

from .options import add_solver_options, solver_options
from .tables import row, table
from .timing import hardware

TOL, NITER = 1e-4, 10_000
# The largest error of a solved problem.
ACCURACY = 1e-2
_CLAIMS = ("CONVERGED", "INFEASIBLE", "UNBOUNDED")


@dataclass(frozen=True)
class Program:
    """``min x.P x / 2 + cost.x`` with ``A x`` within ``limits``. A linear one has ``bounds`` on x, and no P."""

    path: Path
    cost: np.ndarray
    A: sps.csc_matrix
    limits: tuple[np.ndarray, np.ndarray]
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    P: sps.csc_matrix | None = None

    def problem(self) -> pdba.Problem:
        linear = self.P is None
        f = pp.Box(*self.bounds) + self.cost if linear else pp.Quadratic(pylops.MatrixMult(self.P), self.cost)
        return pdba.Problem(f, pp.Box(*self.limits), self.A)

    def error(self, x: np.ndarray, optimum: float) -> float:
        """The larger of the objective's relative error and the worst row's relative violation."""
        value = self.cost @ x + (0 if self.P is None else x @ (self.P @ x) / 2)
        z = self.A @ x
        rows = abs(z - np.clip(z, *self.limits)) / (1 + abs(self.A) @ abs(x))
        bounds = abs(x - np.clip(x, *self.bounds)) / (1 + abs(x))
        return float(np.max([abs(value - optimum) / (1 + abs(optimum)), rows.max(), bounds.max()]))


@dataclass(frozen=True)
class Outcome:
    status: str
    iterations: int
    error: float
    seconds: float
    metric: str = ""

    @property
    def solved(self) -> bool:
        return self.status == "CONVERGED" and self.error <= ACCURACY

    @property
    def false(self) -> bool:
        return self.status in _CLAIMS and not self.solved

    def cells(self) -> list[object]:
        return [
            f"**{self.status}, false**" if self.false else self.status,
            self.iterations,
            self.error,
            self.seconds,
        ]


def _highs(path: Path) -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path}.")
    return highs


def read(path: Path) -> Program:
    if path.suffix == ".mat":
        data = loadmat(path)
        cost, lower, upper = (data[name].astype(float).ravel() for name in "qlu")
        limits = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
        A, P = (sps.csc_matrix(data[name], dtype=float) for name in "AP")
        return Program(path, cost, A, limits, P=P)
    lp = _highs(path).getLp()
    entries = lp.a_matrix_
    A = sps.csc_matrix((entries.value_, entries.index_, entries.start_), shape=(lp.num_row_, lp.num_col_))
    limits, bounds = np.array([lp.row_lower_, lp.row_upper_]), np.array([lp.col_lower_, lp.col_upper_])
    return Program(path, np.array(lp.col_cost_), A, tuple(limits), tuple(bounds))


def least_value(program: Program) -> float:
    listed = program.path.with_name("optima.json")
    optima = json.loads(listed.read_text()) if listed.exists() else {}
    if program.path.name in optima:
        return optima[program.path.name]
    import cvxpy as cp

    x = cp.Variable(program.cost.size)
    constraints = []
    for z, sides in ((x, program.bounds), (program.A @ x, program.limits)):
        for sign, side in zip((1, -1), sides, strict=True):
            finite = np.flatnonzero(np.isfinite(np.broadcast_to(side, z.shape)))
            constraints += [sign * z[finite] >= sign * side[finite]] if finite.size else []
    curvature = 0 if program.P is None else cp.quad_form(x, program.P, assume_PSD=True) / 2
    problem = cp.Problem(cp.Minimize(program.cost @ x + curvature), constraints)
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"Clarabel ends {program.path.name} as {problem.status}. List it in optima.json.")
    return float(problem.value)


def ours(program: Program, optimum: float, niter: int = NITER, **options: Any) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdba.ConvergenceWarning)
        began = time.perf_counter()
        result = pdba.solve(program.problem(), tol=TOL, niter=niter, **options)
        seconds = time.perf_counter() - began
    error = program.error(result.x, optimum)
    return Outcome(result.status.name, result.niter, error, seconds, getattr(result, "metric", ""))


def pdlp(program: Program, optimum: float) -> Outcome:
    highs = _highs(program.path)
    settings = {"solver": "pdlp", "presolve": "off", "pdlp_iteration_limit": NITER, "kkt_tolerance": TOL}
    for name, value in settings.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"This version of HiGHS has no option {name}.")
    began = time.perf_counter()
    highs.run()
    seconds = time.perf_counter() - began
    status = highs.modelStatusToString(highs.getModelStatus()).upper()
    status = {"OPTIMAL": "CONVERGED", "PRIMAL INFEASIBLE OR UNBOUNDED": "INFEASIBLE"}.get(status, status)
    error = program.error(np.array(highs.getSolution().col_value), optimum)
    return Outcome(status, highs.getInfo().pdlp_iteration_count, error, seconds)


def osqp(program: Program, optimum: float) -> Outcome:
    from osqp import OSQP

    solver, upper_triangle = OSQP(), sps.triu(program.P, format="csc")
    settings = {"eps_abs": TOL, "eps_rel": TOL, "max_iter": NITER, "verbose": False}
    began = time.perf_counter()
    solver.setup(upper_triangle, program.cost, program.A, *program.limits, **settings)
    result = solver.solve(raise_error=False)
    seconds = time.perf_counter() - began
    names = {"solved": "CONVERGED", "primal infeasible": "INFEASIBLE", "dual infeasible": "UNBOUNDED"}
    status = names.get(result.info.status, result.info.status.upper())
    return Outcome(status, result.info.iter, program.error(np.array(result.x, float), optimum), seconds)


def _summary(solver: str, outcomes: dict[str, Outcome]) -> str:
    solved = sum(outcome.solved for outcome in outcomes.values())
    false = [name for name, outcome in outcomes.items() if outcome.false]
    return f"{solver}: {solved} of {len(outcomes)} solved, {len(false)} false claims {' '.join(false)}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.public", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="file names without their endings")
    parser.add_argument("--peers", action="store_true", help="also HiGHS's PDLP without presolve, and OSQP")
    add_solver_options(parser)
    given = parser.parse_args()
    paths = {
        p.name.split(".")[0]: p
        for end in ("mps", "mps.gz", "mat")
        for p in sorted(given.folder.glob(f"*.{end}"))
    }
    if missing := set(given.only or []) - set(paths) or not paths:
        parser.error(f"{given.folder} lacks {', '.join(sorted(missing)) if paths else 'problems'}")

    print(hardware())
    peer_columns = ["Peer's status", "Iterations", "Error", "Seconds"] * given.peers
    table("Problem", "Rows x columns", "Metric", "Status", "Iterations", "Error", "Seconds", *peer_columns)
    own, peers = {}, {}
    for name in given.only or paths:
        program = read(paths[name])
        optimum = least_value(program)
        # Compilation is not timed.
        ours(program, optimum, niter=2, **solver_options(given) | {"backend": "compiled"})
        own[name] = ours(program, optimum, **solver_options(given))
        if given.peers:
            peers[name] = (pdlp if program.P is None else osqp)(program, optimum)
        size = "{} x {}".format(*program.A.shape)
        row(name, size, own[name].metric, *own[name].cells(), *(peers[name].cells() if peers else []))

    print("\n" + _summary("pdba_ops", own))
    if peers:
        print(_summary("PDLP and OSQP", peers))
    if both := [
        (own[name].seconds, peers[name].seconds) for name in peers if own[name].solved and peers[name].solved
    ]:
        total, their_total = np.sum(both, axis=0)
        print(
            f"On the {len(both)} that both solve: {total:.3g} s against {their_total:.3g} s, "
            f"{total / their_total:.2f} times in total and "
            f"{geometric_mean(a / b for a, b in both):.2f} in the geometric mean"
        )
    sys.exit(any(outcome.false for outcome in own.values()))


if __name__ == "__main__":
    main()
