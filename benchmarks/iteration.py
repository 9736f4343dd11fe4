"""The cost of one iteration against the peers, in time and memory: ``python -m benchmarks.iteration``."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pylops
import pyproximal

import pdba_ops as pdba

from . import apart, operator_problems
from .converging import peak_vectors, set_up_and_iteration
from .inpainting_problem import Inpainting, Step, primal_dual_steps
from .suite import catalogue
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
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        contenders = {
            "`solve`": (our_steps(pdba.ProjectiveSplitting(case.problem()), 10 * count), 10),
            "C1": (our_steps(pdba.PDBA(case.problem(), "C1"), 3 * count), 3),
            "PrimalDual, in our process": (_peer(height, width, count), 1),
            "PrimalDual, in its own": (lambda: pool.submit(_run_peer, height, width, count).result(), 1),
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


def hundred_unknowns(count: int = 5000) -> None:
    """Whole solves, set-up included. The default may move to kernels on the way."""
    rng = np.random.default_rng(0)
    matrix = pylops.MatrixMult(rng.normal(size=(150, 100)) / (150**0.5 + 100**0.5))
    problems = {
        "least deviations, 150x100": (
            (pyproximal.L1(0.02), [pyproximal.L1(g=rng.normal(size=150))], [matrix]),
            1.1,
        ),
        "TV denoising, 10x10": (
            (
                pyproximal.L2(b=rng.random(100)),
                [pyproximal.L21(2, 0.1)],
                [pylops.Gradient((10, 10), kind="forward")],
            ),
            3.0,
        ),
        "inpainting, 6x6x3": (Inpainting.of_size(6, 6).parts(), 3.0),
    }
    table(f"{count} iterations", "PrimalDual, µs each", "By default", "Speed-up", "Compiled", "Speed-up")
    for name, (parts, norm) in problems.items():
        solve = partial(pdba.solve, pdba.Problem(*parts), tol=0, niter=count)
        ours = {backend: partial(solve, backend=backend) for backend in ("auto", "compiled")}
        seconds = median_seconds({"peer": primal_dual_steps(*parts, count, norm), **ours}, rounds=3)
        # An exact solution ends a run early.
        peer, *each = (
            1e6 * seconds["peer"] / count,
            *(1e6 * seconds[b] / run().niter for b, run in ours.items()),
        )
        row(name, peer, *(figure for cost in each for figure in (cost, peer / cost)))


def growth(sides: tuple[int, int] = (256, 810)) -> None:
    """The second size is ten times the first."""
    builders = {
        ("inpainting", "diagonal"): lambda side: Inpainting.of_size(side, side).problem(),
        ("deblurring", "transform"): lambda side: operator_problems.build("deblurring", side).problem(),
    }
    table(
        "Problem",
        "Metric",
        "Unknowns",
        "Set-up, ms",
        "Iteration, ns an unknown",
        "Peak vectors, 20 iterations",
        "100",
    )
    for (name, metric), build in builders.items():
        for side in sides:
            problem = build(side)
            first, each = set_up_and_iteration(lambda problem=problem: problem, 40, metric=metric)
            solve = partial(pdba.solve, problem, tol=0, metric=metric)
            unknowns = np.size(solve(niter=1).x)
            peaks = [peak_vectors(partial(solve, niter=niter)) for niter in (20, 100)]
            row(name, metric, unknowns, round(1e3 * first), 1e9 * each / unknowns, *peaks)


def first_solve(name: str) -> tuple[float, str]:
    """The seconds and the backend of a process's first solve, without the imports."""
    if name == "toy":
        parts = pyproximal.L1(0.1), pyproximal.L2(b=np.arange(6.0)), np.eye(6) + 0.1
        solve = lambda: pdba.solve(pdba.Problem(*parts))  # noqa: E731
    elif name in catalogue.BUILDERS:
        solve = catalogue.build(name).solve
    else:
        solve = partial(pdba.solve, Inpainting.of_size(240, 256).problem(), tol=0, niter=10)
    began = time.perf_counter()
    backend = solve().backend
    return time.perf_counter() - began, backend


def first_call() -> None:
    table("The first solve in a new process", "Backend", "Cold cache, s", "Warm cache, s")
    for name in ("toy", *catalogue.BUILDERS, "10 iterations of inpainting, 240x256x3"):
        with tempfile.TemporaryDirectory() as folder:
            call = partial(apart.call, "benchmarks.iteration:first_solve", name, numba_cache=folder)
            (cold, backend), (warm, _) = call(), call()
        row(name, backend, cold, warm)


PARTS = {
    "small": lambda: inpainting(240, 256, 10),
    "large": lambda: inpainting(1024, 1024, 1),
    "without-kernels": without_kernels,
    "hundred-unknowns": hundred_unknowns,
    "growth": growth,
    "first-call": first_call,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    print(hardware())
    for part in parser.parse_args().only:
        PARTS[part]()
