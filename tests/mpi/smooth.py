"""Functions known by their gradient, on several ranks."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from pylops_mpi.proximal import MPIL2

import pdba_ops as pdba
from pdba_ops import Smooth

from .tools import DIMS, RANK, N, agree, broadcast, gradient, random, scatter


def log_cosh(separable=True):
    term = Smooth(np.tanh, lambda z: np.sum(np.logaddexp(z, -z)))
    term.separable = separable
    return term


def check_a_separable_loss_as_f_and_as_g():
    b, L = random(N, 1), pylops.Gradient(DIMS, kind="forward")
    for backend in ("numpy", "compiled"):
        agree(
            pdba.Problem(log_cosh().precomposition(2.0, b), 0.5 * log_cosh(), gradient()),
            pdba.Problem(log_cosh().precomposition(2.0, b), 0.5 * log_cosh(), L),
            backend=backend,
        )


def check_a_coupled_loss_on_a_broadcast_vector():
    A, b = random(60, 2).reshape(12, 5), random(12, 3)
    loss = Smooth(lambda x: A.T @ np.tanh(A @ x - b), lambda x: np.sum(np.logaddexp(A @ x - b, b - A @ x)))
    problem = pdba.Problem(loss, pp.L1(0.1))
    agree(problem, problem, broadcast(np.zeros(5)))


def check_a_loss_on_a_scattered_vector_must_say_that_it_is_separable():
    with pytest.raises(TypeError, match="g: Smooth is not known to act entry by entry.*separable = True"):
        pdba.solve(pdba.Problem(MPIL2(b=scatter(random(N, 1))), log_cosh(False), gradient()))


def check_a_wrong_gradient_on_one_rank_fails_on_all():
    wrong = Smooth(lambda z: -z if RANK == 1 else z)
    wrong.separable = True
    with pytest.raises(ValueError, match="not monotone"):
        pdba.solve(pdba.Problem(MPIL2(b=scatter(random(N, 1))), wrong, gradient()))
