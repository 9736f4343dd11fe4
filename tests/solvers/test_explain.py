import pickle

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse

import pdba_ops as pdba
from pdba_ops import maps, terms
from pdba_ops.backends import cost, has_kernels
from pdba_ops.solvers.descriptions import MAP_WORDS, TERM_WORDS

rng = np.random.default_rng(0)
A, B, IMAGE = rng.normal(size=(30, 100)), rng.normal(size=30), rng.random(100)
G = pylops.Gradient((10, 10), kind="forward")


class Positive:
    def prox(self, x, tau):
        return np.maximum(x, 0)


class Counted:
    calls = 0

    def prox(self, x, tau):
        self.calls += 1
        return x


def table(problem, *starts):
    found = pdba.explain(problem, *starts)
    return {row.name: (row.given, row.became, row.kernel) for row in found.terms + found.operators}


def hints(problem):
    found = pdba.explain(problem)
    return {row.name: " ".join(row.hints) for row in found.terms + found.operators if row.hints}


def form_of(problem):
    solver = pdba.ProjectiveSplitting(problem, metric="diagonal")
    solver.setup()
    return solver._run.form


def test_each_term_and_operator_has_a_row_under_its_name():
    problem = pdba.Problem(
        dict(w=Positive(), outliers=2.0 * pp.Huber(1.0) + B),
        dict(fit=pp.L2(b=B), tv=pp.L21(2), unused=None),
        dict(fit=dict(w=A, outliers=pylops.Identity(30)), tv=dict(w=G), unused=dict(w=A)),
    )
    assert table(problem) == {
        "w": ("Positive", "user-defined prox", False),
        "outliers": ("SumOperator", "Huber loss + linear term", True),
        "fit": ("L2", "squared 2-norm", True),
        "tv": ("L21", "2-norms of groups of 2", True),
        "unused": ("None", "zero", True),
        "L['fit']['w']": ("matrix", "dense matrix", True),
        "L['fit']['outliers']": ("Identity", "identity", True),
        "L['tv']['w']": ("Gradient", "[2 x stencil] as one matrix", True),
        "L['unused']['w']": ("matrix", "nothing, as its term is zero", True),
    }
    text = str(pdba.explain(problem))
    assert text.startswith("130 primal and 230 dual entries in float64") and text == repr(
        pdba.explain(problem)
    )
    assert ["tv", "L21", "200", "2-norms", "of", "groups", "of", "2", "yes"] in map(
        str.split, text.split("\n")
    )


def test_a_rewritten_term_shows_its_pieces_and_the_operator_inside():
    own = pylops.FunctionOperator(lambda x: A @ x, lambda y: A.T @ y, 30, 100)
    found = table(pdba.Problem(pp.Sum([pp.Box(0, 1), pp.TV((10, 10))]), pp.L2(Op=own, b=B), 2 * np.eye(100)))
    assert found["f"] == ("Sum", "box; 2-norms of groups of 2 behind an operator", True)
    assert found["inside f"] == ("", "[2 x stencil] as one matrix", True)
    assert found["inside g"] == ("", "FunctionOperator's own matvec", False)
    assert found["L"] == ("matrix", "dense matrix", False)  # it is applied together with that one


def test_x0_gives_the_size_and_the_precision():
    problem = pdba.Problem(pp.L1(), pp.Box(0, 1))
    with pytest.raises(ValueError, match="x0"):
        pdba.explain(problem)
    assert pdba.explain(problem, np.zeros(7, np.float32)).summary == "7 primal and 7 dual entries in float32"
    with pytest.raises(TypeError, match="Pass pdba_ops.Problem"):
        pdba.explain(pp.L1())


@pytest.mark.parametrize("side", [4, 20, 90])
def test_the_backend_and_the_metric_are_those_that_solve_starts_with(side):
    gradient = pylops.Gradient((side, side), kind="forward")
    problem = pdba.Problem(pp.L2(b=rng.random(side**2)), pp.L21(2), gradient)
    found, result = pdba.explain(problem), pdba.solve(problem, tol=0, niter=1)
    assert (found.backend, found.metric) == (result.backend, result.metric)


def test_it_changes_nothing_of_the_users():
    problem, x0 = pdba.Problem(Counted(), [pp.L2(b=B), pp.L21(2)], [A, G]), np.ones(100)
    before = pickle.dumps((problem, x0))
    pdba.explain(problem, x0)
    assert pickle.dumps((problem, x0)) == before


