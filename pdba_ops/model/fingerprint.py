"""A few numbers that tell whether two forms hold the same problem, whatever backend or BLAS computed them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import inner, noise, real_view
from .form import Block, Form

# Sizes of the points at which a prox is taken. Zero shows the data, and far points show far constraints.
_SCALES = (0.0, 1.0, 1e6, -1e12)
# Results may differ by this power of the rounding unit, which leaves room for an ill-conditioned solve.
_ACCURACY = 0.6

# A number, and by how much rounding may change it.
Probe = tuple[float, float]
_FAILED = math.nan, 0.0


def fingerprint(form: Form) -> np.ndarray:
    """Seeded probes of every term and map on this rank, a row each. They are taken once, and are not counted."""
    if form.probes is None:
        with np.errstate(all="ignore"):
            probes = [probe for block in form.blocks for probe in _probe_term(block)]
            form.probes = np.array(probes + _probe_maps(form))
    return form.probes


def is_same_problem(form: Form, saved: np.ndarray) -> bool:
    """Whether ``saved`` is the fingerprint of this problem, on every rank."""
    own = fingerprint(form)
    same = own.shape == saved.shape
    if same:
        allowed = np.nan_to_num(np.maximum(own[:, 1], saved[:, 1]), posinf=0.0)
        same = bool(np.isclose(own[:, 0], saved[:, 0], rtol=0, atol=allowed, equal_nan=True).all())
    return all(form.team.gather(same))


def _signs(block: Block, seed: int) -> np.ndarray:
    """A seeded vector with no entry near zero, so that every entry of the data counts."""
    vector = noise(block.size, block.dtype, seed)
    reals = real_view(vector)
    reals += np.copysign(reals.dtype.type(1), reals)
    return vector


def _sketch(vector: np.ndarray, weights: np.ndarray, eps: float) -> Probe:
    return inner(vector, weights), eps**_ACCURACY * math.sqrt(inner(vector, vector))


def _probe_term(block: Block) -> list[Probe]:
    term, eps = block.term.for_probing(), float(np.finfo(block.dtype).eps)
    point, weights = _signs(block, 11), _signs(block, 12)
    length = math.sqrt(inner(point, point))

    def prox(scale: float) -> Probe:
        x = scale * point
        if term.takes_forward_steps:  # with any error allowed none is taken, and the error shows the gradient
            output, missed = term.forward_steps(x.copy(), 1.0, x, x, math.inf)
            output = output if missed is None else output + missed
        else:
            output = term.prox(x, 1.0)
        sketch, error = _sketch(output, weights, eps)
        return sketch, error + 100 * eps * abs(scale) * length

    def value(x: np.ndarray) -> Probe:
        number = float(term.value(x))
        return number, eps**_ACCURACY * abs(number) + 100 * eps * abs(term.constant)

    def parameter(values: Any) -> Probe:
        if values is None:
            return _FAILED
        finite = np.where(np.isfinite(values), values, 0).astype(block.dtype)
        if finite.ndim == 0:
            return float(finite.real + 2 * finite.imag), eps**_ACCURACY * float(abs(finite))
        return _sketch(finite, weights, eps)

    return [
        (block.size * block.dtype.itemsize, 0.0),
        *(_attempt(prox, scale) for scale in _SCALES),
        _attempt(value, point),
        _attempt(value, np.abs(point).astype(block.dtype)),  # many losses are finite only there
        *(_attempt(parameter, values) for values in (*term.bounds(), term.width())),
    ]


def _probe_maps(form: Form) -> list[Probe]:
    """One probe for each dual block, so that it does not matter how the maps are split into links."""
    probes = np.zeros((len(form.dual), 2))
    for link in form.links:
        try:
            image = link.map.forward(_signs(form.primal[link.primal], 13 + link.primal))
            for branch in link.branches:
                weights = _signs(form.dual[branch.dual], 12)
                probes[branch.dual] += _sketch(branch.forward(image), weights, form.eps)
        except FloatingPointError:  # a run that ends on this error is still saved
            probes[link.branches[0].dual] = _FAILED
    return [(sketch, error) for sketch, error in probes]


def _attempt(probe: Callable[[Any], Probe], argument: Any) -> Probe:
    """A user's term may fail at a point that no solve comes to. That too is a fact about it."""
    try:
        return probe(argument)
    except Exception:
        return _FAILED
