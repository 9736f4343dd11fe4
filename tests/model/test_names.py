"""Terms and operators given as dicts."""

import numpy as np
import pyproximal as pp
import pytest
import scipy.sparse

import pdba_ops as pdba

RNG = np.random.default_rng(3)
A, B, C, DATA = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 3)), RNG.normal(size=(4, 3)), RNG.normal(size=6)
RIDGE, FIT = pp.L2(), pp.L2(b=DATA)
UNKNOWNS, TERMS = {"u": RIDGE, "v": RIDGE}, {"fit": FIT, "smooth": RIDGE}
GRID = {"fit": {"u": A, "v": B}, "smooth": {"v": C}}
PROBLEM = pdba.Problem(UNKNOWNS, TERMS, GRID)


def ridge(matrix):
    data = np.r_[DATA, np.zeros(len(matrix) - 6)]
    x = np.linalg.solve(np.eye(matrix.shape[1]) + matrix.T @ matrix, matrix.T @ data)
    return x, matrix @ x - data


def joined(vectors, like):
    """One flat vector, once it is known that the vectors have the form of the terms."""
    if isinstance(like, dict):
        assert list(vectors) == list(like)
        return np.concatenate(list(vectors.values()))
    assert isinstance(vectors, list if isinstance(like, list) else np.ndarray)
    return np.hstack(vectors)


WHOLE = np.block([[A, B], [np.zeros((4, 2)), C]])


@pytest.mark.parametrize(
    ("f", "g", "L", "matrix"),
    [
        (UNKNOWNS, TERMS, GRID, WHOLE),
        (UNKNOWNS, TERMS, {"smooth": {"v": C, "u": None}, "fit": {"v": B, "u": A}}, WHOLE),
        (UNKNOWNS, TERMS, [[A, B], [None, C]], WHOLE),
        (UNKNOWNS, TERMS, {"fit": [A, B], "smooth": {"v": C}}, WHOLE),
        (UNKNOWNS, [FIT, RIDGE], [{"u": A, "v": B}, {"v": C}], WHOLE),
        ([RIDGE, RIDGE], TERMS, {"fit": [A, B], "smooth": [None, C]}, WHOLE),
        (UNKNOWNS, FIT, {"u": A, "v": B}, np.c_[A, B]),
        (UNKNOWNS, {"fit": FIT}, {"u": A, "v": B}, np.c_[A, B]),
        (UNKNOWNS, {"fit": FIT}, [A, B], np.c_[A, B]),
        (RIDGE, TERMS, {"fit": B, "smooth": C}, np.r_[B, C]),
        ({"v": RIDGE}, TERMS, {"fit": B, "smooth": {"v": C}}, np.r_[B, C]),
        ({"v": RIDGE}, {"fit": FIT}, B, B),
        ({"v": RIDGE}, {"fit": FIT}, scipy.sparse.dok_array(B), B),
        ({"v": RIDGE}, {"fit": FIT}, None, np.eye(6)),
    ],
)
def test_every_mix_gives_the_answer_in_the_form_of_the_terms(f, g, L, matrix):
    result, (x, y) = pdba.solve(pdba.Problem(f, g, L), tol=1e-9), ridge(matrix)
    np.testing.assert_allclose(joined(result.x, f), x, atol=1e-7)
    np.testing.assert_allclose(joined(result.y, g), y, atol=1e-7)


def test_a_start_may_leave_names_out_and_gives_its_shape():
    solver, seen = pdba.ProjectiveSplitting(PROBLEM), []
    solver.setup({"v": np.ones((3, 1))}, {"smooth": np.arange(4)})
    x, y = solver.iterate
    assert {name: each.tolist() for name, each in (x | y).items()} == {
        "u": [0, 0],
        "v": [[1], [1], [1]],
        "fit": [0] * 6,
        "smooth": [0, 1, 2, 3],
    }
    result = solver.run(tol=1e-8, callback=seen.append)
    np.testing.assert_array_equal(seen[-1]["v"], result.x["v"])
    assert pdba.solve(PROBLEM, result.x, result.y, tol=1e-6).niter <= 3


def test_fixed_steps_by_name_are_those_of_a_list():
    named = pdba.ProjectiveSplitting(PROBLEM, {"v": 0.2, "u": 0.1}, {"fit": 0.3, "smooth": 0.4})
    listed = pdba.ProjectiveSplitting(PROBLEM, [0.1, 0.2], [0.3, 0.4])
    np.testing.assert_array_equal(*(each.solve(tol=0, niter=5).x["u"] for each in (named, listed)))


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda: pdba.Problem(UNKNOWNS, TERMS, GRID | {"fits": {}}), r"'fits'.*\['fit', 'smooth'\]"),
        (lambda: pdba.Problem(UNKNOWNS, TERMS, GRID | {"fit": {"w": A}}), r"L\['fit'\].*'w'.*\['u', 'v'\]"),
        (lambda: pdba.Problem(UNKNOWNS, FIT, {"w": A}), r"'w'.*\['u', 'v'\]"),
        (lambda: pdba.Problem(UNKNOWNS, {"u": FIT}, [A, B]), "'u' is used twice"),
        (lambda: pdba.Problem(RIDGE, {"f": FIT}, A), "'f' is used twice"),
        (lambda: pdba.Problem(UNKNOWNS, TERMS, {"fit": GRID["fit"]}), "smooth has no operator"),
        (lambda: pdba.Problem(UNKNOWNS, TERMS, GRID | {"fit": A}), r"L\['fit'\] as a dict"),
        (
            lambda: pdba.Problem(UNKNOWNS, TERMS, GRID | {"smooth": {"u": C}}),
            r"L\['smooth'\]\['u'\].* u takes",
        ),
        (lambda: pdba.Problem(RIDGE, [FIT], {"fit": A}), "terms of g have no names"),
        (lambda: pdba.Problem(RIDGE, {"fit": FIT}, {"fit": [[1.0, 2.0]]}), "nested list of numbers"),
        (lambda: pdba.Problem({0: RIDGE}, FIT), "key 0.*string"),
        (lambda: pdba.Problem({}, FIT), "empty dict"),
        (lambda: pdba.Problem({"u": pp.L1}, FIT), "u is the class"),
        (lambda: pdba.solve(PROBLEM, x0={"fit": DATA}), r"x0 has the key 'fit'.*\['u', 'v'\]"),
        (lambda: pdba.solve(PROBLEM, y0={"fit": [1.0]}), r"y0\['fit'\] has 1 entries, but fit takes 6"),
        (lambda: pdba.solve(PROBLEM, x0=np.zeros(5)), "x0 as a dict"),
        (lambda: pdba.solve(pdba.Problem(RIDGE, FIT), x0={"u": DATA}), "terms of f have no names"),
        (lambda: pdba.ProjectiveSplitting(PROBLEM, {"u": 1.0}, 1.0), "tau lacks 'v'"),
        (lambda: pdba.ProjectiveSplitting(PROBLEM, {"u": 1.0, "v": -1.0}, 1.0), r"tau\['v'\]"),
        (
            lambda: pdba.solve(pdba.Problem(FIT, {"mine": pdba.Resolvent(lambda x, tau: x[:2])})),
            "prox of mine returned shape",
        ),
    ],
)
def test_mistakes_are_refused_by_name(mistake, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        mistake()


def test_the_summary_uses_the_names():
    assert repr(PROBLEM).splitlines()[1:] == [
        "  u: L2 on 2 entries",
        "  v: L2 on 3 entries",
        "  fit: L2 of matrix 6x2 @ u + matrix 6x3 @ v",
        "  smooth: L2 of matrix 4x3 @ v",
    ]
