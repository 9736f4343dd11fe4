"""The optimal value of a case by cvxpy's interior-point solver, which shares nothing with ours."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pylops
import scipy.sparse as sps

from .case import Case
from .terms import Bounds, Penalty


def as_matrix(op: pylops.LinearOperator) -> sps.csr_matrix:
    columns = []
    for index in range(op.shape[1]):
        column = op.matvec(np.eye(1, op.shape[1], index, dtype=op.dtype)[0])
        # A convolution by FFT leaves rounding noise where the matrix has zeros.
        columns.append(sps.csr_matrix(column * (np.abs(column) > 1e-13 * np.abs(column).max())))
    return sps.vstack(columns).T.tocsr()


def minimise(case: Case, matrices: list[list], **settings: float) -> tuple[cp.Problem, list[np.ndarray]]:
    """The solved problem and its minimiser. ``matrices`` stands for the case's grid of operators."""
    x = [cp.Variable(block.size, complex=np.iscomplexobj(block)) for block in case.x0]
    arguments = replace(case, grid=matrices).arguments(x, lambda matrix, block: matrix @ block)
    objective = sum(term.model(z) for term, z in arguments if isinstance(term, Penalty))
    constraints = [each for term, z in arguments if isinstance(term, Bounds) for each in term.constraints(z)]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, **settings)
    return problem, [block.value for block in x]


def optimal_value(case: Case, matrices: list[list] | None = None) -> float:
    matrices = matrices or [[op and as_matrix(op) for op in row] for row in case.grid]
    problem, _ = minimise(case, matrices, max_threads=1)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"cvxpy ended with status {problem.status}")
    return float(problem.value)
