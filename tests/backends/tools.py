"""Backends without a solver, and a cut written out with dense matrices."""

import numpy as np

import pdba_ops as pdba
from pdba_ops.backends import OUTPUT
from pdba_ops.backends.placement import Placement
from pdba_ops.team import Team
from tests.support.problems import draw

DTYPES = ["float32", "float64", "complex64", "complex128"]
NAMES = ["numpy", "compiled"]


def form_of(f, g, L, x0=None, name="compiled"):
    placement = Placement(pdba.Problem(f, g, L), Team())
    return placement.lower(*placement.read(x0, None), name)


def started(form, name, threads=None, seed=0):
    """A backend at a seeded point, with ``L* v`` in place."""
    backend = Placement(None, form.team).backend(form, name, threads)
    assert backend.name == name
    backend.allocate(draw(np.random.default_rng(seed), form.real_dtype, form.length))
    backend.refresh_ltv()
    return backend


def entry_steps(form, seed=0):
    rng = np.random.default_rng(seed)
    return [block.term.admissible_steps(np.exp(rng.uniform(-1.5, 1.5, block.size))) for block in form.blocks]


def some_steps(form):
    return 0.2 + 0.1 * (np.arange(len(form.blocks)) % 3)


def cut(backend, steps, at=OUTPUT):
    backend.primal_prox(steps)
    backend.dual_prox(steps, at)
    return backend.residuals()


def keep(backend):
    form = backend.form
    backend.kept_residual, backend.kept_points = (np.zeros(form.length, form.real_dtype) for _ in range(2))


def assert_close(found, expected, dtype, name=""):
    """Equal but for rounding, relative to the whole vector."""
    error = np.linalg.norm(np.asarray(found, float) - expected)
    assert error <= 300 * np.finfo(dtype).eps * np.linalg.norm(expected), name


def dense_links(form):
    """For each link, the matrix from the primal reals to the dual reals."""
    matrices = []
    for link in form.links:
        matrix, block = np.zeros((form.length, form.primal_length)), form.primal[link.primal]
        for column in range(block.span.start, block.span.stop):
            unit = np.zeros(form.length, form.real_dtype)
            unit[column] = 1
            for j, z in link.forward(block.view(unit)):
                matrix[form.dual[j].span, column] += np.array(z).view(form.real_dtype)
        matrices.append(matrix[form.primal_length :])
    return matrices


def dense_cut(form, x, steps, factors, at, r):
    """One cut and one relaxation from their formulas."""
    n, links, x = form.primal_length, dense_links(form), x.astype(float)
    L, (p, v) = sum(links), np.split(x, [n])
    lengths = [block.span.stop - block.span.start for block in form.blocks]
    E = np.concatenate(
        [
            np.ones(k) if each is None else each.repeat(k // each.size)
            for each, k in zip(factors, lengths, strict=True)
        ]
    )
    tau, sigma = np.split(E * np.repeat(steps, lengths), [n])

    def proxes(blocks, t, step):
        results = []
        for block in blocks:
            own = slice(block.span.start - blocks[0].span.start, block.span.stop - blocks[0].span.start)
            by_entry = step[own][:: t[own].size // block.size]
            uniform = np.all(by_entry == by_entry[0])
            argument = t[own].astype(form.real_dtype).view(block.dtype)
            results.append(
                block.term.prox(argument, float(by_entry[0]) if uniform else by_entry).view(form.real_dtype)
            )
        return np.concatenate(results).astype(float)

    a = proxes(form.primal, p - tau * (L.T @ v), tau)
    t = L @ (a if at == OUTPUT else p) + v / sigma
    b = proxes(form.dual, t, 1 / sigma)
    a_star, b_star = (p - a) / tau - L.T @ v, sigma * (t - b)
    output, residual = np.r_[a, b_star], np.r_[a_star + L.T @ b_star, b - L @ a]
    change, (Ep, Ed) = x - output, np.split(E, [n])
    columns = [
        change**2 / E,
        change * np.r_[residual[:n], change[n:] / sigma],
        E * residual**2,
        np.r_[a**2 / Ep, Ed * b**2],
        np.r_[Ep * a_star**2, b_star**2 / Ed],
        np.r_[Ep * sum((each.T @ b_star) ** 2 for each in links), 0 * b],
    ]
    sums = np.c_[[[each[block.span].sum() for each in columns] for block in form.blocks], steps]
    moved = x - r * np.r_[tau * residual[:n], change[n:]]
    return {
        "sums": sums, "output": output, "residual": residual, "points": b, "ltb": L.T @ b_star,
        "iterate": moved, "ltv": L.T @ moved[n:],
    }  # fmt: skip
