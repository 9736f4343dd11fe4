"""Balanced PDBA on several ranks."""

import numpy as np
import pylops
import pylops_mpi as mpi

import pdba_ops as pdba

from .tools import broadcast, denoising, my_rows, random, same_everywhere, scatter, whole


def own_c2_and_last_cut(past):
    return [pdba.HalfSpace.between(past.x0, past.previous), *past.remembered[:1]]


def check_it_finds_the_nearest_minimiser():
    A, b, x0 = random((6, 3), 1) @ random((3, 9), 2), random(6, 3), random(9, 4)
    answer = x0 + np.linalg.lstsq(A, b - A @ x0)[0]
    problem = pdba.Problem(
        None, mpi.proximal.MPIL2(b=scatter(b)), mpi.MPIVStack([pylops.MatrixMult(my_rows(A))])
    )
    for memory in ("C1", own_c2_and_last_cut):
        result = pdba.PDBA(problem, memory, balance=True).solve(broadcast(x0), tol=1e-3)
        assert result.converged
        assert np.linalg.norm(whole(result.x) - answer) < 3e-3 * np.linalg.norm(x0 - answer)
        same_everywhere((result.niter, result.history.distance.tolist()))


def check_a_run_resumes_during_and_after_the_choosing(folder):
    def solver():
        return pdba.PDBA(denoising()[0], balance=True, backend="compiled")

    x0 = scatter(random((7, 5)))
    expected = solver().solve(x0, tol=0, niter=400)
    answer = pdba.solve(denoising()[1], tol=1e-8).x.ravel()
    assert np.linalg.norm(whole(expected.x) - answer) < 1e-2 * np.linalg.norm(whole(x0) - answer)
    for done in (17, 210):
        solver().solve(x0, tol=0, niter=done, checkpoint=folder / "balanced")
        resumed = solver()
        resumed.load(folder / "balanced")
        assert np.array_equal(resumed.run(400 - done).x.local_array, expected.x.local_array)
