"""Between the user's x and y and the flat vector of the standard form."""

import weakref
from typing import Any

import numpy as np

from .spaces import Starts
from .standard_form import Branch, StandardForm

# Dual blocks made by a rewrite cannot be recovered from x and y. They are kept for as long as the array that
# they were returned with lives, so that a warm start from a result is whole.
_hidden_duals: dict[int, list[np.ndarray]] = {}


def _before_regrouping(form: StandardForm, flat: np.ndarray) -> tuple[StandardForm, np.ndarray]:
    if form.origin is None:
        return form, flat
    whole, places = form.origin
    ordered = np.empty_like(flat)
    ordered[places] = flat
    return whole, ordered


def primal_arrays(form: StandardForm, flat: np.ndarray) -> list[np.ndarray]:
    """Copies of the unknowns, in the user's shapes and dtypes."""
    form, flat = _before_regrouping(form, flat)
    pairs = zip(form.primal, form.spaces.x, strict=True)
    return [block.view(flat).astype(space.dtype).reshape(space.shape) for block, space in pairs]


def dual_arrays(form: StandardForm, flat: np.ndarray) -> list[np.ndarray]:
    """One dual vector for each g that the user wrote."""
    form, flat = _before_regrouping(form, flat)
    arrays = []
    for branches, space in zip(form.rows, form.spaces.y, strict=True):
        y = np.zeros(space.shape, space.dtype)
        for branch in branches:
            branch.add_adjoint(form.dual[branch.dual].view(flat), y.reshape(-1))
        arrays.append(y)
    return arrays


def keep_hidden_duals(form: StandardForm, flat: np.ndarray, first_y: Any) -> None:
    """Tie the dual blocks that y does not show to its first array."""
    form, flat = _before_regrouping(form, flat)
    if hidden := _hidden(form):
        _hidden_duals[id(first_y)] = [form.dual[j].view(flat).copy() for j in hidden]
        weakref.finalize(first_y, _hidden_duals.pop, id(first_y), None)


def fill(form: StandardForm, flat: np.ndarray, x0: Starts, y0: Starts, first_y: Any) -> None:
    """Write the starts into a zeroed flat vector. ``first_y`` is the user's own object for ``y0[0]``."""
    if form.origin is not None:
        fill(form.origin[0], flat, x0, y0, first_y)
        flat[:] = flat[form.origin[1]]
        return
    for block, start in zip(form.primal, x0, strict=True):
        if start is not None:
            block.view(flat)[:] = start.ravel()
    for branches, start in zip(form.rows, y0, strict=True):
        if start is not None:
            plain = [branch for branch in branches if branch.inner is None]
            for branch in plain:
                sharing = sum(_overlap(branch, other) for other in plain)
                form.dual[branch.dual].view(flat)[:] = start.ravel()[branch.part] / sharing
    views = [form.dual[j].view(flat) for j in _hidden(form)]
    kept = _hidden_duals.get(id(first_y), [])
    if [(each.size, each.dtype) for each in kept] == [(each.size, each.dtype) for each in views]:
        for view, values in zip(views, kept, strict=True):
            view[:] = values


def _overlap(branch: Branch, other: Branch) -> bool:
    return branch.part.start < other.part.stop and other.part.start < branch.part.stop


def _hidden(form: StandardForm) -> list[int]:
    shown = {
        branch.dual
        for row in form.rows
        for branch in row
        if branch.inner is None and sum(_overlap(branch, other) for other in row) == 1
    }
    return [j for j in range(len(form.dual)) if j not in shown]
