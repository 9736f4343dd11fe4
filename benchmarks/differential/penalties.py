"""Random finite functions. Each is bounded below."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
from scipy.linalg import circulant
from scipy.special import kl_div

from pdba_ops import prox, tv

from .functions import Frame, Function, Site, moduli, real_part

norm = np.linalg.norm


def _squares(name: str, centre: np.ndarray, w: float | np.ndarray) -> Function:
    return Function(
        name,
        lambda at: pp.L2(b=at.point(centre), sigma=at.factor(2, w)),
        lambda z: np.sum(w * abs(z - centre) ** 2) / 2,
        lambda z: cp.sum_squares(cp.multiply(np.sqrt(w), z - centre)) / 2,
        exact=True,
    )


def _absolute(name: str, centre: np.ndarray, w: float | np.ndarray) -> Function:
    return Function(
        name,
        lambda at: pp.L1(at.factor(1, w), g=at.point(centre) if at.point(centre).any() else None),
        lambda z: np.sum(w * abs(z - centre)),
        lambda z: cp.sum(cp.multiply(w, cp.abs(z - centre))),
        exact=True,
    )


def squared_misfit(site: Site) -> Function:
    return _squares("L2(b)", site.data(), site.weights())


def ridge(site: Site) -> Function:
    return _squares("L2", np.zeros_like(site.truth), 1.0)


def ridge_to_zero(site: Site) -> Function:
    """It measures from zero, however far the baseline is."""
    return _squares("L2 from zero", -site.baseline, 1 / max(1.0, abs(site.baseline).max()) ** 2)


def absolute_misfit(site: Site) -> Function:
    return _absolute("L1(b)", site.data(), site.weights())


def sparsity(site: Site) -> Function:
    return _absolute("L1", np.zeros_like(site.truth), site.weights())


def sparsity_from_zero(site: Site) -> Function:
    return _absolute("L1 from zero", -site.baseline, 1 / max(1.0, abs(site.baseline).max()))


def _huber(r: np.ndarray, alpha: float) -> float:
    return np.sum(np.where(r <= alpha, r * r / (2 * alpha), r - alpha / 2))


def huber(site: Site) -> Function:
    centre, alpha = site.data(), 10 ** site.rng.uniform(-1.5, 0.5)
    return Function(
        "Huber",
        lambda at: at.moved(at.factor() * pp.Huber(float(alpha * at.unit)), centre),
        lambda z: _huber(abs(z - centre), alpha),
        lambda z: cp.sum(cp.huber(moduli(z - centre), alpha)) / (2 * alpha),
    )


def circular_huber(site: Site) -> Function:
    centre, alpha = site.centre(), 10 ** site.rng.uniform(-1, 0.5)
    return Function(
        "HuberCircular",
        lambda at: at.moved(at.factor() * pp.HuberCircular(float(alpha * at.unit)), centre),
        lambda z: _huber(norm(z - centre), alpha),
        lambda z: cp.huber(cp.norm(moduli(z - centre)), alpha) / (2 * alpha),
        exact=True,
    )


def vector_norm(site: Site) -> Function:
    centre = site.centre()
    name, p, make = [
        ("Euclidean", 2, pp.Euclidean),
        ("MaxNorm", np.inf, prox.MaxNorm),
        ("PNorm(1.5)", 1.5, lambda w: prox.PNorm(1.5, w)),
        ("PNorm(3)", 3, lambda w: prox.PNorm(3, w)),
        ("Box.H", 1, lambda w: (pp.EuclideanBall(0.0, w) if site.is_complex else pp.Box(-w, w)).H),
    ][site.rng.integers(5)]
    if name == "Box.H" and site.is_complex:
        name, p = "EuclideanBall.H", 2
    return Function(
        name,
        lambda at: at.moved(make(at.factor()), centre),
        lambda z: norm(z - centre, p),
        lambda z: cp.norm(moduli(z - centre), p),
        exact=not name.endswith(".H"),
    )


def _groups(name: str, make: Callable, groups: list[np.ndarray], weights: float | np.ndarray) -> Function:
    pairs = list(zip(np.broadcast_to(weights, len(groups)), groups, strict=True))
    return Function(
        name,
        lambda at: at.moved(make(at.factor(1, weights))),
        lambda z: sum(w * norm(z[group]) for w, group in pairs),
        lambda z: sum(w * cp.norm(moduli(z[group])) for w, group in pairs),
        exact=name != "OverlappingGroupNorm" and np.ndim(weights) == 0,
    )


def column_norms(site: Site) -> Function:
    rows, columns = site.shape
    groups = list(np.arange(site.size).reshape(rows, columns).T)
    return _groups("L21", lambda w: pp.L21(rows, w), groups, site.weights(columns))


def group_norms(site: Site) -> Function:
    groups = np.array_split(site.rng.permutation(site.size), site.rng.integers(1, min(site.size, 6) + 1))
    kind = prox.GroupNorm
    if site.rng.random() < 0.4:
        kind, groups = (
            prox.OverlappingGroupNorm,
            [np.union1d(g, site.rng.choice(site.size, 2)) for g in groups],
        )
    lists = [group.tolist() for group in groups]
    return _groups(kind.__name__, lambda w: kind(lists, w, site.size), groups, site.weights(len(groups)))


def sparse_group(site: Site) -> Function:
    return Function(
        "L21_plus_L1",
        lambda at: at.moved(pp.L21_plus_L1(at.factor(), 0.7)),
        lambda z: 0.7 * norm(z, 1) + 0.3 * norm(z),
        lambda z: 0.7 * cp.norm1(moduli(z)) + 0.3 * cp.norm(moduli(z)),
    )


def total_variation(site: Site) -> Function:
    name = site.rng.choice(["TV1D", "TV", "tv.isotropic", "tv.anisotropic", "tv.fibre_norms"])
    shape = site.shape if name != "TV1D" and site.shape[0] > 1 else (site.size,)
    if name == "TV1D" and site.is_complex:
        name = "tv.anisotropic"
    make = {
        "TV1D": prox.TV1D,
        "TV": lambda w: pp.TV(shape, w),
        "tv.isotropic": lambda w: tv.isotropic(shape, w),
        "tv.anisotropic": lambda w: tv.anisotropic(shape, w),
        "tv.fibre_norms": lambda w: tv.fibre_norms(shape, w, p=2),
    }[name]
    differences = pylops.Gradient(shape, kind="forward").todense()
    index = np.arange(len(differences)).reshape(len(shape), *shape)
    if name == "tv.fibre_norms":
        layouts = [np.moveaxis(layer, axis, 0).reshape(shape[axis], -1) for axis, layer in enumerate(index)]
    else:
        layouts = [index.reshape(len(shape) if name in ("TV", "tv.isotropic") else 1, -1)]

    def stock(at: Frame) -> object:
        term = make(at.factor())
        return term if np.all(at.baseline == at.baseline[0]) else at.moved(term)

    def model(z: cp.Expression) -> cp.Expression:
        layers = [cp.reshape(differences[each.ravel()] @ z, each.shape, order="C") for each in layouts]
        return sum(cp.sum(cp.norm(moduli(layer), axis=0)) for layer in layers)

    def value(z: np.ndarray) -> float:
        return sum(norm((differences @ z)[each], axis=0).sum() for each in layouts)

    return Function(str(name), stock, value, model, exact=name == "TV1D")


def nuclear(site: Site) -> Function:
    if site.size > 20:
        return column_norms(site)
    name, make = [
        ("Nuclear", lambda w: pp.Nuclear(site.shape, w)),
        ("SingularValuePenalty", lambda w: pp.SingularValuePenalty(site.shape, pp.L1(w))),
    ][site.rng.integers(2)]
    return Function(
        name,
        lambda at: at.moved(make(at.factor())),
        lambda z: norm(z.reshape(site.shape), "nuc"),
        lambda z: cp.normNuc(cp.reshape(z, site.shape, order="C")),
        exact=True,
    )


def misfit_with_operator(site: Site) -> Function:
    matrix = site.noise((site.size + 2, site.size)) / np.sqrt(site.size)
    data = matrix @ site.truth + 0.3 * site.noise(site.size + 2)

    def stock(at: Frame) -> object:
        given = at.array(matrix)
        b = at.array(at.unit * (data + matrix @ at.baseline))
        return pp.L2(pylops.MatrixMult(given, dtype=given.dtype), b, sigma=at.factor(2))

    return _least_squares("L2(Op)", stock, matrix, data)


def _least_squares(
    name: str, stock: Callable[[Frame], object], matrix: np.ndarray, data: np.ndarray
) -> Function:
    return Function(
        name,
        stock,
        lambda z: norm(matrix @ z - data) ** 2 / 2,
        lambda z: cp.sum_squares(matrix @ z - data) / 2,
    )


def convolved_misfit(site: Site) -> Function:
    kernel = np.array([1.0, 0.6])
    matrix = circulant(np.r_[kernel, np.zeros(site.size - 2)])
    data = matrix @ site.data()

    def stock(at: Frame) -> object:
        b = at.array(at.unit * (data + matrix @ at.baseline))
        return pp.L2Convolve(at.array(kernel), b, nfft=site.size, sigma=at.factor(2))

    return _least_squares("L2Convolve", stock, matrix, data)


def quadratic(site: Site) -> Function:
    root = site.noise((site.rng.integers(1, site.size + 3), site.size)) / np.sqrt(site.size)
    slope = -root.conj().T @ (root @ site.data())

    def stock(at: Frame) -> object:
        hessian = at.factor(2, root.conj().T @ root)
        return at.moved(pp.Quadratic(pylops.MatrixMult(hessian, dtype=hessian.dtype), at.factor(1, slope)))

    return Function(
        "Quadratic",
        stock,
        lambda z: norm(root @ z) ** 2 / 2 + np.vdot(slope, z).real,
        lambda z: cp.sum_squares(root @ z) / 2 + real_part(slope.conj() @ z),
    )


def quantile(site: Site) -> Function:
    b, level, w = site.data(), site.rng.uniform(0.1, 0.9), site.weights()
    return Function(
        "Quantile",
        lambda at: prox.Quantile(at.point(b), level, at.factor(1, w)),
        lambda z: np.sum(w * np.maximum(level * (b - z), (1 - level) * (z - b))),
        lambda z: cp.sum(cp.multiply(w, cp.maximum(level * (b - z), (1 - level) * (z - b)))),
        exact=True,
    )


def poisson(site: Site) -> Function:
    background = max(0.0, -site.truth.min()) + 0.5
    b = site.rng.poisson(3 * (site.truth + background)) / 3
    return Function(
        "Poisson",
        lambda at: at.moved(prox.Poisson(at.array(at.unit * b), float(at.unit * background), at.factor())),
        lambda z: kl_div(b, np.maximum(z + background, 0)).sum(),
        lambda z: (
            cp.sum(z + background) - b[b > 0] @ cp.log(z[b > 0] + background) + kl_div(b, 1).sum() - b.size
        ),
        lambda z: max(0.0, -(z + background).min()),
        lambda z: [z + background >= 0],
        exact=True,
    )


def hinge(site: Site) -> Function:
    labels = np.sign(site.data())
    return Function(
        "Hinge",
        lambda at: at.wrapped(prox.Hinge(labels.astype(at.precision))),
        lambda z: np.maximum(0, 1 - labels * z).sum(),
        lambda z: cp.sum(cp.pos(1 - cp.multiply(labels, z))),
        exact=True,
    )


def logistic(site: Site) -> Function:
    """Its infimum need not be attained, so it is only used beside coercive terms."""
    labels = np.sign(site.data())
    return Function(
        "Logistic",
        lambda at: at.wrapped(prox.Logistic(labels.astype(at.precision))),
        lambda z: np.logaddexp(0, -labels * z).sum(),
        lambda z: cp.sum(cp.logistic(-cp.multiply(labels, z))),
        exact=True,
    )
