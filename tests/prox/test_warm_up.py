"""Small inputs do not wait for the compiler, and cannot tell whether it has run."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pdba_ops.jit import kernel
from pdba_ops.prox import TV1D, PNorm, _power_shrinkage, _taut_string, _warm_up

NOISE = np.random.default_rng(0).normal(size=(12, 5))
# The scan gives up on this ramp, and the hulls take over.
RAMP = np.r_[-1, np.arange(400) * 2.5e-5, 1.01]


@pytest.mark.parametrize(
    ("term", "x"),
    [
        (TV1D(0.7), NOISE),
        (TV1D(1e300), NOISE),
        (TV1D(1.0), RAMP),
        (TV1D(np.abs(NOISE[1:]), NOISE.shape, axis=0), NOISE),
        (PNorm(1.3, 0.8, NOISE.shape), NOISE),
        (PNorm(7, 0.8, NOISE.shape), NOISE * (NOISE > 0)),
        (PNorm(1.001, 1e-150), NOISE),
        (PNorm(3, 1.0), np.zeros(4)),
    ],
)
def test_both_forms_give_the_same_bits(term, x, monkeypatch):
    answers = []
    for form in ("interpreted", "compiled"):
        with monkeypatch.context() as patch:
            for module, name in [
                (_taut_string, "_ROWS"),
                (_taut_string, "_COLUMNS"),
                (_power_shrinkage, "split_rows"),
            ]:
                patch.setattr(module, name, getattr(getattr(module, name), form))
            answers.append(term.prox(x, 1.0))
    assert_array_equal(*answers)


@pytest.mark.parametrize(("patience", "size"), [(0.0, 12), (60.0, _warm_up.SMALL + 1)])
@pytest.mark.parametrize(
    ("term", "module", "name"),
    [(TV1D(0.3), _taut_string, "_ROWS"), (PNorm(3), _power_shrinkage, "split_rows")],
)
def test_the_compiler_waits_for_a_large_input_or_the_end_of_patience(
    term, module, name, patience, size, monkeypatch
):
    unused = kernel()(getattr(module, name).compiled.py_func)
    monkeypatch.setattr(module, name, _warm_up.WarmingKernel(unused))
    monkeypatch.setattr(_warm_up, "PATIENCE_SECONDS", patience)
    term.prox(NOISE[:, 0], 1.0)
    assert not unused.signatures
    term.prox(np.resize(NOISE, size), 1.0)
    assert unused.signatures


def test_compiled_proxes_run_with_the_compiler_switched_off():
    script = (
        "import numpy as np; from pdba_ops.prox import PNorm, TV1D\n"
        "assert np.allclose(TV1D(0.5).prox(np.repeat([3, 0], 6000), 6000.0), np.repeat([2.5, 0.5], 6000))\n"
        "assert np.allclose(PNorm(3).prox([2, 2], 1.0), 2 - 2 ** (-2 / 3))"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
