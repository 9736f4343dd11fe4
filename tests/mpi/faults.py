"""Whatever goes wrong on one rank ends all of them alike."""

import os
import signal
import warnings
from contextlib import contextmanager

import numpy as np
import pylops
import pylops_mpi as mpi
import pyproximal as pp
import pytest
from pylops_mpi.proximal import MPIL2, MPIL21, MPIProxOperator

import pdba_ops as pdba

from .tools import HELD, LAST, RANK, SIZE, N, close, denoising, gradient, random, same_everywhere, scatter

BACKENDS = "numpy", "compiled"


@contextmanager
def all_raise(kind, words):
    with pytest.raises(kind, match=words) as caught:
        yield
    same_everywhere((type(caught.value).__name__, str(caught.value)))


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=pdba.ConvergenceWarning):
        result = call(*arguments, **options)
    same_everywhere((result.status, result.message, result.niter))
    return result


class Trap:
    """Passes values through, but on the last rank hands them to ``action`` while that is set."""

    action = None

    def __call__(self, values):
        return self.action(values) if LAST and self.action else values


def explode(values):
    raise ZeroDivisionError("on purpose")


def trapped_problem(where, trap):
    class L1(pp.L1):
        def prox(self, x, tau):
            return trap(super().prox(x, tau))

    products = [trap if where == name else np.copy for name in ("matvec", "rmatvec")]
    rows = mpi.MPIBlockDiag([pylops.FunctionOperator(*products, HELD, HELD)])
    f, g = (L1(0.1) if where == name and LAST else pp.L1(0.1) for name in "fg")
    return pdba.Problem(f, [pp.L2(b=random(N)), g], [rows, gradient()])


def check_an_exception_or_a_nan_in_mid_run():
    expected = pdba.solve(trapped_problem(None, None), tol=1e-6)
    for where in ("f", "g", "matvec", "rmatvec"):
        for method, backend in ((pdba.ProjectiveSplitting, "compiled"), (pdba.PDBA, "numpy")):
            trap = Trap()
            solver = method(trapped_problem(where, trap), backend=backend)
            good = solver.solve(tol=0, niter=4)
            trap.action = explode
            with all_raise(
                ZeroDivisionError, f"(?s)on purpose.*rank {SIZE - 1}" if SIZE > 1 else "on purpose"
            ):
                solver.run(5)
            with all_raise(ZeroDivisionError, "on purpose"):
                solver.step()
            trap.action = lambda values: values * np.nan
            result = quietly(solver.run, 5)
            assert result.status is pdba.Status.NOT_FINITE and result.niter == 4
            assert np.array_equal(result.x.local_array, good.x.local_array)
            trap.action = None
            if method is pdba.ProjectiveSplitting:
                close(solver.run(tol=1e-6).x, expected.x.asarray(), 1e-4)


def check_a_fault_from_the_start():
    for where, error in (("g", ZeroDivisionError), ("rmatvec", TypeError)):
        trap = Trap()
        trap.action = explode
        with all_raise(error, "on purpose"):
            pdba.solve(trapped_problem(where, trap))


def check_a_probe_that_fails_on_one_rank_is_passed_over():
    class Touchy(pp.L1):
        def prox(self, x, tau):
            if LAST and not 1e-15 < tau < 1e15:
                raise ValueError("an extreme step")
            return super().prox(x, tau)

    steps = mpi.MPIFirstDerivative(9, kind="forward")
    problem = pdba.Problem(pp.Box(0, 1), [pp.Box(np.r_[np.ones(8), 0], 2), Touchy()], [steps, steps])
    assert quietly(pdba.solve, problem, niter=300).status is pdba.Status.INFEASIBLE


def check_an_error_that_cannot_be_pickled():
    class Local(KeyError):
        pass

    def callback(x):
        if LAST:
            raise Local("lost")

    for backend in BACKENDS:
        with pytest.raises(KeyError, match="lost"):
            pdba.solve(denoising()[0], scatter(np.zeros(N)), callback=callback, backend=backend)


