"""Small inputs do not wait for the compiler, and cannot tell whether it has run."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pdba_ops.prox import TV1D, PNorm, _power_shrinkage, _taut_string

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


def test_the_compiler_waits_until_patience_runs_out():
    script = """
import sys, numpy as np
from pdba_ops import prox, tv
assert "pdba_ops.prox._taut_string" not in sys.modules
from pdba_ops.prox import _power_shrinkage, _taut_string, _warm_up
x = np.sin(np.arange(12.0))
prox.TV1D(0.3).prox(x, 1.0), prox.PNorm(3, 0.3).prox(x, 1.0), tv.denoise(x.reshape(3, 4), 0.3)
assert not _taut_string._ROWS.compiled.signatures and not _power_shrinkage.split_rows.compiled.signatures
assert "pdba_ops.tv._sweep_kernels" not in sys.modules
_warm_up.PATIENCE_SECONDS = 0
prox.TV1D(0.3).prox(x, 1.0)
assert _taut_string._ROWS.compiled.signatures
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
