"""What has no right answer is refused, with the place of the term and a way out."""

import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pylops as pl
import pyproximal as pp
import pytest
from pyproximal import projection as proj

from pdba_ops.adapters.terms import expand, traits
from pdba_ops.adapters.terms.registry import RULES
from pdba_ops.prox import TV1D, Equals
from tests.adapters.test_vocabulary import A, N, b, dense, hidden, q, w, z


class Smooth(pp.Nonlinear):
    def fun(self, x):
        return x @ x

    def grad(self, x):
        return 2 * x

    def optimize(self):
        return self.x0


class WithoutProx(pp.ProxOperator):
    pass


class MyScad(pp.SCAD):
    pass


class MyL1(pp.L1):
    pass


def changed(term, **attributes):
    vars(term).update(attributes)
    return term


def deprecated_group_ball():
    with warnings.catch_warnings(action="ignore"):
        return pp.L01Ball(2, 1)


NONCONVEX = [
    pp.L0(1.0),
    pp.L0Ball(2),
    pp.L10Ball(2, 1),
    deprecated_group_ball(),
    pp.SCAD(1.0),
    MyScad(1.0),
    pp.Log(1.0),
    pp.Log1(1.0),
    pp.ETP(1.0),
    pp.Geman(1.0),
    pp.QuadraticEnvelopeCard(1.0),
    pp.QuadraticEnvelopeCardIndicator(2),
    pp.RelaxedMumfordShah(),
]

REFUSED = [
    (pp.QuadraticEnvelopeRankL2((3, 4), 1, np.zeros((3, 4))), "Nuclear"),
    (pp.RED(lambda x, sigma: x, (N,)), "Resolvent"),
    (Smooth(b), "override prox"),
    (Smooth(b), "pdba_ops.Smooth"),
    (pp.L1().chain(pp.L2()), "Sum"),
    (WithoutProx(), "neither prox nor proxdual"),
    (proj.BoxProj(0, 1), "no prox"),
    (pp.L1, "instance"),
    (pp.L1(lambda count: 1 / (count + 1)), "call to call"),
    (MyL1(lambda count: 1 / (count + 1)), "call to call"),
    (pp.L1(-1.0), "negative"),
    (pp.L1(np.nan), "NaN"),
    (pp.L1(z), "must be real"),
    (pp.L1(np.ones(5)), r"shape \(5,\)"),
    (pp.L1(g=z), "make the unknown complex"),
    (pp.L2(Op=dense(3 * np.eye(N))), "b is missing"),
    (pp.L2(dense(A[:, :7]), b[:5]), "7 entries"),
    (pp.L2(pl.Restriction(N, q > 0), b), "boolean mask"),
    (pp.L2(b=np.full(N, np.inf)), "infinity"),
    (pp.L2Convolve(b[:2], b, nfft=8), "Raise nfft"),
    (pp.Box(1, 0), "lower <= upper"),
    (pp.Box(np.inf, np.inf), "lower <= upper"),
    (pp.Box(None, 1), "must be a number"),
    (changed(pp.Box(0, 1), upper=2), "Build a new term"),
    (changed(pp.Huber(1.0), alpha=2.0), "Build a new term"),
    (changed(pp.Simplex(N, 1.0), radius=2.0), "Build a new term"),
    (changed(pp.L1Ball(N, 1.0), radius=2.0), "Build a new term"),
    (changed(pp.AffineSet(dense(A), b[:5], 1), b=q[:5]), "Build a new term"),
    (pp.Huber(-1.0), "positive"),
    (pp.Euclidean(w), "one number"),
    (pp.Simplex(N, -1.0), "negative"),
    (pp.Simplex(N + 1, 1.0), "13 entries"),
    (pp.HalfSpace(np.zeros(N), -1.0), "empty"),
    (pp.L21(5), "multiple of 5"),
    (pp.L21(3, w), "within a group"),
    (pp.L21_plus_L1(1.0, 1.5), "between 0 and 1"),
    (pp.TV((3, 5)), "15 entries"),
    (pp.TV((3, 4), wx=2.0), "pdba_ops.tv"),
    (pp.Nuclear((3, 4), np.arange(3.0)), "not convex"),
    (pp.Nuclear((3, 4), np.ones(2)), "3 singular values"),
    (pp.SingularValuePenalty((3, 4), pp.L2(b=np.ones(3))), "least at zero"),
    (pp.SingularValuePenalty((3, 4), pp.L2(sigma=w[:3])), "all alike"),
    (pp.SingularValuePenalty((3, 4), pp.Box(1, 2)), "least at zero"),
    (pp.Quadratic(dense(np.diag(np.append(w[1:], -1e-9)))), "not convex"),
    (pp.Quadratic(pl.Diagonal(q)), "not convex"),
    (pp.Quadratic(hidden(np.eye(N) + 3 * np.eye(N, k=1))), "not convex"),
    (pp.AffineSet(dense(A[[0, 1, 0]]), np.array([1.0, 2, 1 + 1e-9]), 1), "contradict"),
    (pp.AffineSet(pl.Diagonal(np.arange(N)), w, 1), "contradict"),
    (-1.0 * pp.L1(), "positive"),
    (pp.L1().precomposition(0.0, 1.0), "a = 0"),
    (pp.TV((3, 4)).H, "conjugate"),
    (pp.Sum([pp.L1(), pp.L2()]).H, "conjugate"),
    (pp.Sum([pp.L1()] * 3, weights=np.ones(3)), "add up to 1"),
    (pp.Sum([pp.Box(0, 1), pp.Box(2, 3)]), "no point in common"),
    (pp.VStack([pp.L1(), pp.L2()], [5, 5]), "10 entries"),
    (pp.VStack([pp.L1(), pp.L2()], [N]), "for each"),
    (pp.VStack([pp.L1()] * 2, restr=[pl.Restriction(N, np.arange(6))] * 2), "exactly once"),
    (pp.GenericIntersectionProx([pp.Box(0, 1)]), "use pyproximal.Sum"),
    (pp.GenericIntersectionProx([proj.L0BallProj(2)]), "not convex"),
    (pp.GenericIntersectionProx([proj.HankelProj()]), "2-D start"),
    (Equals(np.ones(5)), r"shape \(5,\)"),
    (TV1D(np.ones(5)), "6 entries"),
]