def check_wishes_to_stop_on_one_rank():
    problem = denoising()[0]
    interrupt = lambda x: os.kill(os.getpid(), signal.SIGINT)  # noqa: E731
    for options, status in (
        ({"callback": lambda x: True}, pdba.Status.STOPPED),
        ({"callback": interrupt}, pdba.Status.INTERRUPTED),
        ({"time_limit": 0}, pdba.Status.TIME_LIMIT),
    ):
        solver = pdba.ProjectiveSplitting(problem)
        result = quietly(solver.solve, **options if LAST else {})
        assert result.status is status and result.niter <= 2
        assert solver.run().converged


def check_bad_input_on_one_rank():
    problem, x0 = denoising()[0], scatter(np.zeros(N))
    x0[:1] = np.nan if LAST else 0
    with all_raise(ValueError, "x0 holds NaN"):
        pdba.solve(problem, x0)
    with all_raise(ValueError, "f: b of L2 .*holds NaN"):
        pdba.solve(pdba.Problem(MPIL2(b=x0), MPIL21(2), gradient()))
    with all_raise(ValueError, "g: sigma of L1 must not be negative"):
        pdba.solve(pdba.Problem(None, MPIProxOperator(pp.L1(-1.0 if LAST else 1.0)), gradient()))
    with all_raise(ValueError, "f: the lower bound of Box has (35|99) entries on rank 0"):
        pdba.solve(pdba.Problem(pp.Box(np.zeros(99 if LAST else N)), MPIL21(2), gradient()))
    with all_raise(TypeError, "g is a str"):
        pdba.Problem(None, "L1" if LAST else pp.L1(), gradient())
    with all_raise(ValueError, "tol is -1"):
        pdba.solve(problem, tol=-1 if LAST else 1e-3)
    with all_raise(ValueError, r"gamma\(3\)"):
        pdba.PDBA(problem, gamma=lambda n: -1 if LAST and n == 3 else 1).solve()
    wrong = pylops.FunctionOperator(np.copy, lambda y: y * (1 + LAST), HELD, HELD)
    with all_raise(ValueError, "L fails the dot test"):
        pdba.solve(pdba.Problem(None, pp.L1(), mpi.MPIBlockDiag([wrong])))


def check_ranks_that_disagree():
    if SIZE == 1:
        return
    problem = denoising()[0]
    with all_raise(ValueError, "niter differs"):
        pdba.solve(problem, niter=10 + RANK)
    with all_raise(ValueError, "disagree on a step"):
        pdba.PDBA(problem, gamma=1 + RANK).solve()

    def rule(past):
        return [pdba.HalfSpace(past.cut.normal, past.cut.offset - 0.1 - RANK)]

    with all_raise(ValueError, "half-space"):
        pdba.PDBA(problem, rule).solve()
    copies = mpi.DistributedArray(N, partition=mpi.Partition.BROADCAST, local_array=np.full(N, RANK))
    with all_raise(ValueError, "x0, which is broadcast, differs"):
        pdba.solve(problem, copies)
    solver = pdba.ProjectiveSplitting(problem)
    solver.setup()
    with all_raise(RuntimeError, "out of step"):
        solver.step() if LAST else solver.run(3)


def check_refusals_by_name():
    class Own:
        def prox(self, x, tau):
            return x

    for term in (pp.Euclidean(), pp.TV((7, 5)), pdba.prox.MaxNorm(), Own(), 2.0 * pp.Euclidean()):
        with all_raise(TypeError, r"g\[1\]: (Euclidean|TV|MaxNorm|Own) is not known to act entry by entry"):
            pdba.solve(pdba.Problem(None, [pp.L1(), term], [gradient(), pylops.Identity(N)]))
    with all_raise(ValueError, "g: L0"):
        pdba.solve(pdba.Problem(None, MPIProxOperator(pp.L0()), gradient()))
    with all_raise(ValueError, r"f: L21\(ndim=5\) needs a stack"):
        pdba.solve(pdba.Problem(pp.L21(5), pp.L1(), gradient()))
    with all_raise(TypeError, r"L\[1\] is a serial operator"):
        pdba.solve(pdba.Problem(None, [pp.L1(), pp.L1()], [gradient(), np.eye(N)]))
    with all_raise(ValueError, "x0 has 34 entries, but L takes 35"):
        pdba.solve(denoising()[0], scatter(np.zeros(34)))
    with all_raise(ValueError, "split along axis 1"):
        pdba.solve(denoising()[0], mpi.DistributedArray.to_dist(np.zeros((7, 5)), axis=1))
