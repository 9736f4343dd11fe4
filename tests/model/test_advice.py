"""Likely mistakes get advice, and their legitimate neighbours get none."""

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest

import pdba_ops as pdba
from pdba_ops import tv

pytestmark = pytest.mark.filterwarnings("error::pdba_ops.ModellingWarning")
F, IMAGE, CENTRED = pp.L2(), np.ones((4, 6)), pl.FirstDerivative(24)
COLOURS = pl.VStack([pl.FirstDerivative((3, 2, 4), axis=axis, kind="forward") for axis in (1, 2)])


def gradient(*dims):
    return pl.Gradient(dims, kind="forward")


def run(terms, x0):
    pdba.solve(pdba.Problem(*terms), x0=x0, tol=0, niter=1, backend="numpy")


@pytest.mark.parametrize(
    ("terms", "x0", "advice"),
    [
        ((F, pp.Box(lower=0), CENTRED), None, "monotone"),
        ((F, pp.Box(-1, 0), -CENTRED), None, "monotone"),
        ((F, tv.isotropic((6, 4))), IMAGE, r"dims=\(4, 6\)"),
        ((tv.anisotropic((6, 4)), F), IMAGE, r"dims=\(4, 6\)"),
        ((F, tv.isotropic((6, 4)), pl.Identity(24)), IMAGE, r"dims=\(4, 6\)"),
        ((F, pp.L21(2), gradient(6, 4)), IMAGE, r"dims=\(4, 6\)"),
        ((F, pp.L21(2), gradient(2, 3, 4)), None, "ndim=3"),
        ((F, pp.L21(3), 2 * gradient(4, 6)), None, "ndim=2"),
    ],
)
def test_a_likely_mistake_warns_once(terms, x0, advice):
    with pytest.warns(pdba.ModellingWarning, match=advice) as caught:
        run(terms, x0)
    assert sum(each.category is pdba.ModellingWarning for each in caught) == 1


@pytest.mark.parametrize(
    ("terms", "x0"),
    [
        ((F, pp.Box(lower=0), pl.FirstDerivative(24, kind="forward")), None),
        ((F, pp.Box(-1, 1), CENTRED), None),
        ((F, pp.Box(lower=0), CENTRED + pl.Identity(24)), None),
        ((F, tv.isotropic((4, 6))), IMAGE),
        ((F, tv.isotropic((6, 4))), IMAGE.ravel()),
        ((F, tv.isotropic((4, 3, 2))), IMAGE),
        ((F, tv.isotropic((6, 4)), pl.Transpose((4, 6), (1, 0))), IMAGE),
        ((F, pp.L21(3), gradient(2, 3, 4)), None),
        ((F, pp.L21(6), COLOURS), np.ones((3, 2, 4))),
    ],
)
def test_a_legitimate_use_is_silent(terms, x0, recwarn):
    run(terms, x0)
    assert not [each for each in recwarn if each.category is pdba.ModellingWarning]


def test_a_vector_as_an_operator_is_told_how_to_be_a_column():
    with pytest.raises(TypeError, match=r"\[:, None\].*Diagonal"):
        pdba.Problem(None, F, np.ones(5))


def test_an_unfinished_run_advises_start_where_that_goes_on():
    problem = pdba.Problem(pp.L1(0.1), pp.L2(b=np.arange(24.0)), pl.CausalIntegration(24))
    assert "start=result in place of x0" in pdba.solve(problem, tol=0, niter=1).message
    assert "start=result and the same x0" in pdba.solve(problem, tol=0, niter=1, nearest=True).message
    message = pdba.PDBA(problem).solve(tol=0, niter=1).message
    assert "run()" in message and "start=" not in message
