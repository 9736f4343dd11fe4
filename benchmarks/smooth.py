"""L1-regularised logistic regression with `Smooth`, beside PyProximal's accelerated ProximalGradient."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pyproximal as pp
from pyproximal.optimization.primal import ProximalGradient
from scipy.special import expit

import pdba_ops as pdba

from .tables import row, table
from .timing import hardware

ERROR, MOST_ITERATIONS, MOST_PEER_ITERATIONS = 1e-6, 3000, 20_000


class Regression:
    """Seeded data whose matrix has about that condition number, and a count of the gradient's calls."""

    def __init__(self, condition: float, rows: int = 400, columns: int = 100) -> None:
        rng = np.random.default_rng(0)
        rotation = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
        self.A = rng.standard_normal((rows, columns)) * np.geomspace(1, 1 / condition, columns) @ rotation
        truth = rng.standard_normal(columns) * (rng.random(columns) < 0.2)
        self.labels = np.sign(self.A @ truth + 0.5 * rng.standard_normal(rows))
        self.penalty, self.calls = pp.L1(1 / condition), 0
        self.stock = pdba.Problem(self.penalty, pdba.prox.Logistic(self.labels), self.A)
        self.least = self.objective(pdba.solve(self.stock, tol=1e-10).x)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        self.calls += 1
        return -self.labels * expit(-self.labels * z)

    def value(self, z: np.ndarray) -> float:
        return float(np.logaddexp(0, -self.labels * z).sum())

    def whole(self) -> pdba.Smooth:
        """The loss with the matrix inside."""
        return pdba.Smooth(lambda x: self.A.T @ self.gradient(self.A @ x), lambda x: self.value(self.A @ x))

    def objective(self, x: np.ndarray) -> float:
        return self.value(self.A @ x) + self.penalty(x)

    def measure(self, solve: Callable[[Callable | None], object]) -> list[str]:
        """Iterations and gradient calls until the error is met."""
        marks: list[tuple[int, bool]] = []
        self.calls = 0
        solve(lambda x, *_: marks.append((self.calls, self.objective(x) <= (1 + ERROR) * self.least)))
        first = next((index for index, (_, is_met) in enumerate(marks) if is_met), None)
        if first is None:
            return [f"over {len(marks):,}", f"over {self.calls:,}"]
        return [f"{first + 1:,}", f"{marks[first][0]:,}"]


def rows(data: Regression) -> Iterator[list[str]]:
    zero, step = np.zeros(data.A.shape[1]), 4 / np.linalg.norm(data.A, 2) ** 2

    def peer(callback: Callable | None) -> None:
        ProximalGradient(
            data.whole(), data.penalty, zero, tau=step, niter=MOST_PEER_ITERATIONS, acceleration="fista",
            callback=callback,
        )  # fmt: skip

    yield ["ProximalGradient, FISTA, step 1/L", *data.measure(peer), "", ""]
    behind = pdba.Problem(data.penalty, pdba.Smooth(data.gradient, data.value), data.A)
    inside = pdba.Problem(data.whole(), data.penalty)
    for name, problem, metric in [
        ("prox.Logistic behind A", data.stock, "auto"),
        *(("Smooth behind A", behind, metric) for metric in ("auto", "diagonal", "factorised")),
        *(("Smooth with A inside", inside, metric) for metric in ("auto", "factorised")),
    ]:

        def solve(callback: Callable | None, problem: pdba.Problem = problem, metric: str = metric) -> None:
            pdba.solve(problem, zero, tol=ERROR, niter=MOST_ITERATIONS, metric=metric, callback=callback)

        cells, began = data.measure(solve), time.process_time()
        data.calls = 0
        solve(None)
        yield [f"{name}, {metric}", *cells, f"{data.calls:,}", f"{time.process_time() - began:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.smooth", description=__doc__)
    parser.add_argument("--conditions", nargs="+", type=float, default=[1, 10, 100])
    given = parser.parse_args()
    warnings.simplefilter("ignore", pdba.ConvergenceWarning)
    print(hardware())
    table(
        "Condition", "Solver", f"Iterations to {ERROR:g}", "Gradients to there", "Gradients in all", "Seconds"
    )
    for condition in given.conditions:
        for cells in rows(Regression(condition)):
            row(f"{condition:g}", *cells)


if __name__ == "__main__":
    main()
