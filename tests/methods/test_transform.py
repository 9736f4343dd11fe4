"""Whole solves in the transform metric, and the choice of it."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker

import pdba_ops as pdba
from pdba_ops.methods import transform

SIDE = 12
SHAPE, SIZE = (SIDE, SIDE), SIDE**2


def picture(side):
    rows, columns = np.indices((side, side)) / side
    return (0.2 + 0.6 * (np.hypot(rows - 0.4, columns - 0.5) < 0.3) + 0.2 * rows).ravel()


def blur(side, width=1.0, dtype=float):
    bell = np.exp(-0.5 * (np.arange(-4, 5) / width) ** 2)
    kernel = (np.outer(bell, bell) / bell.sum() ** 2).astype(dtype)
    return pylops.signalprocessing.Convolve2D((side, side), kernel, (4, 4), dtype=dtype)


def gradient(side, dtype=float):
    return pylops.Gradient((side, side), kind="forward", dtype=dtype)


def hole(side):
    known = np.ones((side, side), bool)
    known[side // 4 : -side // 4, side // 4 : -side // 4] = False
    return pylops.Restriction(side**2, np.flatnonzero(known))


def observed(operator, side, noise=0.01):
    return operator @ picture(side) + noise * np.random.default_rng(0).standard_normal(operator.shape[0])


def inversion(operator, side=SIDE, weight=0.005, unit=1.0, dtype=float):
    seen = (unit * observed(operator, side)).astype(dtype)
    terms = [pp.L2(b=seen), pp.L21(2, weight * unit)]
    return pdba.Problem(pp.Box(0.0, 0.9 * unit), terms, [operator, gradient(side, dtype)])


def variation(x):
    differences = scipy.sparse.csr_array(gradient(SIDE).todense()) @ x
    return cp.sum(cp.norm(cp.reshape(differences, (2, SIZE), order="C"), axis=0))


def assert_solves(result, variables, objective, constraints=(), unit=1.0, error=3e-4):
    assert result.status is pdba.Status.CONVERGED and result.metric == "transform"
    least = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    for variable, x in zip(variables, result.x if len(variables) > 1 else [result.x], strict=True):
        variable.value = x.ravel() / unit
    assert objective.value == pytest.approx(least, rel=error)
    assert all(np.max(each.violation()) < error for each in constraints)


def assert_inverts(result, operator, **options):
    x = cp.Variable(SIZE)
    misfit = cp.sum_squares(operator.todense() @ x - observed(operator, SIDE)) / 2
    assert_solves(result, [x], misfit + 0.005 * variation(x), [x >= 0, x <= 0.9], **options)


def uneven_rows():
    return pylops.Diagonal(np.logspace(-2, 1, SIZE)) @ blur(SIDE)


def uneven_columns():
    return pylops.MatrixMult(np.random.default_rng(1).standard_normal((60, SIZE)) * np.logspace(-3, 0, SIZE))


OPERATORS = {
    "blur": lambda: blur(SIDE),
    "periodic": lambda: pylops.Roll(SHAPE, axis=1, shift=5) + pylops.Identity(SHAPE),
    "user-defined": lambda: pylops.FunctionOperator(blur(SIDE).matvec, blur(SIDE).rmatvec, SIZE, SIZE),
    "hole": lambda: hole(SIDE),
    "decimated": lambda: (
        pylops.Restriction(SIZE, np.arange(SIZE).reshape(SHAPE)[::2, ::2].ravel()) @ blur(SIDE)
    ),
    "uneven rows": uneven_rows,
    "uneven columns": uneven_columns,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_it_solves_behind_any_operator(name):
    operator = OPERATORS[name]()
    result = pdba.solve(inversion(operator), metric="transform")
    assert_inverts(result, operator)
    assert result.x.min() >= 0 and result.x.max() <= 0.9


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_beyond_single_precision(unit):
    assert_inverts(pdba.solve(inversion(blur(SIDE), unit=unit), metric="transform"), blur(SIDE), unit=unit)


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_single_precision(backend):
    problem = inversion(blur(SIDE, dtype="float32"), dtype="float32")
    result = pdba.solve(problem, metric="transform", backend=backend)
    assert result.x.dtype == np.float32
    assert_inverts(result, blur(SIDE))


def test_transforms_in_single_precision_do_not_limit_the_accuracy():
    operator, differences = blur(SIDE), gradient(SIDE)
    seen, dense = observed(operator, SIDE), np.vstack([operator.todense(), 0.1 * differences.todense()])
    problem = pdba.Problem(None, [pp.L2(b=seen), pp.L2(sigma=0.01)], [operator, differences])
    result = pdba.solve(problem, metric="transform", tol=1e-12)
    assert result.status is pdba.Status.CONVERGED
    np.testing.assert_allclose(result.x, np.linalg.lstsq(dense, np.pad(seen, (0, 2 * SIZE)))[0], atol=1e-10)


def test_complex_unknowns_behind_sampled_frequencies():
    kept = np.flatnonzero(np.random.default_rng(0).random(SIZE) < 0.5)
    operator = pylops.Restriction(SIZE, kept, dtype=complex) @ pylops.signalprocessing.FFT2D(
        SHAPE, norm="ortho"
    )
    seen, differences = operator @ (picture(SIDE) * np.exp(1j)), gradient(SIDE, complex)
    problem = pdba.Problem(pp.L2(sigma=0.01), [pp.L2(b=seen), pp.L1(0.01)], [operator, differences])
    x = cp.Variable(SIZE, complex=True)
    objective = cp.sum_squares(operator.todense() @ x - seen) / 2 + 0.005 * cp.sum_squares(x)
    objective += 0.01 * cp.norm1(differences.todense() @ x)
    assert_solves(pdba.solve(problem, metric="transform"), [x], objective)


def test_unknowns_that_share_a_term():
    operator = blur(SIDE)
    seen = observed(operator, SIDE) + operator @ (np.arange(SIZE) % 37 == 0).astype(float)
    grid = [[operator, operator], [gradient(SIDE), None]]
    problem = pdba.Problem([None, pp.L1(0.01)], [pp.L2(b=seen), pp.L21(2, 0.005)], grid)
    smooth, spikes = cp.Variable(SIZE), cp.Variable(SIZE)
    objective = cp.sum_squares(operator.todense() @ (smooth + spikes) - seen) / 2
    objective += 0.005 * variation(smooth) + 0.01 * cp.norm1(spikes)
    assert_solves(pdba.solve(problem, metric="transform"), [smooth, spikes], objective)


def test_a_quadratic_with_a_matrix_is_part_of_the_metric():
    dense = blur(SIDE).todense()
    hessian, slope = dense.T @ dense + 0.01 * np.eye(SIZE), -dense.T @ observed(blur(SIDE), SIDE)
    problem = pdba.Problem(pp.Quadratic(pylops.MatrixMult(hessian), slope), pp.L21(2, 0.1), gradient(SIDE))
    x = cp.Variable(SIZE)
    objective = cp.quad_form(x, hessian) / 2 + slope @ x + 0.1 * variation(x)
    assert_solves(pdba.solve(problem, metric="transform"), [x], objective)


@pytest.mark.parametrize("size", [1, 3, 30])
def test_an_unknown_without_operators(size):
    data = np.linspace(-2, 3, size)
    result = pdba.solve(pdba.Problem(pp.L2(b=data)), metric="transform", tol=1e-8)
    assert result.status is pdba.Status.CONVERGED
    np.testing.assert_allclose(result.x, data, atol=1e-6)


def inpainting(side):
    mask = hole(side)
    return pdba.Problem(None, [pdba.prox.Equals(mask @ picture(side)), pp.L21(2)], [mask, gradient(side)])


def test_the_step_of_a_mask_does_not_run_away():
    solver = pdba.ProjectiveSplitting(inpainting(SIDE), metric="transform")
    x = cp.Variable(SIZE)
    known = hole(SIDE).iava
    assert_solves(solver.solve(), [x], variation(x), [x[known] == picture(SIDE)[known]])
    mask, differences = solver._run.method.preconditioned.metric.steps[1:]
    assert mask < 100 * differences


def test_the_cut_corrects_spectra_that_are_far_too_small(monkeypatch):
    def understated(*arguments, probe=transform.probe):
        spectra = probe(*arguments)
        for each in spectra.spectra[0]:
            each.diagonal[:] *= 1e-3
            each.leak[:] = 0
        return spectra

    monkeypatch.setattr(transform, "probe", understated)
    assert_inverts(pdba.solve(inversion(blur(SIDE)), metric="transform"), blur(SIDE))


def test_the_nearest_minimiser_probes_once(monkeypatch):
    calls = []
    monkeypatch.setattr(
        transform, "probe", lambda *each, probe=transform.probe: calls.append(1) or probe(*each)
    )
    operator, start = OPERATORS["decimated"](), np.random.default_rng(0).random(SIZE)
    seen = operator @ picture(SIDE)
    result = pdba.solve(
        pdba.Problem(None, pp.L2(b=seen), operator), x0=start, nearest=True, metric="transform"
    )
    assert result.status is pdba.Status.CONVERGED and len(calls) == 1
    nearest = start + np.linalg.pinv(operator.todense()) @ (seen - operator @ start)
    np.testing.assert_allclose(result.x, nearest, atol=1e-5)


@pytest.mark.parametrize("done", [0, 23])
@pytest.mark.parametrize("name", ["blur", "periodic", "uneven columns"])
def test_copies_and_checkpoints_go_on_with_the_same_bits(name, done, tmp_path):
    solver, loaded = (
        pdba.ProjectiveSplitting(inversion(OPERATORS[name]()), metric="transform") for _ in range(2)
    )
    solver.solve(tol=0, niter=done)
    solver.save(tmp_path / "run.npz")
    loaded.load(tmp_path / "run.npz")
    others = [loaded, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))]
    expected = solver.run(30)
    for other in others:
        result = other.run(30)
        np.testing.assert_array_equal(result.x, expected.x)
        assert other._run.form.products() == solver._run.form.products()


def test_a_start_from_a_result_keeps_the_steps():
    first = pdba.solve(inversion(blur(SIDE)), metric="transform")
    assert pdba.solve(inversion(blur(SIDE)), start=first, metric="transform").niter <= 10


def test_it_is_chosen_for_seismic_inversion_and_saves_iterations():
    side = 128
    operator = PoststackLinearModelling(ricker(0.004 * np.arange(21), f0=20)[0], side, side, kind="forward")
    terms = [pp.L2(b=observed(operator, side)), pp.L21(2, 0.01)]
    problem = pdba.Problem(pp.L2(b=np.full(side**2, 0.5), sigma=1e-3), terms, [operator, gradient(side)])
    result = pdba.solve(problem)
    assert result.status is pdba.Status.CONVERGED and result.metric == "transform"
    with pytest.warns(pdba.ConvergenceWarning):
        pdba.solve(problem, metric="diagonal", niter=3 * result.niter)


@pytest.mark.parametrize("name", ["inpainting", "denoising", "small"])
def test_it_is_not_tried_for_stencils_masks_or_small_grids(name):
    problem = {
        "inpainting": inpainting(256),
        "denoising": pdba.Problem(pp.L2(b=picture(256)), pp.L21(2), gradient(256)),
        "small": inversion(blur(32), 32),
    }[name]
    solver = pdba.ProjectiveSplitting(problem, backend="numpy")
    solver.setup()
    assert not transform.pays(solver._run.form, solver._run.method.backend.cost, 1e6)
