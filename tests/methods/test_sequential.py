"""The sequential step, interpreted and compiled."""

import copy

import numpy as np
import pyproximal as pp
import pytest

from pdba_ops.backends.sums import STEP
from pdba_ops.errors import NotFiniteError
from pdba_ops.methods.paper import paper_cut
from pdba_ops.methods.sequential import SequentialCut
from tests.backends.tools import NAMES, assert_close, entry_steps, form_of, keep, started
from tests.support.problems import draw, gradient

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 20)) / 4, RNG.normal(size=12)


def lasso():
    return form_of(pp.L1(0.1), pp.L2(b=B), A)


def denoising():
    image = draw(np.random.default_rng(1), "float32", 48 * 48)
    return form_of(pp.L2(b=image), pp.L21(2, 0.3), gradient((48, 48), "float32"), image)


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def run(method, count, most):
    sums = []
    while len(sums) < count:
        sums += list(method.advance(min(most, count - len(sums))))
    return np.array(sums)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("step", "adapts"), [(0.4, False), (30.0, False), (0.4, True)])
def test_the_iterates_follow_the_formulas(name, scaled, step, adapts):
    backend = started(lasso(), name)
    factors = entry_steps(backend.form) if scaled else [1.0, 1.0]
    if scaled:
        backend.set_entry_steps(factors)
    (p, v), scale, time = np.split(backend.iterate.copy(), [20]), 1.0, 0.0
    for n in range(1, 16):
        tau, sigma = scale * step * factors[0], scale * step / 2 * factors[1]
        a = soft(p - tau * (A.T @ v), 0.1 * tau)
        dual = (v + sigma * (A @ a - B)) / (1 + sigma)
        e = v - dual
        w = p - a - tau * (A.T @ e)
        q = ((p - a) @ (w / tau) + e @ (e / sigma)) / (w @ (w / tau) + e @ (e / sigma))
        r = 1.5 * max(q, 0)
        p, v, time = p - r * w, v - r * e, time + r
        rate = (1 + n / 10) ** -0.25 / (1 + n / 10_000)
        scale *= 0.5 if q <= 0.1 else np.exp(adapts * rate * (0.07 if q > 0.9 else -0.17))
    method = SequentialCut(backend, [step, step / 2], 1.5, adapts)
    run(method, 15, 6)
    np.testing.assert_allclose(backend.iterate, np.r_[p, v], rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose([method.scale, method.time, method.depth, method.age], [scale, time, q, 15])
    assert (scale < 0.5) == (step > 1) or adapts


@pytest.mark.parametrize("form", [lasso, denoising])
@pytest.mark.parametrize("relaxation", [1.65, 1.999])
def test_the_bits_do_not_depend_on_how_iterations_are_split_over_calls(form, relaxation):
    results = []
    for most in (1, 7, 1000):
        backend = started(form(), "compiled")
        backend.set_entry_steps([None, entry_steps(backend.form)[1]])
        method = SequentialCut(backend, [0.3, 0.2], relaxation, True)
        first = method.advance(min(most, 20))
        assert len(first) == min(most, 20)
        sums = [first, run(method, 100 - len(first), most)]
        method.drift = np.inf
        sums = np.concatenate([*sums, run(method, 200, most)])
        results.append(
            (sums, backend.iterate, backend.output, backend.ltv, method.state(), backend.form.products())
        )
    for result in results[1:]:
        np.testing.assert_equal(result, results[0])


def test_single_steps_compile_no_loop(monkeypatch):
    backend = started(lasso(), "compiled")
    monkeypatch.setattr(backend, "run", None)
    assert SequentialCut(backend, [0.3, 0.2], 1.65, True).advance(1)[0, :, STEP].tolist() == [0.3, 0.2]


@pytest.mark.parametrize("name", NAMES)
def test_state_restores_the_run(name):
    method = SequentialCut(started(lasso(), name), [0.3, 0.2], 1.65, True)
    run(method, 9, 4)
    restored = SequentialCut(copy.deepcopy(method.backend), [1.0, 1.0], 1.65, True)
    restored.restore(method.state())
    np.testing.assert_array_equal(run(restored, 9, 4), run(method, 9, 4))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("size", "step"), [(1e160, 0.3), (1e150, 1e-20)])
def test_an_overflow_ends_the_run_with_a_finite_output(name, size, step):
    backend = started(lasso(), name)
    backend.iterate[0] = size
    with np.errstate(all="ignore"), pytest.raises(NotFiniteError, match="overflowed"):
        SequentialCut(backend, [step, step], 1.65, True).advance(10)
    assert np.isfinite(backend.output).all() and backend.iterate[0] == size


@pytest.mark.parametrize("name", NAMES)
def test_the_papers_cut_is_its_equation_7(name):
    backend, gamma, mu = started(lasso(), name), 0.7, 1.9
    keep(backend)
    p, v = np.split(backend.iterate.copy(), [20])
    _, phi = paper_cut(backend, [gamma, 1 / mu])
    a, b = soft(p - gamma * (A.T @ v), 0.1 * gamma), (A @ p + mu * v + mu * B) / (1 + mu)
    a_star, b_star = (p - a) / gamma - A.T @ v, (A @ p - b) / mu + v
    normal = np.r_[a_star + A.T @ b_star, b - A @ a]
    assert_close(backend.kept_residual, normal, float)
    assert phi == pytest.approx(np.r_[p, v] @ normal - a @ a_star - b @ b_star, rel=1e-12)
