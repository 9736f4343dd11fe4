"""Between the user's x and y and the flat vector of a form."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .form import Branch, Form
from .spaces import Starts


class _Carrier(np.ndarray):
    """The ``.base`` of a result's y, with the dual blocks that cannot be recovered from x and y.

    ``of_g`` are those that its own g became, and ``of_f`` those that came from any f. The checksum tells
    whether y has been edited since.
    """

    checksum: int | None = None
    of_g: list[np.ndarray]
    of_f: list[np.ndarray]


def primal_arrays(form: Form, flat: np.ndarray) -> list[np.ndarray]:
    """Copies of the unknowns, in the user's shapes and dtypes."""
    pairs = zip(form.primal, form.spaces.x, strict=True)
    return [block.view(flat).astype(space.dtype).reshape(space.shape) for block, space in pairs]


def dual_arrays(form: Form, flat: np.ndarray, for_warm_start: bool = False) -> list[np.ndarray]:
    """One dual vector for each g that the user wrote. With ``for_warm_start`` they carry the hidden blocks."""
    arrays = []
    for branches, space in zip(form.rows, form.spaces.y, strict=True):
        y = np.zeros(space.shape, space.dtype)
        for branch in branches:
            branch.add_adjoint(form.dual[branch.dual].view(flat), y.reshape(-1))
        arrays.append(y)
    return with_hidden_duals(form, flat, arrays) if for_warm_start else arrays


def with_hidden_duals(form: Form, flat: np.ndarray, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return arrays equal to these, one for each g, from which `fill` gets back every dual block."""
    of_f = dual_blocks(form, flat, _from_f(form))
    pairs = zip(arrays, form.rows, strict=True)
    return [carrying(array, dual_blocks(form, flat, _hidden(branches)), of_f) for array, branches in pairs]


def carrying(y: np.ndarray, of_g: list[np.ndarray], of_f: list[np.ndarray]) -> np.ndarray:
    """An array equal to ``y`` whose ``.base`` holds these dual blocks, if there are any."""
    if not (of_g or of_f):
        return y
    carrier = _Carrier(y.shape, y.dtype)
    carrier[...] = y
    y = carrier.view(np.ndarray)
    carrier.checksum, carrier.of_g, carrier.of_f = _checksum(y), of_g, of_f
    return y


def carried(y: Any) -> tuple[list[np.ndarray], list[np.ndarray]] | None:
    """The dual blocks that `carrying` gave to ``y``, unless it has been edited since."""
    carrier = getattr(y, "base", None)
    is_intact = isinstance(carrier, _Carrier) and carrier.checksum == _checksum(y)
    return (carrier.of_g, carrier.of_f) if carrier is not None and is_intact else None


def dual_blocks(form: Form, flat: np.ndarray, which: Sequence[int] | None = None) -> list[np.ndarray]:
    """Copies of the dual blocks, or of those with the indices ``which``."""
    return [form.dual[j].view(flat).copy() for j in (range(len(form.dual)) if which is None else which)]


def fill_dual_blocks(
    form: Form, flat: np.ndarray, blocks: Sequence[np.ndarray], which: Sequence[int] | None = None
) -> bool:
    """Write back what `dual_blocks` gave if all of it fits, in any precision, and say whether it did."""
    views = [form.dual[j].view(flat) for j in (range(len(form.dual)) if which is None else which)]
    if [(each.shape, each.dtype.kind) for each in blocks] != [
        (each.shape, each.dtype.kind) for each in views
    ]:
        return False
    for view, values in zip(views, blocks, strict=True):
        view[:] = values
    return True


def fill(form: Form, flat: np.ndarray, x0: Starts, y0: Starts, given_y0: Sequence[Any] | None = None) -> None:
    """Write the starts into a zeroed flat vector.

    ``given_y0`` has the user's own array for each of ``y0``, where those are copies.
    """
    for block, start in zip(form.primal, x0, strict=True):
        if start is not None:
            block.view(flat)[:] = start.ravel()
    of_f = None
    for branches, start, given in zip(form.rows, y0, y0 if given_y0 is None else given_y0, strict=True):
        if start is not None:
            _share_out(form, flat, branches, start.ravel())
        if hidden := carried(given):
            of_g, of_f = hidden
            fill_dual_blocks(form, flat, of_g, _hidden(branches))
    if of_f is not None:
        fill_dual_blocks(form, flat, of_f, _from_f(form))


def _share_out(form: Form, flat: np.ndarray, branches: list[Branch], y: np.ndarray) -> None:
    """Split each entry of ``y`` evenly among the summands that take it directly."""
    plain = [branch for branch in branches if branch.inner is None]
    if len(plain) > 1:
        takers = np.zeros(y.size, y.real.dtype)
        for branch in plain:
            takers[branch.part] += 1
        y = y / np.maximum(takers, 1)
    for branch in plain:
        form.dual[branch.dual].view(flat)[:] = y[branch.part]


def _checksum(y: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(y).data)


def _from_f(form: Form) -> range:
    return range(sum(map(len, form.rows)), len(form.dual))


def _hidden(branches: list[Branch]) -> list[int]:
    """The dual blocks of one g that its y does not show: those behind a map, and those that overlap."""
    ordered = sorted(branches, key=lambda branch: branch.part.start)
    hidden, reached = [], 0
    for place, branch in enumerate(ordered, 1):
        meets_next = place < len(ordered) and ordered[place].part.start < branch.part.stop
        if branch.inner is not None or branch.part.start < reached or meets_next:
            hidden.append(branch.dual)
        reached = max(reached, branch.part.stop)
    return hidden
