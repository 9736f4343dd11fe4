"""The bar runs on a clock that ticks at each reading, so that no test depends on the machine's speed."""

import itertools
import math
import re
from types import SimpleNamespace

import numpy as np
import pylops
import pyproximal as pp
import pytest

import pdba_ops as pdba
from pdba_ops.solvers import outlook

rng = np.random.default_rng(0)
A, B = rng.normal(size=(40, 80)), rng.normal(size=40)
G = pylops.Gradient((12, 12), kind="forward")
LASSO = pdba.Problem(pp.L1(0.3), pp.L2(b=B), A)
TV = pdba.Problem(pp.L2(b=rng.random(144)), pp.L21(2, 0.3), G)


class Forgetful:
    """A prox whose last bits depend on how often it has been called."""

    calls = 0

    def prox(self, x, tau):
        self.calls += 1
        return np.maximum(x, 0) * (1 + 1e-15 * (self.calls % 3))


@pytest.fixture
def estimates(monkeypatch):
    """Estimate at every look, and list the iterations at which that happened."""
    ticks, seen, estimate = itertools.count(), [], outlook.objective_error
    monkeypatch.setattr(outlook, "time", SimpleNamespace(perf_counter=lambda: float(next(ticks))))
    monkeypatch.setattr(outlook, "_BUDGET", 1e9)
    monkeypatch.setattr(outlook, "objective_error", lambda run: seen.append(run.n) or estimate(run))
    return seen


def last_line(capsys):
    return capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize(
    "make_solver",
    [
        lambda: pdba.ProjectiveSplitting(LASSO, metric="diagonal"),
        lambda: pdba.ProjectiveSplitting(LASSO, metric="factorised"),
        lambda: pdba.ProjectiveSplitting(TV, metric="transform"),
        lambda: pdba.ProjectiveSplitting(TV, backend="compiled"),
        lambda: pdba.ProjectiveSplitting(LASSO, nearest=True),
        lambda: pdba.ProjectiveSplitting(
            pdba.Problem(Forgetful(), pp.L2(b=B), pylops.aslinearoperator(A[:, :20]))
        ),
        lambda: pdba.PDBA(TV),
    ],
)
@pytest.mark.filterwarnings("ignore::pdba_ops.ConvergenceWarning")
def test_showing_changes_no_bit_and_no_count(make_solver, estimates):
    plain, shown = (make_solver().solve(tol=1e-9, niter=80, show=show) for show in (False, True))
    assert len(estimates) >= 3
    for name in ("x", "y", "status", "niter", "n_matvec", "n_rmatvec", "objective", "gap"):
        assert np.array_equal(getattr(plain, name), getattr(shown, name)), name
    assert np.array_equal(plain.history.dual_residual, shown.history.dual_residual)


def test_a_converged_run_ends_at_100_percent_with_the_error_of_its_result(capsys):
    result = pdba.solve(LASSO, show=True)
    line = last_line(capsys)
    assert line.startswith("100%") and f"{result.niter} it" in line and "<00:00 to tol]" in line
    assert f"objective error {result.gap / result.objective:.0e}" in line


def test_the_forecast_is_to_tol_whatever_niter_is(estimates):
    needed, forecasts = pdba.solve(TV, tol=1e-5, metric="diagonal").niter, []
    for niter in (needed, 10**9):
        solver = pdba.ProjectiveSplitting(TV, metric="diagonal")
        solver.setup(tol=1e-5)
        ahead = outlook.Outlook(solver._run, niter)
        while solver.iiter < needed // 2:
            solver.step()
            ahead.look()
        forecasts.append(ahead.remaining)
    assert forecasts[0] == forecasts[1] and needed / 6 < forecasts[0] < 1.5 * needed


def test_the_bar_says_when_tol_is_out_of_reach_or_not_wanted(capsys, estimates):
    with pytest.warns(pdba.ConvergenceWarning):
        pdba.PDBA(TV).solve(tol=1e-9, niter=40, show=True)
    assert "to tol, past niter]" in last_line(capsys)
    pdba.solve(TV, tol=0, niter=30, show=True)
    assert re.match(r"100%.* 30 it .*<00:00 to niter\] objective error", last_line(capsys))
    pdba.solve(TV, tol=0, niter=0, show=True)
    assert "0 it" in last_line(capsys)


def test_constraints_alone_show_no_objective(capsys, estimates):
    assert pdba.solve(
        pdba.Problem(pp.Box(0, 1), pdba.prox.Equals(A @ np.full(80, 0.3)), A), show=True
    ).converged
    assert "objective" not in last_line(capsys)


def test_estimates_keep_to_their_share_of_the_time(monkeypatch):
    solver, spent = pdba.ProjectiveSplitting(TV, metric="diagonal"), []
    monkeypatch.setattr(
        outlook, "time", SimpleNamespace(perf_counter=lambda: 0.01 * (solver.iiter + sum(spent)))
    )
    monkeypatch.setattr(outlook, "objective_error", lambda run: spent.append(5))
    solver.solve(tol=0, niter=2000, show=True)
    assert 0.01 < sum(spent) / 2000 <= 0.025


@pytest.mark.parametrize("error_at", [lambda n: 0.9**n, lambda n: n**-2.0], ids=["linear", "power"])
def test_both_kinds_of_rate_are_extrapolated_within_a_factor_of_two(error_at):
    assert 50 < outlook.iterations_to(error_at(200), (50, error_at(50)), (100, error_at(100))) < 200
    assert outlook.iterations_to(1e-4, (50, 0.1), (100, 0.1)) == math.inf
