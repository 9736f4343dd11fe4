"""Warnings about problems that are valid, but probably not the one that was meant."""

import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..adapters.operators.structure import gradient_axes, is_first_derivative
from ..callers import callers_level
from ..errors import ModellingWarning
from ..terms.base import Formula
from .assembly import inner_name
from .form import Block, Form, Link
from .problem import Problem
from .sides import Terms

# How large the imaginary part of L* b must be beside the real part, for real and for complex data b.
_WITH_REAL_DATA, _WITH_COMPLEX_DATA = 1e-3, 10.0


def _warn(text: str) -> None:
    warnings.warn(text, ModellingWarning, stacklevel=callers_level())


def _kernels_behind(form: Form, link: Link) -> Iterator[tuple[int, Block, Formula]]:
    """The dual blocks that take a link's image as it is, and are one formula."""
    for branch in link.branches:
        block = form.dual[branch.dual]
        if branch.inner is None and len(kernel := block.term.kernel() or []) == 1:
            yield branch.dual, block, kernel[0][1]


def warn_of_centred_differences(form: Form) -> None:
    """Warn of a sparsity norm of centred differences, which do not see a checkerboard."""
    for link in form.links:
        for _, block, formula in _kernels_behind(form, link) if link.map.has_centred_differences else ():
            if formula.name in ("absolute", "groups"):
                _warn(
                    f"{link.name} takes centred differences, so {block.name} does not see a checkerboard. "
                    'For total variation pass kind="forward", or use pdba_ops.tv.'
                )


def warn_of_misread_derivatives(form: Form, problem: Problem) -> None:
    """Warn of a term that takes the derivatives in its operator for something that they are not."""
    given = {name: operator for operator, name in problem._grid.values()}
    sources = form.feeds()[len(form.primal) :]
    for link in form.links:
        if (operator := given.get(link.name)) is None:
            continue
        is_centred = link.map.has_centred_differences and is_first_derivative(operator)
        axes = gradient_axes(operator)
        for j, block, formula in _kernels_behind(form, link) if is_centred or axes else ():
            if is_centred and formula.name == "box" and sources[j] == 1:
                lower, upper = map(np.asarray, formula.parameters)
                if np.any((lower < upper) & ((lower >= 0) | (upper <= 0))):
                    _warn(
                        f"{link.name} takes centred differences, which skip a sample, so {block.name} does "
                        'not make the unknown monotone. Pass kind="forward".'
                    )
            # A multiple of the axes also joins channels, and a divisor joins some of the axes.
            is_grouped = formula.name == "groups" and block.size == operator.shape[0]
            if axes and is_grouped and formula.rows % axes and axes % formula.rows:
                _warn(
                    f"{block.name} has ndim={formula.rows}, but {link.name} is a gradient along {axes} axes, "
                    f"so its groups mix different pixels. Pass ndim={axes}, or use pdba_ops.tv.isotropic, "
                    "which takes axes and channel_axis."
                )


def warn_of_transposed_starts(form: Form, problem: Problem) -> None:
    """Warn of a start that has the axes of a term or operator on it in another order."""
    if all(len(space.shape) < 2 for space in form.spaces.x):
        return
    f = problem._f
    declared = [(i, f.names[i], getattr(term, "dims", None)) for i, term in enumerate(f.terms)]
    for link in form.links:
        declared.append((link.primal, link.name, link.map.dims))
    for k, (name, term) in enumerate(zip(problem._g.names, problem._g.terms, strict=True)):
        if (dims := getattr(term, "dims", None)) is None:
            continue
        rows = {branch.dual for branch in form.rows[k]}
        for link in form.links:
            is_direct = link.map.is_identity or link.name == inner_name(name)
            if is_direct and any(branch.dual in rows for branch in link.branches):
                declared.insert(0, (link.primal, name, dims))
    warned = set()
    for i, name, dims in declared:
        shape = form.spaces.x[i].shape
        if i in warned or len(shape) < 2 or not isinstance(dims, tuple | list):
            continue
        own, other = ([n for n in each if n != 1] for each in (shape, dims))
        if own != other and Counter(own) == Counter(other):
            warned.add(i)
            start = f.label("x0", i)
            _warn(
                f"{name} takes the shape {tuple(dims)}, but {start} has the shape {shape}, and is not "
                f"transposed to fit. Build it with dims={shape}, or transpose {start} and the data."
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
            _warn(
                f"{start} is real, so the unknown of {f.names[i]} stays real, but the data call for an "
                f"imaginary part. Pass a complex {start}, or none. If the unknown is meant to be real, say so "
                "with a term such as pyproximal.Box(-numpy.inf, numpy.inf) on it."
            )


def _data(block: Block) -> np.ndarray:
    """The direction in which a term falls from zero. For a misfit it is that of its data."""
    zero = np.zeros(block.size, block.dtype)
    try:
        return block.term.for_probing().prox(zero.copy(), 1.0)
    except Exception:  # the first iteration reports it
        return zero
