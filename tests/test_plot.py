import importlib
import sys

import numpy as np
import pyproximal
import pytest
from matplotlib.figure import Figure

import pdba_ops as pdba
from pdba_ops.plot import convergence, l_curve

rng = np.random.default_rng(0)
LASSO = pdba.Problem(pyproximal.L1(0.3), pyproximal.L2(b=rng.normal(size=6)), rng.normal(size=(6, 9)))


@pytest.fixture
def ax():
    return Figure().subplots()


def run(niter, **options):
    return pdba.PDBA(LASSO).solve(tol=0, niter=niter, **options)


def test_the_default_curve_is_the_residual_that_tol_bounds(ax):
    result = pdba.solve(LASSO, tol=1e-5)
    assert convergence(result, ax=ax, color="red") is ax
    (line,) = ax.get_lines()
    assert list(line.get_xdata()) == list(range(1, result.niter + 1))
    assert line.get_ydata()[-1] == max(result.primal_residual, result.dual_residual) < 1e-5
    assert (line.get_color(), ax.get_yscale(), ax.get_legend()) == ("red", "log", None)


@pytest.mark.parametrize(
    "quantity", ["primal_residual", "dual_residual", "objective", "distance", "attraction_gain"]
)
def test_each_recorded_quantity_is_drawn(ax, quantity):
    result = run(20, record=["objective", "attraction_gain"])
    (line,) = convergence(result, quantity, ax).get_lines()
    np.testing.assert_array_equal(line.get_ydata(), getattr(result.history, quantity))


def test_the_bound_is_minus_the_squared_distance_from_the_start(ax):
    solver = pdba.PDBA(LASSO)
    (line,) = convergence(solver.solve(tol=0, niter=20), "bound", ax).get_lines()
    assert line.get_ydata()[-1] == pytest.approx(-np.sum(np.concatenate(solver.iterate) ** 2))
    assert ax.get_yscale() == "linear"


@pytest.mark.parametrize(
    ("collect", "labels"),
    [(lambda a, b: {"short": a, 7: b}, ["short", "7"]), (lambda a, b: [a, b], ["result 0", "result 1"])],
)
def test_several_results_get_a_legend(ax, collect, labels):
    convergence(collect(run(3), run(7)), ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    assert [len(line.get_xdata()) for line in ax.get_lines()] == [3, 7]


@pytest.mark.filterwarnings("error")
def test_curves_with_nothing_positive_draw_without_warnings(ax):
    solved_at_once = pdba.solve(pdba.Problem(pyproximal.L1(), pyproximal.L1()), x0=np.zeros(3))
    convergence([solved_at_once, run(0)], ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_lines()[0].get_marker() == "o"


def test_mistakes_are_named_before_anything_is_drawn(ax):
    with pytest.raises(ValueError, match=r"results\['b'\].*record=\[\"objective\"\]"):
        convergence({"a": run(2, record=["objective"]), "b": run(2)}, "objective", ax)
    with pytest.raises(ValueError, match="quantity is 'cost'"):
        convergence(run(2), "cost", ax)
    with pytest.raises(ValueError, match="an Axes as ax="):
        convergence(run(2), ax)
    with pytest.raises(TypeError, match=r"results\[1\] is a History"):
        convergence([run(2), run(2).history], ax=ax)
    with pytest.raises(ValueError, match="empty"):
        convergence([], ax=ax)
    assert not ax.get_lines()


def test_without_an_axes_a_new_figure_is_made():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    first, second = convergence(run(2)), convergence(run(2))
    assert first.figure is not second.figure is pyplot.gcf()
    pyplot.close("all")


def test_matplotlib_is_needed_only_to_draw(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    plot = importlib.reload(pdba.plot)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.convergence(run(2))


def shrinkage(weight):
    """The minimiser is b less the weight, down to zero."""
    return pdba.Problem(dict(size=pyproximal.L1(weight)), dict(fit=pyproximal.L2(b=np.array([1.0, 3.0]))))


def test_the_l_curve_divides_the_weight_out_and_follows_the_weights(ax):
    weights = [2.0, 0.1, 0.5]
    results = [pdba.solve(shrinkage(weight), tol=1e-8) for weight in weights]
    assert l_curve(results, weights, "fit", "size", ax, color="red") is ax
    (line,) = ax.get_lines()
    np.testing.assert_allclose(line.get_xydata(), [[0.01, 3.8], [0.25, 3.0], [2.5, 1.0]], rtol=1e-5)
    assert [text.get_text() for text in ax.texts] == ["0.1", "0.5", "2"] and line.get_color() == "red"
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("fit", "log", "log")


@pytest.mark.filterwarnings("error")
def test_the_l_curve_shows_a_vanished_penalty_and_marks_unfinished_solves(ax):
    results = [pdba.solve(shrinkage(0.5), tol=0, niter=1), pdba.solve(shrinkage(1)), pdba.solve(shrinkage(9))]
    curve, marks = l_curve(results, [0.5, 1, 9], "fit", "size", ax).get_lines()
    ax.figure.draw_without_rendering()
    assert curve.get_ydata()[-1] == 0 and ax.get_yscale() == "symlog" and ax.get_ylim()[0] <= 0
    np.testing.assert_array_equal(marks.get_xydata(), curve.get_xydata()[:1])


def test_mistakes_in_an_l_curve_are_named_before_anything_is_drawn(ax):
    results = [pdba.solve(shrinkage(1))]
    with pytest.raises(ValueError, match=r"no term 'tv'. Pass one of \['size', 'fit'\]"):
        l_curve(results, [1], "fit", "tv", ax)
    with pytest.raises(ValueError, match="1 results and 2 weights"):
        l_curve(results, [1, 2], "fit", "size", ax)
    with pytest.raises(ValueError, match=r"weights\[0\] is 0"):
        l_curve(results, [0], "fit", "size", ax)
    with pytest.raises(TypeError, match="weights is a str"):
        l_curve(results, "fit", "size", ax)
    without_value = pdba.solve(pdba.Problem(pdba.Resolvent(lambda x, tau: x), pyproximal.L2(b=np.ones(2))))
    with pytest.raises(ValueError, match="f has no value"):
        l_curve([without_value], [1], "g", "f", ax)
    assert not ax.get_lines()
