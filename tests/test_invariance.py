"""Shifting, rescaling and reordering a problem change neither its answer nor, by much, the work."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.differential import generate, judge, solve
from benchmarks.differential.cases import Block
from benchmarks.differential.functions import Site
from benchmarks.differential.operators import identity
from benchmarks.differential.penalties import ridge

TOL = 1e-6
SEEDS = [0, 2, 4, 6, 15, 38, 53, 80]


@cache
def plain(seed):
    """A random problem without units or baselines, and with a ridge on each unknown so that x is unique."""
    case = generate(seed)
    f, g = (
        [replace(block, weight=1.0, unit=1.0, hidden=False) for block in side] for side in (case.f, case.g)
    )
    zeros = [np.zeros_like(block.truth) for block in f]
    g += [
        Block(ridge(Site(None, b.truth, zero)), 0.3, 1.0, b.truth) for b, zero in zip(f, zeros, strict=True)
    ]
    grid = case.grid + [[identity(b.truth.size) if other is b else None for other in f] for b in f]
    case = replace(case, f=f, g=g, grid=grid, baselines=zeros, unit=1.0)
    result = solve(case, TOL)
    assert result.converged and not judge(case, result, TOL).false
    return case, result


def shifted(case):
    return replace(case, baselines=[h + 10.0 ** (6 - i) for i, h in enumerate(case.baselines)])


def with_units(case, objective, units):
    blocks = [replace(block, unit=float(unit)) for block, unit in zip(case.blocks, units, strict=True)]
    return replace(case, f=blocks[: len(case.f)], g=blocks[len(case.f) :], unit=objective)


def tiny(case):
    return with_units(case, 1e-18, [1e-9] * len(case.blocks))


def huge_objective(case):
    return replace(case, unit=1e9)


def mixed_units(case):
    return with_units(case, 1e-5, 10 ** np.random.default_rng(0).uniform(-9, 9, len(case.blocks)))


def reordered(case):
    grid = [row[::-1] for row in case.grid[::-1]]
    return replace(case, f=case.f[::-1], g=case.g[::-1], grid=grid, baselines=case.baselines[::-1])


@pytest.mark.parametrize("change", [shifted, tiny, huge_objective, mixed_units, reordered])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_stays(seed, change):
    case, expected = plain(seed)
    changed = change(case)
    result = solve(changed, TOL)
    assert result.converged
    u = changed.centred(result.x)
    u = u[::-1] if change is reordered else u
    assert abs(np.concatenate(u) - np.concatenate(expected.x)).max() < 1e-2
    value, violation = case.measure(u)
    assert value == pytest.approx(expected.objective, rel=100 * TOL)
    assert violation < 100 * TOL
    assert result.niter <= 3 * expected.niter + 100
