"""Classes that no rewrite can save, each with its way out."""

from typing import Any, NoReturn

import pyproximal
from pyproximal import projection
from pyproximal.optimization.pnp import _Denoise
from pyproximal.ProxOperator import _ChainOperator

from .registry import rule
from .site import refuse

_REWEIGHTED = "is not convex. Use L1, and update its weights between solves if you need more sparsity."

_REASONS: dict[tuple[type, ...], str] = {
    (
        pyproximal.L0,
        pyproximal.SCAD,
        pyproximal.Log,
        pyproximal.Log1,
        pyproximal.ETP,
        pyproximal.Geman,
        pyproximal.QuadraticEnvelopeCard,
    ): _REWEIGHTED,
    (
        pyproximal.L0Ball,
        pyproximal.QuadraticEnvelopeCardIndicator,
        projection.L0BallProj,
    ): "is not convex. Use L1Ball.",
    (
        pyproximal.L10Ball,
        pyproximal.L01Ball,
        projection.L10BallProj,
        projection.L01BallProj,
    ): "is not convex. Use L21 to make groups sparse.",
    (pyproximal.RelaxedMumfordShah,): "is not convex. Use Huber or TV.",
    (pyproximal.QuadraticEnvelopeRankL2,): (
        "has a prox that can fail and a value that does not match it. Use L2(b=M) with Nuclear."
    ),
    (pyproximal.RED, _Denoise): (
        "has only an approximate prox, of a function that need not be convex. "
        "If the denoiser is firmly nonexpansive, wrap it in pdba_ops.Resolvent."
    ),
    (pyproximal.Nonlinear,): (
        "takes its prox from a few steps of an optimiser. If the function is convex, "
        "pass pdba_ops.Smooth(gradient, value) instead, or override prox(x, tau) with a solve to full precision."
    ),
    (_ChainOperator,): (
        "(f.chain(g), or f * g) applies one prox after the other, which is not the prox of a known function. "
        "For f + g use pyproximal.Sum([f, g]), or pass them as separate terms."
    ),
}


def _register(classes: tuple[type, ...], reason: str) -> None:
    def refuse_term(term: Any, name: str) -> NoReturn:
        refuse(name, f"{'chain' if isinstance(term, _ChainOperator) else type(term).__name__} {reason}")

    rule(*classes, describe=refuse_term)(lambda term, site: refuse_term(term, site.name))


for _classes, _reason in _REASONS.items():
    _register(_classes, _reason)
