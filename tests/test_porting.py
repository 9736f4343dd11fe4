"""The rules in the tables of docs/porting.md. The code on that page runs in test_docs.py."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from pylops.optimization.sparsity import fista, ista, splitbregman
from pyproximal.optimization.primal import ADMM, ADMML2, LinearizedADMM, ProximalGradient

import pdba_ops as pdba

rng = np.random.default_rng(0)
A, Y, ZERO = pylops.MatrixMult(rng.normal(size=(30, 8)) / 6), rng.normal(size=30), np.zeros(8)
D, EYE = pylops.FirstDerivative(8, kind="forward"), pylops.Identity(8)


def distance(x, *problem):
    return np.abs(pdba.solve(pdba.Problem(*problem), ZERO, tol=1e-9).x - x).max()


@pytest.mark.parametrize("solver", [fista, ista])
def test_eps_is_twice_the_weight(solver):
    x = solver(A, Y, eps=0.6, niter=400, tol=0)[0]
    assert distance(x, pp.L1(0.3), pp.L2(b=Y), A) < 1e-6 < 0.1 < distance(x, pp.L1(0.6), pp.L2(b=Y), A)


def test_split_bregman_squares_its_weights_on_1_norms_and_not_those_on_2_norms():
    smooth = dict(RegsL2=[EYE], epsRL2s=[0.5], dataregsL2=[np.ones(8)])
    x = splitbregman(A, Y, [D], mu=2.0, epsRL1s=[0.6], niter_outer=200, niter_inner=1, **smooth)[0]
    right, naive = (
        distance(x, None, [pp.L2(b=Y, sigma=2.0), pp.L1(weight), pp.L2(b=np.ones(8), sigma=0.5)], [A, D, EYE])
        for weight in (0.36, 0.6)
    )
    assert right < 1e-4 and naive > 0.03


def test_the_admm_family():
    misfit, norm = pp.L2(Op=A, b=Y), pp.L1(0.3)
    assert distance(ADMM(misfit, norm, ZERO, 1.0, niter=200)[1], norm, misfit) < 1e-6
    assert distance(LinearizedADMM(misfit, norm, D, ZERO, 1.0, 0.24, niter=500)[0], misfit, norm, D) < 1e-6
    x = ADMML2(norm, A, Y, D, ZERO, 1.0, niter=200)[0]
    assert distance(x, None, [pp.L2(b=Y), norm], [A, D]) < 1e-4


def test_proximal_gradient():
    misfit = pp.L2(Op=A, b=Y)
    x = ProximalGradient(misfit, pp.L1(), ZERO, epsg=0.3, tau=0.4, niter=400)
    assert distance(x, 0.3 * pp.L1(), misfit) < 1e-6
    assert distance(x, 0.3 * pp.L1(), pdba.Smooth(misfit.grad, misfit)) < 1e-6