def test_a_thousand_terms_fit_on_a_screen_and_the_odd_one_shows():
    g = [pp.L1(g=np.ones(1 + k % 3)) for k in range(1000)]
    g[700] = Positive()
    found = pdba.explain(pdba.Problem(pp.L2(), g, [np.ones((1 + k % 3, 4)) for k in range(1000)]))
    lines = str(found).split("\n")
    assert len(found.terms) == 1001 and len(lines) < 25 and max(map(len, lines)) <= 100
    assert lines[4].split()[:2] == ["g[700]", "Positive"] and "g[0] and 998 more" in str(found)


def test_a_well_written_problem_gets_no_hint():
    scattered = pdba.prox.GroupNorm(np.arange(200).reshape(-1, 2).tolist())
    for problem in (
        pdba.Problem(pp.Box(0, 1), [pp.L2(b=B), pp.L21(2)], [A, G]),
        pdba.Problem(None, pp.L2(b=B)),
        pdba.Problem(pp.TV((10, 10)), pp.L2(b=IMAGE)),
        pdba.Problem(pp.L2(b=IMAGE), scattered, G),
    ):
        assert hints(problem) == {} and "Hints" not in str(pdba.explain(problem))


def matrix_case(density, as_given, as_hinted):
    matrix = scipy.sparse.random_array((250, 400), density=density, rng=0)
    return [pdba.Problem(pp.L1(), pp.L2(b=np.ones(250)), each(matrix)) for each in (as_given, as_hinted)]


@pytest.mark.parametrize(
    ("name", "advice", "problems"),
    [
        ("L", "csr_array", matrix_case(0.04, scipy.sparse.coo_array.toarray, scipy.sparse.csr_array)),
        ("L", "toarray", matrix_case(0.6, scipy.sparse.csr_array, scipy.sparse.coo_array.toarray)),
        (
            "g[0]",
            "Make it that unknown's f",
            [
                pdba.Problem(None, [pp.L2(b=IMAGE), pp.L21(2, 0.1)], [pylops.Identity(100), G]),
                pdba.Problem(pp.L2(b=IMAGE), pp.L21(2, 0.1), G),
            ],
        ),
        (
            "g",
            "L21(2, weight)",
            [
                pdba.Problem(pp.L2(b=IMAGE), g, G)
                for g in (pdba.prox.GroupNorm([[j, j + 100] for j in range(100)], 0.1), pp.L21(2, 0.1))
            ],
        ),
        (
            "f",
            "class of PyProximal",
            [pdba.Problem(f, pp.L2(b=B), A.T[:30]) for f in (Positive(), pp.Box(0))],
        ),
        (
            "L",
            "no subclass",
            [
                pdba.Problem(pp.L2(b=IMAGE), pp.L21(2, 0.1), kind((10, 10), kind="forward"))
                for kind in (type("Mine", (pylops.Gradient,), {}), pylops.Gradient)
            ],
        ),
    ],
)
def test_following_a_hint_gives_the_same_answer_for_less_work(name, advice, problems):
    given, hinted = problems
    assert list(hints(given)) == [name] and advice in hints(given)[name] and hints(hinted) == {}
    assert has_kernels(form_of(hinted))
    assert cost(form_of(hinted), "compiled") < cost(form_of(given), "compiled")
    first, second = (pdba.solve(problem, tol=1e-6, metric="diagonal").x for problem in problems)
    assert np.linalg.norm(first - second) <= 1e-3 * np.linalg.norm(first)


def test_a_quadratic_of_an_operator_takes_far_fewer_products_as_a_misfit():
    products = []
    blur = pylops.FunctionOperator(
        lambda x: products.append(1) or x + 0.9 * np.roll(x, 1), lambda y: y + 0.9 * np.roll(y, -1), 2500
    )
    b = rng.random(2500)
    given = pdba.Problem(pp.L1(0.1), pp.Quadratic(blur.H @ blur, -(blur.H @ b)))
    assert "L2 behind B" in hints(given)["g"]
    counts = []
    for problem in (given, pdba.Problem(pp.L1(0.1), pp.L2(b=b), blur)):
        products.clear()
        assert pdba.solve(problem, metric="diagonal").converged
        counts.append(len(products))
    assert counts[1] < counts[0] / 3


def test_the_words_belong_to_classes_that_exist():
    def names(cls):
        return {cls.__name__}.union(*map(names, cls.__subclasses__()))

    assert set(TERM_WORDS) - names(terms.Term) <= {"JointTerm"}  # MPI's are imported on demand
    assert set(MAP_WORDS) - names(maps.LinearMap) <= {"Shared"}
