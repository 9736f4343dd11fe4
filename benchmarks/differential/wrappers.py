"""PyProximal's wrappers around random functions, and a user's own term."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import pyproximal as pp

from .functions import Frame, Function, Site

Kind = Callable[[Site], Function]


def _combined(name: str, stock: Callable, parts: list[tuple[Function, Callable]], slope: Any) -> Function:
    """The sum of functions, each of its own linear image of the argument."""
    valued = [(part.value, image) for part, image in parts if part.value]
    limited = [(part.violation, image) for part, image in parts if part.violation]
    return Function(
        f"{name}({', '.join(part.name for part, _ in parts)})",
        stock,
        (lambda z: sum(value(image(z)) for value, image in valued)) if valued else None,
        lambda z: sum(part.model(image(z)) for part, image in parts),
        (lambda z: max(violation(image(z)) for violation, image in limited)) if limited else None,
        lambda z: [each for part, image in parts for each in part.constraints(image(z))],
        slope=slope,
    )


def summed(site: Site, first: Kind, second: Kind) -> Function:
    parts = [first(site), second(site)]
    return _combined(
        "Sum",
        lambda at: pp.Sum([part.stock(at) for part in parts]),
        [(part, lambda z: z) for part in parts],
        sum(part.slope for part in parts),
    )


def stacked(site: Site, first: Kind, second: Kind) -> Function:
    if site.size < 6:
        return first(site)
    cut = int(site.rng.integers(3, site.size - 2))
    spans, sizes = [slice(0, cut), slice(cut, None)], [cut, site.size - cut]
    parts = [
        (kind(Site(site.rng, site.truth[span], site.baseline[span])), span)
        for kind, span in zip((first, second), spans, strict=True)
    ]
    return _combined(
        "VStack",
        lambda at: pp.VStack(
            [part.stock(replace(at, baseline=at.baseline[span])) for part, span in parts], sizes
        ),
        [(part, lambda z, span=span: z[span]) for part, span in parts],
        np.concatenate([np.broadcast_to(part.slope, n) for (part, _), n in zip(parts, sizes, strict=True)]),
    )


def rotated(site: Site, kind: Kind, _: Kind) -> Function:
    q = np.linalg.qr(site.rng.standard_normal((site.size, site.size)))[0]
    inner = kind(Site(site.rng, q @ site.truth, q @ site.baseline))

    def stock(at: Frame) -> object:
        term = inner.stock(replace(at, baseline=q @ at.baseline))
        return pp.Orthogonal(term, pylops.MatrixMult(at.array(q), dtype=at.precision))

    return _combined(
        "Orthogonal", stock, [(inner, lambda z: q @ z)], q.T @ np.broadcast_to(inner.slope, len(q))
    )


def rescaled(site: Site, kind: Kind, _: Kind) -> Function:
    """Units and baseline by ``c * f.precomposition(a, b)``, instead of by the function's own parameters."""
    inner = kind(site)

    def stock(at: Frame) -> object:
        return at.wrapped(inner.stock(Frame(1.0, np.zeros_like(at.baseline), 1.0, at.precision)))

    return replace(inner, name=f"wrapped {inner.name}", stock=stock, entrywise=False, slope=0.0)


class UserProx:
    """A term of which the solver sees only the prox."""

    def __init__(self, term: Any) -> None:
        self._term = term

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self._term.prox(x, tau)


class UserTerm(UserProx):
    """The same with a value, which for a constraint says whether it is met."""

    def __init__(self, function: Function, frame: Frame) -> None:
        super().__init__(function.stock(frame))
        self._function, self._frame = function, frame

    def __call__(self, x: np.ndarray) -> float | bool:
        function, frame = self._function, self._frame
        z = x / np.asarray(frame.unit, float) - frame.baseline
        if function.value is None:
            return bool(function.violation(z) < 1e-6)
        return float(frame.weight * function.value(z))
