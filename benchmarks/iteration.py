"""The cost of one iteration against the peers, in time and memory: ``python -m benchmarks.iteration``."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pylops
import pyproximal

import pdba_ops as pdba

from .inpainting_problem import Inpainting, Step, primal_dual_steps
from .tables import row, table
from .timing import hardware, median_seconds


def our_steps(solver: pdba.PDBA | pdba.ProjectiveSplitting, count: int) -> Step:
    """``count`` iterations with their stopping tests and step tuning, without the set-up."""
    solver.setup(tol=0)

    def steps() -> None:
        for _ in range(count):
            solver.step()

    return steps


@cache
def _peer(height: int, width: int, count: int) -> Step:
    return primal_dual_steps(*Inpainting.of_size(height, width).parts(), count, norm=3.0)


def _run_peer(height: int, width: int, count: int) -> None:
    _peer(height, width, count)()


def inpainting(height: int, width: int, count: int) -> None:
    """PrimalDual runs twice, since our set-up makes glibc keep freed memory, which speeds it up here too."""
    case = Inpainting.of_size(height, width)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        contenders = {
            "`solve`": (our_steps(pdba.ProjectiveSplitting(case.problem()), 10 * count), 10),
            "C1": (our_steps(pdba.PDBA(case.problem(), "C1"), 3 * count), 3),
            "PrimalDual, in our process": (_peer(height, width, count), 1),
            "PrimalDual, in its own": (lambda: apart.submit(_run_peer, height, width, count).result(), 1),
            "JAX": (case.jax_steps(3 * count), 3),
        }
        seconds = median_seconds({name: run for name, (run, _) in contenders.items() if run}, rounds=7)
    each = {name: 1e3 * total / (contenders[name][1] * count) for name, total in seconds.items()}
    table(f"{height}x{width}x3", "ms", "over `solve`", "over C1")
    for name, cost in each.items():
        row(name, cost, cost / each["`solve`"], cost / each["C1"])


def without_kernels() -> None:
    rng = np.random.default_rng(0)

    def lasso(rows: int, columns: int) -> tuple:
        matrix = rng.normal(size=(rows, columns)) / (rows**0.5 + columns**0.5)
        return pyproximal.L1(0.02), [pyproximal.L2(b=rng.normal(size=rows))], [pylops.MatrixMult(matrix)]

    def deblurring(side: int) -> tuple:
        blur = pylops.signalprocessing.Convolve2D((side, side), np.ones((7, 7)) / 49, offset=(3, 3))
        g = [pyproximal.L2(b=rng.random(side * side)), pyproximal.L21(2, 0.01)]
        return pyproximal.Box(0, 1), g, [blur, pylops.Gradient((side, side), kind="forward") * 0.3]

    def smoothing(side: int) -> tuple:
        f = pyproximal.L2(b=rng.random(side * side))
        stock = 0.1 * pylops.Laplacian((side, side))
        return f, [pyproximal.Euclidean(1.0)], [pylops.FunctionOperator(stock.matvec, stock.rmatvec, side**2)]

    table("Problem", "Backend", "PrimalDual, ms", "`solve`, ms", "vs PrimalDual")
    for name, parts, count in (
        ("lasso, 100 unknowns", lasso(50, 100), 60),
        ("lasso, dense 200x600", lasso(200, 600), 60),
        ("lasso, dense 1000x4000", lasso(1000, 4000), 20),
        ("deblurring 64x64", deblurring(64), 40),
        ("deblurring 512x512", deblurring(512), 4),
        ("a user's Laplacian in a 2-norm, 512x512", smoothing(512), 8),
    ):
        solver = pdba.ProjectiveSplitting(pdba.Problem(*parts))
        contenders = {"peer": primal_dual_steps(*parts, count, norm=1.5), "ours": our_steps(solver, count)}
        peer, ours = (1e3 * each / count for each in median_seconds(contenders, rounds=9).values())
        row(name, solver.run(0).backend, peer, ours, peer / ours)


def growth() -> None:
    table("Size", "Set-up, ms", "Iteration, ns an unknown", "Peak vectors, 20 iterations", "200 iterations")
    for side in (256, 810):
        problem = Inpainting.of_size(side, side).problem()
        solver = pdba.ProjectiveSplitting(problem)
        seconds = median_seconds(
            {"set-up": solver.setup, "steps": our_steps(pdba.ProjectiveSplitting(problem), 20)}, 5
        )
        peaks = []
        for niter in (20, 200):
            tracemalloc.start()
            result = pdba.solve(problem, tol=0, niter=niter)
            peaks.append(
                tracemalloc.get_traced_memory()[1] / sum(each.nbytes for each in [result.x, *result.y])
            )
            tracemalloc.stop()
        row(
            f"{side}x{side}x3",
            round(1e3 * seconds["set-up"]),
            1e9 * seconds["steps"] / 20 / result.x.size,
            *peaks,
        )


def first_call() -> None:
    script = (
        "import pdba_ops; from benchmarks.inpainting_problem import Inpainting;"
        "print(pdba_ops.solve(Inpainting.of_size({}, {}).problem(), tol=0, niter=10).time)"
    )
    table("First 10 iterations in a new process", "Cold cache, s", "Warm cache, s")
    for size in ((6, 6), (240, 256)):
        with tempfile.TemporaryDirectory() as cache:
            command, settings = (
                [sys.executable, "-c", script.format(*size)],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            row(
                "{}x{}x3".format(*size),
                *[float(subprocess.check_output(command, env=settings)) for _ in range(2)],
            )


PARTS = {
    "small": lambda: inpainting(240, 256, 10),
    "large": lambda: inpainting(1024, 1024, 1),
    "without-kernels": without_kernels,
    "growth": growth,
    "first-call": first_call,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    print(hardware())
    for part in parser.parse_args().only:
        PARTS[part]()
