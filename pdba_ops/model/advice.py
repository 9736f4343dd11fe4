"""Warnings about problems that are valid, but probably not the one that was meant."""

import warnings

import numpy as np

from ..callers import callers_level
from ..errors import ModellingWarning
from .form import Block, Form
from .sides import Terms

# How large the imaginary part of L* b must be beside the real part, for real and for complex data b.
_WITH_REAL_DATA, _WITH_COMPLEX_DATA = 1e-3, 10.0


def warn_of_centred_differences(form: Form) -> None:
    """Warn of a sparsity norm of centred differences, which do not see a checkerboard."""
    for link in form.links:
        if not link.map.has_centred_differences:
            continue
        for branch in link.branches:
            block = form.dual[branch.dual]
            formulas = [formula.name for _, formula in block.term.kernel() or []]
            if branch.inner is None and formulas in (["absolute"], ["groups"]):
                warnings.warn(
                    f"{link.name} takes centred differences, so {block.name} does not see a checkerboard. "
                    'For total variation pass kind="forward", or use pdba_ops.tv.',
                    ModellingWarning,
                    stacklevel=callers_level(),
                )


def warn_of_real_starts(form: Form, freed: Form, f: Terms) -> None:
    """Warn of a real start that shuts out a part of the data. In ``freed`` that unknown is complex.

    The imaginary part of ``L* b`` is the gradient at zero that a real unknown cannot follow. Where ``b`` is
    real, the unknown is a spectrum or the like, and any such part is a loss. Where ``b`` is complex, a real
    unknown is a common choice, and noise or undersampling makes the imaginary part as large as the real one.
    """
    team = form.team
    gradients = {
        i: np.zeros(free.size, free.dtype)
        for i, (own, free) in enumerate(zip(form.primal, freed.primal, strict=True))
        if own.dtype != free.dtype
    }
    thresholds = dict.fromkeys(gradients, _WITH_REAL_DATA)
    for link in freed.links:
        if link.primal in gradients:
            data = {branch.dual: _data(freed.dual[branch.dual]) for branch in link.branches}
            if any(team.gather(any(each.imag.any() for each in data.values()))):
                thresholds[link.primal] = _WITH_COMPLEX_DATA
            if any(team.gather(any(each.any() for each in data.values()))):
                gradients[link.primal] += link.adjoint(data)
    for i, gradient in gradients.items():
        share = freed.primal[i].share
        if (
            team.norm(gradient.imag, share) > thresholds[i] * team.norm(gradient.real, share)
            and not team.rank
        ):
            start = f.label("x0", i)
            warnings.warn(
                f"{start} is real, so the unknown of {f.names[i]} stays real, but the data call for an "
                f"imaginary part. Pass a complex {start}, or none. If the unknown is meant to be real, say so "
                "with a term such as pyproximal.Box(-numpy.inf, numpy.inf) on it.",
                ModellingWarning,
                stacklevel=callers_level(),
            )


def _data(block: Block) -> np.ndarray:
    """The direction in which a term falls from zero. For a misfit it is that of its data."""
    zero = np.zeros(block.size, block.dtype)
    try:
        return block.term.for_probing().prox(zero.copy(), 1.0)
    except Exception:  # the first iteration reports it
        return zero