def kind(thing):
    return thing if isinstance(thing, str) else type(thing).__name__


@pytest.mark.parametrize(("term", "words"), REFUSED, ids=kind)
def test_refusals_name_the_term_and_the_trouble(term, words):
    with pytest.raises((ValueError, TypeError), match=rf"^g\[1\].*{words}"):
        expand(term, "g[1]", N, float)


@pytest.mark.parametrize("term", NONCONVEX, ids=kind)
def test_nonconvex_terms_are_refused_at_their_nested_place(term):
    nested = pp.Sum([pp.L1(), 2.0 * pp.VStack([term], [N])])
    expected = rf"^f\.ops\[1\]\.f\.ops\[0\]: {kind(term)} is not convex\. Use"
    with pytest.raises(ValueError, match=expected):
        traits(nested, "f")
    with pytest.raises(ValueError, match=expected):
        expand(nested, "f", N, float)


@pytest.mark.parametrize(
    "term", [pp.Box(0, 1), pp.Simplex(N, 1.0), pp.Intersection(3, 4, 1.0), TV1D(1.0)], ids=kind
)
def test_real_only_terms_refuse_complex_vectors(term):
    assert traits(2.0 * term, "f").real_only
    with pytest.raises(TypeError, match=r"^f\.f: .* no meaning on complex"):
        expand(2.0 * term, "f", N, complex)


def test_data_beyond_single_precision_are_refused():
    with pytest.raises(ValueError, match="overflows float32"):
        expand(pp.L2(b=1e60 * b), "f", N, np.float32)


def test_a_transposed_parameter_is_refused():
    with pytest.raises(ValueError, match="Transpose"):
        expand(pp.L2(b=b.reshape(4, 3)), "f", N, float, (3, 4))


def test_members_of_different_sizes_are_refused_before_any_vector_is_known():
    with pytest.raises(ValueError, match=r"^f: .*\[5, 12\]"):
        traits(pp.Sum([pp.L2(b=b), pp.L1(w[:5])]), "f")


def test_a_class_from_a_newer_pyproximal_is_refused():
    novel = type("Novel", (pp.ProxOperator,), {"__module__": "pyproximal.proximal", "prox": pp.L1.prox})
    with pytest.raises(TypeError, match="Novel is newer"):
        expand(novel(), "f", N, float)


def descendants(cls):
    return {each for child in cls.__subclasses__() for each in {child} | descendants(child)}


def test_every_pyproximal_class_has_a_policy():
    stock = {
        cls
        for cls in descendants(pp.ProxOperator)
        if inspect.getmodule(cls).__name__.startswith("pyproximal.")
    }
    stock = {cls for cls in stock if hasattr(inspect.getmodule(cls), cls.__name__)}
    projections = {getattr(proj, name) for name in proj.__all__}
    assert len(stock) >= len(pp.proximal.__all__)
    assert (stock | projections) - set(RULES) == set()


def test_the_docs_table_lists_every_public_class():
    page = (Path(__file__).parents[2] / "docs" / "pyproximal-terms.md").read_text()
    first_cells = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("|"))
    assert set(pp.proximal.__all__) - set(re.findall(r"`(\w+)", first_cells)) == set()
