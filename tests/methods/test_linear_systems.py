"""Each way to factorise, against a dense transcription."""

import copy

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse

from pdba_ops.methods import linear_systems
from tests.model.forms import form_of

RNG = np.random.default_rng(0)


def sparse(rows, columns, density):
    return scipy.sparse.random_array((rows, columns), density=density, rng=RNG, format="csr")


BANDED = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(600, 600), format="csr")
# The way that it should take, the matrices, and the Hessian of f.
CASES = {
    "tall": ("_Dense", [RNG.normal(size=(50, 8))], None),
    "wide": ("_Dense", [RNG.normal(size=(40, 600)), scipy.sparse.eye_array(600, format="csr")], None),
    "rank-deficient": ("_Dense", [RNG.normal(size=(30, 3)) @ RNG.normal(size=(3, 9))], None),
    "dense and sparse": ("_Dense", [RNG.normal(size=(300, 100)), sparse(200, 100, 0.03)], None),
    "dense Hessian": ("_Dense", [RNG.normal(size=(5, 9))], np.cov(RNG.normal(size=(9, 20)))),
    "sparse": ("_Sparse", [sparse(500, 600, 0.003), BANDED], None),
    "long rows": ("_Sparse", [scipy.sparse.vstack([BANDED, np.ones((1, 600))]).tocsr()], None),
    "dense rows": ("_Sparse", [BANDED, RNG.normal(size=(2, 600))], None),
    "sparse Hessian": ("_Sparse", [sparse(100, 600, 0.003)], BANDED),
}


def transcription(matrices, hessian, weights):
    L = np.vstack([each.toarray() if scipy.sparse.issparse(each) else each for each in matrices])
    count = L.shape[1]
    return (0 if hessian is None else hessian) + np.diag(weights[:count]) + L.T @ (weights[count:, None] * L)


def system_for(matrices, hessian=None):
    f = None if hessian is None else pp.Quadratic(pylops.MatrixMult(hessian))
    form = form_of(f, [pp.L1()] * len(matrices), matrices)
    return linear_systems.system_of(form), form


@pytest.mark.parametrize("name", CASES)
def test_a_solve_inverts_the_matrix_however_often_it_is_factorised(name):
    way, matrices, hessian = CASES[name]
    system, form = system_for(matrices, hessian)
    assert type(system).__name__ == way
    rng, kept = np.random.default_rng(1), []
    for number in range(4):
        weights, s = rng.uniform(0.1, 3, form.length), rng.normal(size=form.primal_length)
        solve, added = (copy.deepcopy(system) if number == 3 else system).factorise(weights, 1e-6)
        matrix = np.asarray(transcription(matrices, hessian, weights))
        np.testing.assert_allclose(added, 1e-6 * np.diag(matrix))
        kept = [*kept[-1:], (solve, s, np.linalg.solve(matrix + np.diag(added), s))]
        for each, right, expected in kept:  # a new factorisation leaves the last one alone
            np.testing.assert_allclose(each(right), expected, rtol=1e-7, atol=1e-9)


def test_a_singular_matrix_is_regularised():
    _, matrices, _ = CASES["rank-deficient"]
    system, form = system_for(matrices)
    weights = np.r_[np.zeros(9), np.ones(30)]
    matrix = transcription(matrices, None, weights)
    s = matrix @ np.arange(9.0)
    np.testing.assert_allclose(matrix @ system.factorise(weights, 1e-20)[0](s), s, rtol=1e-8)


def test_unknowns_that_are_held_still_cost_little_accuracy():
    matrix = RNG.normal(size=(60, 500))
    system, form = system_for([matrix])
    weights = np.r_[np.full(20, 1e-3), np.full(480, 1e7), np.ones(60)]
    solve, _ = system.factorise(weights, 1e-12)
    product = np.array([solve(column) for column in transcription([matrix], None, weights)])
    assert 1e-6 < np.abs(np.linalg.eigvals(product) - 1).max() < 0.1


def test_a_factor_that_would_not_fit_is_not_planned(monkeypatch):
    form = form_of(None, pp.L1(), pylops.Laplacian((60, 60)))
    assert linear_systems.system_of(form).entries > 100_000
    monkeypatch.setattr(linear_systems, "MOST_ENTRIES", 100_000)
    assert linear_systems.system_of(form) is None
