"""The progress bar and explain."""

import contextlib
import io
from unittest import mock

import numpy as np
import pyproximal

import pdba_ops as pdba
from pdba_ops.solvers import outlook

from .tools import LAST, RANK, SIZE, N, denoising, gradient, random, same_everywhere, scatter, whole


def check_a_bar_that_one_rank_asks_for_changes_nothing():
    problem = denoising()[0]
    plain = pdba.solve(problem, tol=1e-6)
    # The ranks' clocks disagree about when to look.
    pace = mock.patch.multiple(outlook, _INTERVAL=10.0 * RANK, _BUDGET=1e9)
    with pace, contextlib.redirect_stderr(io.StringIO()) as shown:
        result = pdba.solve(problem, tol=1e-6, show=LAST)
    assert ("objective error" in shown.getvalue()) == (RANK == 0)
    assert np.array_equal(whole(result.x), whole(plain.x)) and result.n_matvec == plain.n_matvec


def check_explain_describes_the_whole_problem_on_every_rank():
    for problem in (denoising()[0], pdba.Problem(pyproximal.L1(), pyproximal.Huber(1.0), gradient())):
        found = pdba.explain(problem, scatter(random(N)))
        same_everywhere(str(found))
        assert found.summary.startswith(f"{N} primal and {2 * N} dual entries in float64, on {SIZE} MPI rank")
        assert [(row.size, row.kernel) for row in found.terms] == [(str(N), True), (str(2 * N), True)]
        assert (found.metric, found.later_metrics) == ("diagonal", [])
        assert found.operators[0][:3] == ("L", "MPIGradient", f"{2 * N}x{N}")
    assert [row.became for row in found.terms] == ["1-norm", "Huber loss"]
