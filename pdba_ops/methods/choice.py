"""Which metric would be sooner done, judged by counted work and never by the clock."""

import math
import sys
from collections.abc import Callable

import numpy as np

from ..model.form import Form
from . import equilibration, transform
from .linear_systems import System, assembly_cost, has_matrix_hessian
from .state import Stateful

# The first look at the progress, and the factor on the iteration count between looks.
_FIRST_LOOK, _SPACING = 12, 1.4
# The residual that forecasts aim at, unless it is nearly reached.
_AIM = 1e-4
# A factorisation is tried once this share of its cost has gone into the present metric. Early forecasts are
# gloomy on stencils, whose conditioning is seldom as bad as a matrix's can be, and under the last residual.
_PATIENCE, _PATIENCE_IF_HOPEFUL, _HOPEFUL = 0.08, 0.4, 1e-2
# From the first of these iterations on, a run that would not end by the second takes any help that there is.
_LAST_CHANCE, _USUAL_LIMIT = 4000, 10_000
# With so few unknowns, and so cheap an assembly, a factorisation costs no more than some iterations do.
_FEW_UNKNOWNS, _CHEAP_ASSEMBLY = 64, 3e6
# What a solve in the factorised metric usually takes, and the nanoseconds that Python adds to each part.
_FACTORISATIONS, _ITERATIONS, _RETUNING, _STEPPING = 12, 90, 200_000.0, 60_000.0
# Without kinks and bounds there are no rows to sort, and a solve takes this share of that.
_SHARE_IF_SMOOTH = 0.25
# Those nanoseconds for each real, and a lower bound for each multiplication in the Gram matrix of long rows.
_RETUNING_A_REAL, _STEPPING_A_REAL, _GRAM_FLOP, _LONG_ROWS = 150.0, 30.0, 0.02, 20
# What a sparse linear or quadratic program usually takes in the diagonal metric.
_PROGRAM_ITERATIONS, _LEAST_PROGRAM_COST = 2000, 2e8
# What a smooth problem takes in it unless its matrices are very well conditioned.
_SMOOTH_ITERATIONS = 80
# The nanoseconds that tuning and testing add to an iteration in the diagonal metric.
_TUNING = 12_000.0


class Forecast(Stateful):
    """Follows the least residual so far, and extrapolates how many more iterations the present metric needs."""

    saved = "began", "next_look", "least", "earlier", "earlier_at", "previous", "previous_at", "remaining"

    def __init__(self, n: int = 0) -> None:
        self.began, self.next_look, self.least, self.remaining = n, n + _FIRST_LOOK, 1.0, 0.0
        self.earlier = self.previous = 1.0
        self.earlier_at = self.previous_at = 0

    def look(self, n: int, residual: float) -> None:
        """Residuals fall as an exponential at best, and often as a power. The forecast lies between the two."""
        age, self.least = n - self.began, max(min(self.least, residual), 1e-300)
        # How many times the fall since the look before last, about half of the run, is still to come.
        falls = math.log(max(self.least / _AIM, 10)) / max(math.log(self.earlier / self.least), 1e-6)
        self.remaining = falls * (age - self.earlier_at)
        if self.earlier_at:
            as_power = age * math.expm1(min(falls * math.log(age / self.earlier_at), math.log(1e3)))
            self.remaining = math.sqrt(self.remaining * max(as_power, self.remaining))
        self.earlier, self.earlier_at = self.previous, self.previous_at
        self.previous, self.previous_at = self.least, age
        self.next_look = self.began + int(_SPACING * age) + 1

    def favours(self, form: Form, n: int, iteration: float, other: float) -> bool:
        """Whether to leave iterations of that cost for a metric whose whole solve costs ``other``."""
        if n >= _LAST_CHANCE and n + self.remaining > _USUAL_LIMIT and self.least > _AIM:
            return other < math.inf
        iteration += _TUNING
        is_hopeful = self.least < _HOPEFUL or form.is_uniform
        patience = _PATIENCE_IF_HOPEFUL if is_hopeful else _PATIENCE
        return (n - self.began) * iteration >= patience * other and self.remaining * iteration > other


def factorising_pays(
    form: Form, iteration: float, system: Callable[[], System | None], pays: Callable[[float], bool]
) -> bool:
    """Whether ``pays`` accepts the cost of a whole solve. No system is planned if it refuses a lower bound."""
    share = _SHARE_IF_SMOOTH if _is_smooth_with_matrices(form) else 1.0
    factorisations, iterations = share * _FACTORISATIONS, share * _ITERATIONS
    fixed = 2 * assembly_cost(form) + factorisations * (_RETUNING + _RETUNING_A_REAL * form.length)
    fixed += iterations * (iteration + _STEPPING + _STEPPING_A_REAL * form.length)
    shapes = [
        link.map.real_shape for link in form.links if link.map.matrix_entries > _LONG_ROWS * link.map.shape[0]
    ]
    least = _GRAM_FLOP * sum(min(shape) ** 2 * max(shape) for shape in shapes)
    if not pays(fixed + factorisations * least) or (planned := system()) is None:
        return False
    return pays(fixed + factorisations * planned.factor_cost + iterations * planned.solve_cost)


def _is_smooth_with_matrices(form: Form) -> bool:
    return not form.is_uniform and all(
        term.takes_forward_steps
        or not (term.has_constraint or term.gradient(np.zeros(block.size, block.dtype)) is None)
        for block in form.blocks
        for term in [block.term]
    )


def may_leave_diagonal(form: Form) -> bool:
    """Other metrics do not run on MPI, and multiply the calls of a gradient with its matrix inside."""
    behind = {j for link, _, j in form.ways() if not link.map.is_identity}
    return not form.team.distributed and not any(
        block.term.takes_forward_steps and block.term.admissible_steps(np.ones(block.size)) is None
        for index, block in enumerate(form.blocks)
        if index not in behind
    )


def first_metric(form: Form, iteration: float, system: Callable[[], System | None]) -> str:
    """The diagonal metric, unless the problem is tiny or of a kind on which that is nearly always slow."""
    if not may_leave_diagonal(form):
        return "diagonal"
    is_tiny = form.primal_length <= _FEW_UNKNOWNS and assembly_cost(form) <= _CHEAP_ASSEMBLY
    is_sparse = any(
        not link.map.is_uniform and 4 * link.map.matrix_entries < math.prod(link.map.real_shape)
        for link in form.links
    )
    is_program = is_sparse and all(block.term.has_constraint for block in form.dual)
    budget = max(_PROGRAM_ITERATIONS * iteration, _LEAST_PROGRAM_COST) * is_program
    if not budget and not is_tiny and _is_smooth_with_matrices(form):
        budget = _SMOOTH_ITERATIONS * iteration
    if any(map(has_matrix_hessian, form.primal)):  # its prox would factorise anew for each step
        budget = sys.float_info.max
    # Probing an operator for its matrix may cost any time, so that waits until progress is slow.
    if not (is_tiny or budget) or not equilibration.is_known(form):
        return "diagonal"
    if is_tiny or factorising_pays(form, iteration, system, lambda cost: cost <= budget):
        return "factorised"
    return "diagonal"


def expected_metric(
    form: Form, iteration: float, system: Callable[[], System | None]
) -> tuple[str, list[str]]:
    """The metric that a solve would start in, and those that it would try if progress were slow."""
    first = first_metric(form, iteration, system)
    if first != "diagonal" or not may_leave_diagonal(form):
        return first, []
    later = ["transform"] * transform.pays(form, iteration, _USUAL_LIMIT)
    return first, later + ["factorised"] * (assembly_cost(form) < math.inf)
