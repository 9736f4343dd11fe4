"""How set-up and an iteration grow with the number of terms, and with that of unknowns in a chain or a row."""

import argparse
from functools import partial

import numpy as np
import pyproximal as pp

import pdba_ops as pdba

from .converging import set_up_and_iteration
from .options import add_solver_options, solver_options
from .tables import row, table
from .timing import hardware

SIZE, ITERATIONS = 8, 50


def many_terms(count: int) -> pdba.Problem:
    """One unknown under ``count`` small misfits, squared and absolute in turn."""
    rng = np.random.default_rng(0)
    g = [pp.L1(g=b) if k % 2 else pp.L2(b=b) for k, b in enumerate(rng.standard_normal((count, 3)))]
    return pdba.Problem(pp.L1(0.1), g, list(rng.standard_normal((count, 3, SIZE))))


def chain(count: int) -> pdba.Problem:
    """A state at each of ``count`` times, each near its data and near a linear map of the one before."""
    rng = np.random.default_rng(0)
    f = [pp.L2(b=b) for b in rng.standard_normal((count, SIZE))]
    grid: list[list] = [[None] * count for _ in range(count - 1)]
    for k, operators in enumerate(grid):
        operators[k : k + 2] = rng.standard_normal((SIZE, SIZE)) / SIZE**0.5, -np.eye(SIZE)
    return pdba.Problem(f, [pp.L1(0.5) for _ in grid], grid)


def one_row(count: int) -> pdba.Problem:
    """``count`` groups of coefficients, whose predictions add up under one misfit."""
    rng = np.random.default_rng(0)
    operators = list(rng.standard_normal((count, 20, SIZE)))
    return pdba.Problem([pp.L1(0.1) for _ in operators], pp.L2(b=rng.standard_normal(20)), operators)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.blocks", description=__doc__)
    parser.add_argument("--counts", nargs="+", type=int, default=[10, 100, 1000])
    add_solver_options(parser)
    given = parser.parse_args()
    print(hardware())
    table("Problem", "Blocks", "Set-up, ms", "Over the row above", "Iteration, ms", "Over the row above")
    for build in (many_terms, chain, one_row):
        before = None
        for count in given.counts:
            now = 1e3 * np.array(
                set_up_and_iteration(partial(build, count), ITERATIONS, **solver_options(given))
            )
            growth = ["", ""] if before is None else now / before
            row(build.__name__.replace("_", " "), count, now[0], growth[0], now[1], growth[1])
            before = now


if __name__ == "__main__":
    main()
