"""Format 1, which release 0.1.0 wrote. No other module knows its keys or its order of entries.

With tuned steps, that release split a block into groups by the norms of its matrices' rows or columns, and
saved every vector group by group. The header lists the groups as blocks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..maps import identity
from ..maps.algebra import Product
from ..maps.base import Adjoint, LinearMap
from ..maps.entrywise import RealPart
from ..model.form import Form, Link
from ..model.problem import Problem
from ..model.spaces import Space, Starts
from .archive import Archive

_SPACING, _MOST_GROUPS = 10.0, 6


def saved_order(
    problem: Problem, form: Form, saved: list[list[Any]], lower: Callable[[Starts, Starts], Form]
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
    layouts = {name: _layout(operator) for operator, name in problem._grid.values()}
    order: list[np.ndarray] = []
    for index, block in enumerate(form.blocks):
        listed = saved[len(order) : len(order) + _MOST_GROUPS]
        sizes, axis = [size for size, _ in listed], int(index >= len(form.primal))
        groups = _groups(block.size, links[index], axis, sizes, layouts)
        if not groups or listed[0][1].startswith("complex") != (block.dtype.kind == "c"):
            return None
        places = np.arange(block.span.start, block.span.stop).reshape(block.size, -1)
        order += [places[group].ravel() for group in groups]
    return np.concatenate(order) if len(order) == len(saved) else None


def _in_double(spaces: list[Space]) -> Starts:
    return [np.broadcast_to(np.zeros((), np.result_type(each.dtype, "d")), each.shape) for each in spaces]


def _layout(operator: Any) -> str:
    """The memory order of a user's dense matrix, which decided how its norms were rounded."""
    matrix = getattr(operator, "A", operator) if hasattr(operator, "matvec") else operator
    return "F" if isinstance(matrix, np.ndarray) and abs(matrix.strides[0]) < abs(matrix.strides[1]) else "C"


def _groups(size: int, links: list[Link], axis: int, listed: list[int], layouts: dict[str, str]) -> list[Any]:
    """The entries of each group of a block, if their sizes are the first of those ``listed``.

    Whether a block was split depended on the exact types of its term and operators. The header tells it
    without them, since the first group of a split block is shorter than the block.
    """
    if listed[:1] == [size]:
        return [np.arange(size)]
    # An identity says nothing about scale.
    scaled = [link for link in links if not _bare(link.map).is_identity]
    for guess in "CF":  # for matrices inside terms
        sizes = [_norms(_bare(link.map), axis, layouts.get(link.name, guess)) for link in scaled]
        if any(each.size != size for each in sizes) or not np.any(sizes):
            break
        levels = _levels(np.max([each / (each.max() or 1) for each in sizes], axis=0))
        groups = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        if list(map(len, groups)) == listed[: len(groups)]:
            return groups
    return []


def _bare(linear: LinearMap) -> LinearMap:
    """A map without the conversions between real and complex vectors at its ends."""
    while hasattr(linear, "known"):
        linear = linear.known
    if isinstance(linear, Product):
        for end, rest in ((linear.outer, linear.inner), (linear.inner, linear.outer)):
            if isinstance(end.inner if isinstance(end, Adjoint) else end, RealPart):
                return _bare(rest)
    if isinstance(linear.inner if isinstance(linear, Adjoint) else linear, RealPart):
        return identity(linear.shape[0], linear.domain)
    return linear


def _levels(norms: np.ndarray) -> np.ndarray:
    """The group of each column or row. Norms often lie on a border, so keep every rounding as it was."""
    depth = -np.log(np.maximum(norms, norms[norms > 0].min()))
    return np.minimum(depth // max(np.log(_SPACING), depth.max() / _MOST_GROUPS), _MOST_GROUPS - 1)


def _norms(linear: LinearMap, axis: int, layout: Any) -> np.ndarray:
    """The norms of the columns (axis 0) or rows of a matrix or a diagonal. Any other map has none."""
    matrix = linear.array()
    if isinstance(matrix, np.ndarray):
        matrix = np.asarray(matrix, order=layout)
        return np.sqrt(np.einsum("ij,ij->" + "ji"[axis], matrix, matrix.conj()).real)
    if matrix is not None:
        return np.sqrt(abs(matrix).power(2).sum(axis=axis))
    diagonal = linear.selection()
    return np.empty(0) if diagonal is None else np.abs(np.broadcast_to(diagonal[1], linear.shape[0]))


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
