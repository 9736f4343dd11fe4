"""Draw a problem from a seed. All but a few are feasible and bounded by construction."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from . import constraints as sets
from . import operators, penalties, wrappers
from .cases import MODES, Block, Case
from .functions import NOTHING, Function, Site, normal
from .operators import Operator
from .wrappers import Kind

# Each kind with how often it is drawn.
_MISFITS = {
    penalties.squared_misfit: 10,
    penalties.absolute_misfit: 4,
    penalties.huber: 2,
    penalties.quantile: 1,
    penalties.poisson: 1,
    penalties.hinge: 1,
    penalties.misfit_with_operator: 0.5,
    penalties.convolved_misfit: 0.5,
    penalties.quadratic: 1,
}
_REGULARISERS = {
    penalties.sparsity: 7,
    penalties.ridge: 3,
    penalties.total_variation: 4,
    penalties.column_norms: 2,
    penalties.group_norms: 2,
    penalties.vector_norm: 3,
    penalties.circular_huber: 0.5,
    penalties.sparse_group: 0.5,
    penalties.nuclear: 1,
    penalties.ridge_to_zero: 0.5,
    penalties.sparsity_from_zero: 0.5,
}
_SETS = {
    sets.box: 3,
    sets.lower_bound: 3,
    sets.upper_bound: 2,
    sets.idle_bounds: 5,
    sets.ball: 3,
    sets.priced_box: 2,
    sets.l1_ball: 1,
    sets.half_space: 1,
    sets.simplex: 1,
    sets.affine_set: 1,
    sets.nuclear_ball: 0.4,
    sets.hankel: 0.4,
    sets.close_rows: 0.4,
    sets.box_and_ball: 0.4,
}
_COERCIVE = {penalties.ridge: 2, penalties.sparsity: 2, sets.box: 1}
_REAL_ONLY = {
    *(penalties.quantile, penalties.poisson, penalties.hinge, penalties.convolved_misfit),
    *(sets.box, sets.lower_bound, sets.upper_bound, sets.idle_bounds, sets.priced_box),
    *(sets.simplex, sets.close_rows, sets.box_and_ball),
}
_FAMILIES = {"general": 0.86, "linear program": 0.07, "logistic": 0.03, "infeasible": 0.02, "unbounded": 0.02}
Grid = list[list[Operator | None]]


def generate(seed: int, mode: str = "solve") -> Case:
    """The problem of this seed. In float32, its baselines and units are milder."""
    if mode not in MODES:
        raise ValueError(f"mode is {mode!r}, but must be one of {MODES}.")
    rng = np.random.default_rng(seed)
    family = _pick(rng, _FAMILIES)
    mildness = 1 / 3 if mode == "float32" else 1.0
    truth = _unknowns(rng, family == "general" and rng.random() < 0.1)
    grid = _grid(rng, truth, family)
    height = 10 ** (mildness * rng.uniform(1, 6)) * (rng.random() < 0.4)
    baselines = [np.full_like(part, height * (i == 0 or rng.random() < 0.5)) for i, part in enumerate(truth)]
    expected = family if family in ("infeasible", "unbounded") else "solvable"
    case = Case(seed, mode, [], [], grid, baselines, 1.0, expected)

    sites = [Site(rng, *pair) for pair in zip(case.arguments(truth), case.arguments(baselines), strict=True)]
    functions = _functions(rng, family, sites, grid)
    decades = _pick(rng, {1: 0.5, 3: 0.3, 6: 0.2}) * mildness if family in ("general", "logistic") else 0
    weights = 10 ** rng.uniform(-decades, decades, len(sites))
    objective_unit, units = _units(rng, len(sites), mildness)
    blocks = []
    for index, (function, weight, unit, site) in enumerate(
        zip(functions, weights, units, sites, strict=True)
    ):
        if function.entrywise and family != "unbounded" and rng.random() < 0.25:
            unit = unit * _entry_units(rng, site.size, index >= len(truth)) ** mildness
        hidden = (rng.random() < 0.04 or mode == "user-prox") and function.exact
        valued = rng.random() < 0.7 and not (function.value and function.violation)
        blocks.append(Block(function, float(weight), unit, site.truth, hidden, valued))
    return replace(case, f=blocks[: len(truth)], g=blocks[len(truth) :], unit=objective_unit)


def _pick(rng: Generator, odds: dict) -> Any:
    shares = np.array(list(odds.values()), float)
    return list(odds)[rng.choice(len(odds), p=shares / shares.sum())]


def _unknowns(rng: Generator, is_complex: bool) -> list[np.ndarray]:
    """A feasible point: noise, positive numbers, a few spikes or a few steps."""
    sizes = np.exp(rng.uniform(np.log(3), np.log(41), _pick(rng, {1: 0.6, 2: 0.27, 3: 0.13}))).astype(int)
    if rng.random() < 0.4:
        sizes[:] = sizes[0]
    parts = []
    for size in sizes.tolist():
        noise, few = normal(rng, size, is_complex), rng.random(size) < 0.25
        few[size // 2] = True
        shapes = [noise, (abs(noise) + 0.1).astype(noise.dtype), 2 * noise * few, np.cumsum(noise * few)]
        parts.append(shapes[rng.integers(4)])
    return parts


def _grid(rng: Generator, truth: list[np.ndarray], family: str) -> Grid:
    count = _pick(rng, {1: 0.35, 2: 0.35, 3: 0.2, 4: 0.1})
    coupled = rng.random((count, len(truth))) < 0.4
    coupled[np.arange(count), rng.integers(len(truth), size=count)] = True
    coupled[0] |= ~coupled.any(axis=0) | (rng.random(len(truth)) < 0.5)
    is_complex = np.iscomplexobj(truth[0])
    grid: Grid = []
    for k, flags in enumerate(coupled):
        row: list[Operator | None] = [None] * len(truth)
        height = None
        for i in rng.permutation(np.flatnonzero(flags)):
            size, choice = truth[i].size, rng.random()
            if choice < 0.2 and height in (None, size):
                op = operators.identity(size)
            elif choice < (0.7 if k else 0.4) and height is None and size > 3:
                op = operators.structured(rng, size, is_complex)
            else:
                op = operators.matrix(rng, height or int(rng.integers(3, 41)), size, is_complex)
            if family != "general" and np.iscomplexobj(op.matrix):
                op = operators.identity(size)
            if family == "unbounded" and i == 0:
                # Raising the first two entries together changes no g.
                entries = op.matrix.copy()
                entries[:, 1] = -entries[:, 0]
                op = operators.from_matrix(rng, "singular", entries)
            row[i], height = op, len(op.matrix)
        grid.append(row)
    if family == "general" and rng.random() < 0.08:
        grid[0] = _with_huge_row(rng, grid[0])
    return [*grid[:2], grid[0], grid[0]] if family == "infeasible" else grid


def _with_huge_row(rng: Generator, row: list[Operator | None]) -> list[Operator | None]:
    gains = np.ones((next(len(op.matrix) for op in row if op), 1))
    gains[rng.integers(len(gains))] = 10 ** rng.uniform(2, 5)
    return [op and operators.from_matrix(rng, f"row of {gains.max():.0e}", gains * op.matrix) for op in row]


def _functions(rng: Generator, family: str, sites: list[Site], grid: Grid) -> list[Function]:
    count = len(grid[0])
    f_sites, g_sites = sites[:count], sites[count:]
    if family == "linear program":
        return _linear_program(rng, f_sites, g_sites, grid)
    if family == "logistic":
        rest = [_draw(site, _REGULARISERS | _SETS) for site in g_sites[1:]]
        return [
            *(_draw(site, _COERCIVE, plain=True) for site in f_sites),
            penalties.logistic(g_sites[0]),
            *rest,
        ]
    first = _MISFITS if rng.random() < 0.8 else {sets.equals: 1, sets.ball: 1}
    # Without a misfit in the first g, the objective needs another term.
    f_kinds = _REGULARISERS | _SETS | {penalties.squared_misfit: 5} if first is _MISFITS else _REGULARISERS
    f = [NOTHING if rng.random() < 0.2 and first is _MISFITS else _draw(site, f_kinds) for site in f_sites]
    others = (
        _REGULARISERS | _SETS | {penalties.squared_misfit: 4, penalties.absolute_misfit: 2, sets.equals: 1}
    )
    g = [_draw(g_sites[0], first), *(_draw(site, others) for site in g_sites[1:])]
    if family == "unbounded":
        f[0] = sets.with_slope(sets.lower_bound(f_sites[0]), -np.ones(f_sites[0].size))
    if family == "infeasible":
        z, margin = g_sites[-1].truth, 1 + 2 * abs(g_sites[-1].truth).max()
        g[-2] = sets.ball_around(z, 0.5) if rng.random() < 0.5 else sets.between("Box", -np.inf, z, z.size)
        g[-1] = sets.between("Box", z + margin, np.inf, z.size)
    return f + g


def _linear_program(rng: Generator, f_sites: list[Site], g_sites: list[Site], grid: Grid) -> list[Function]:
    """The costs come from a feasible point of the dual, so that the minimum is finite."""
    duals = [rng.random(site.size) for site in g_sites]
    f = []
    for i, site in enumerate(f_sites):
        cost = rng.random(site.size) - sum(
            row[i].matrix.T @ y for row, y in zip(grid, duals, strict=True) if row[i]
        )
        upper = rng.choice([np.inf, 1e9])
        bounds = sets.between(f"Box(lower, {upper:g})", min(0.0, site.truth.min()), upper, site.size)
        f.append(sets.with_slope(bounds, cost))
    return f + [(sets.equals if rng.random() < 0.25 else sets.upper_bound)(site) for site in g_sites]


def _draw(site: Site, kinds: dict[Kind, float], plain: bool = False) -> Function:
    def allowed(odds: dict[Kind, float]) -> dict[Kind, float]:
        return {kind: share for kind, share in odds.items() if not (site.is_complex and kind in _REAL_ONLY)}

    rng = site.rng
    kind = _pick(rng, allowed(kinds))
    if plain or rng.random() < 0.82:
        return kind(site)
    wrapper = _pick(rng, {wrappers.rescaled: 4, wrappers.summed: 2, wrappers.stacked: 2, wrappers.rotated: 1})
    return wrapper(site, kind, _pick(rng, allowed(_REGULARISERS | _SETS)))


def _units(rng: Generator, count: int, mildness: float) -> tuple[float, list[float]]:
    """The objective's unit and each block's: none, one for all the data, or each its own."""
    objective, *units = (10 ** (mildness * rng.uniform(-9, 9, count + 1))).tolist()
    return [(1.0, [1.0] * count), (objective, units[:1] * count), (objective, units)][rng.integers(3)]


def _entry_units(rng: Generator, size: int, is_row: bool) -> np.ndarray:
    if is_row and rng.random() < 0.6:
        return np.where(np.arange(size) == rng.integers(size), 10 ** rng.uniform(3, 9), 1.0)
    return 10 ** rng.uniform(-3, 3, size)
