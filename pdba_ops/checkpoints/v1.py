"""Format 1, which release 0.1.0 wrote. No other module knows its keys or its order of entries.

With tuned steps, that release split a block into groups by the norms of its matrices' rows or columns, and
saved every vector group by group. The header lists the groups as blocks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..maps.base import LinearMap
from ..model.form import Form, Link
from ..model.spaces import Space, Starts
from .archive import Archive

_SPACING, _MOST_GROUPS = 10.0, 6


def saved_order(
    form: Form, saved: list[list[Any]], lower: Callable[[Starts, Starts], Form]
) -> np.ndarray | None:
    """The place in the form of each saved real. It is None unless ``saved`` lists the form's blocks in groups."""
    if len(saved) <= len(form.blocks) or form.team.distributed:
        return None
    if form.spaces.single:  # the norms were those of the user's own arrays
        form = lower(_in_double(form.spaces.x), _in_double(form.spaces.y))
    links: list[list[Link]] = [[] for _ in form.blocks]
    for link in form.links:
        for index in (link.primal, *(len(form.primal) + branch.dual for branch in link.branches)):
            links[index].append(link)
    order: list[np.ndarray] = []
    for index, block in enumerate(form.blocks):
        listed = saved[len(order) : len(order) + _MOST_GROUPS]
        groups = _groups(
            block.size, links[index], int(index >= len(form.primal)), [size for size, _ in listed]
        )
        if not groups or listed[0][1].startswith("complex") != (block.dtype.kind == "c"):
            return None
        places = np.arange(block.span.start, block.span.stop).reshape(block.size, -1)
        order += [places[group].ravel() for group in groups]
    return np.concatenate(order) if len(order) == len(saved) else None


def _groups(size: int, links: list[Link], axis: int, listed: list[int]) -> list[np.ndarray]:
    """The entries of each group of a block, if their sizes are the first of those ``listed``.

    Whether a block was split depended on the exact types of its term and operators. The header tells it
    without them, since the first group of a split block is shorter than the block.
    """
    if listed[:1] == [size]:
        return [np.arange(size)]
    for memory_order in "CF":  # that of the user's matrix decided how its norms were rounded
        if (levels := _levels(links, axis, memory_order)) is not None:
            groups = [np.flatnonzero(levels == level) for level in np.unique(levels)]
            if list(map(len, groups)) == listed[: len(groups)]:
                return groups
    return []


def _in_double(spaces: list[Space]) -> Starts:
    return [
        np.broadcast_to(np.zeros((), np.result_type(each.dtype, np.float64)), each.shape) for each in spaces
    ]


def _levels(links: list[Link], axis: int, memory_order: Any) -> np.ndarray | None:
    """The group of each column (axis 0) or row. Norms often lie on a border, so keep every rounding as it was."""
    sizes = []
    for link in links:
        if not link.map.is_identity:
            norms = _norms(link.map, axis, memory_order) if link.direct else None
            if norms is None:
                return None
            sizes.append(norms / (norms.max() or 1))
    if not np.any(sizes):
        return None
    norms = np.max(sizes, axis=0)
    depth = -np.log(np.maximum(norms, norms[norms > 0].min()))
    return np.minimum(depth // max(np.log(_SPACING), depth.max() / _MOST_GROUPS), _MOST_GROUPS - 1)


def _norms(linear: LinearMap, axis: int, memory_order: Any) -> np.ndarray | None:
    matrix = linear.array()
    if isinstance(matrix, np.ndarray):
        matrix = np.asarray(matrix, order=memory_order)
        return np.sqrt(np.einsum("ij,ij->" + "ji"[axis], matrix, matrix.conj()).real)
    if matrix is not None:
        return np.sqrt(abs(matrix).power(2).sum(axis=axis))
    diagonal = linear.selection()
    if diagonal is None or linear.shape[0] != linear.shape[1]:
        return None
    return np.abs(np.broadcast_to(diagonal[1], linear.shape[0]))


def read(archive: Archive, form: Form, order: np.ndarray | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings and the state. ``migrated`` holds what is still of use from the method's own state."""

    def number(key: str) -> Any:
        return archive.read(key).item()

    def vector(key: str, length: int = form.length) -> np.ndarray:
        saved = archive.read(key)
        if (saved.shape, saved.dtype) != ((length,), form.real_dtype):
            raise ValueError(f"its {key} does not fit its header")
        if order is not None:
            saved[order[:length]] = saved.copy()
        return saved

    kind, record = archive.header["solver"], list(archive.header["record"])
    is_pdba, nearest = kind.startswith("PDBA"), kind.endswith("nearest=True")
    migrated: dict[str, Any] = {}
    if is_pdba:
        norms, violations = archive.read("scales.norms"), archive.read("method.scheme.violations")
        names = ["x0", "back", *(f"normal{j}" for j in range(len(violations)))]
        names += ["previous"] if "method.scheme.previous" in archive.keys else []
        migrated["norm"] = float(np.linalg.norm(norms, 2)) if norms.any() else 1.0
        migrated["small_steps"] = number("method.small_steps")
        migrated["scheme"] = {name: vector(f"method.scheme.{name}") for name in names}
        migrated["scheme"]["violations"] = violations
    if nearest:
        migrated["centre"] = vector("method.centre", form.primal_length)
    if "fixed steps" in kind:
        migrated["scale"] = number("method.splitting.scale" if nearest else "method.scale")

    series = ["primal_residual", "dual_residual", *(["distance"] if is_pdba else []), *record]
    state = {
        "n": number("n"),
        "seconds": number("seconds"),
        "products": archive.read("products"),
        "residuals": {name: number(f"residuals.{name}") for name in ("primal", "dual", "name", "exact")},
        "history": {name: archive.read(f"history.{name}") for name in series},
        "iterate": vector("iterate"),
        "output": vector("output"),
        "migrated": migrated,
    }
    if "distance" in record and not is_pdba:
        state["start"] = vector("start")
    return {"tol": float(archive.header["tol"]), "record": record}, state
