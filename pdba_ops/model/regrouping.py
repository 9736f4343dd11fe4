"""Blocks split by the size of their rows or columns, so that a badly scaled matrix gets several steps."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.sparse
from pyproximal.projection import BoxProj

from .. import prox
from .operators import Matrix, Operator, is_identity, is_plain
from .policy.proxes.penalties import Huber
from .shield import BlockProx
from .standard_form import Block, Branch, Link, StandardForm

# Groups are this factor apart. More of them than this would cost more in overhead than they save.
_SPACING, _MOST_GROUPS = 10.0, 6
# Below this spread, one step serves.
_WIDE_SPREAD = 30.0
_ENTRYWISE = (
    *(pyproximal.Box, pyproximal.L1, pyproximal.L2, Huber),
    *(prox.Equals, prox.Hinge, prox.Logistic, prox.Poisson, prox.Quantile),
)


def regroup(form: StandardForm) -> StandardForm:
    """An equal problem in more blocks, or ``form`` itself.

    A block is split only if its term acts entry by entry, and all its operators are matrices or diagonal.
    """
    count = len(form.primal)
    groups = [_groups(form, index) for index in range(len(form.blocks))]
    if all(each == [None] for each in groups):
        return form
    new = StandardForm(form.spaces, form.eps, form.team)
    places: list[list[int]] = []
    order = []
    for index, block in enumerate(form.blocks):
        side = new.primal if index < count else new.dual
        places.append(list(range(len(side), len(side) + len(groups[index]))))
        positions = np.arange(block.span.start, block.span.stop).reshape(block.size, -1)
        for number, group in enumerate(groups[index]):
            order.append(positions[slice(None) if group is None else group].ravel())
            span = slice(new.length, new.length + order[-1].size)
            side.append(replace(block if group is None else _part(block, group, number == 0), span=span))
    for link in form.links:
        new.links += _parts_of_link(link, groups, places, count)
    new.origin = form, np.concatenate(order)
    return new


def _matrix(link: Link) -> Any:
    source = link.operator.source
    if is_identity(source):
        return scipy.sparse.eye_array(link.operator.shape[0], format="csr")
    if type(source) is Matrix:
        return source.matrix
    return scipy.sparse.diags_array(np.broadcast_to(source.diag, source.dims).ravel() * 1.0, format="csr")


def _is_explicit(link: Link) -> bool:
    source = link.operator.source
    return link.direct and (
        type(source) is Matrix or is_identity(source) or is_plain(source, pylops.Diagonal)
    )


def _norms(link: Link, axis: int) -> np.ndarray:
    """The norms of the columns (axis 0) or rows, relative to the largest."""
    source = link.operator.source
    if type(source) is not Matrix:
        norms = np.abs(np.broadcast_to(getattr(source, "diag", 1), source.dims), dtype=float).ravel()
    elif scipy.sparse.issparse(source.matrix):
        norms = np.sqrt(abs(source.matrix).astype(float).power(2).sum(axis=axis))
    else:
        matrix = source.matrix
        norms = np.sqrt(
            np.einsum("ij,ij->" + "ji"[axis], matrix, matrix.conj(), dtype=np.result_type(matrix, float)).real
        )
    return norms / (norms.max() or 1)


def _groups(form: StandardForm, index: int) -> list[Any]:
    """The index arrays that a block splits into, or ``[None]``."""
    block, dual = form.blocks[index], index - len(form.primal)
    links = [
        link
        for link in form.links
        if (link.primal == index if dual < 0 else any(branch.dual == dual for branch in link.branches))
    ]
    entrywise = all(
        part == slice(0, block.size) and type(term) in _ENTRYWISE for part, term in block.prox.parts
    )
    if not (links and entrywise and all(map(_is_explicit, links))):
        return [None]
    # An identity says nothing about scale.
    sizes = [_norms(link, int(dual >= 0)) for link in links if not is_identity(link.operator.source)]
    norms = np.max(sizes, axis=0) if sizes else np.ones(1)
    present = norms[norms > 0]
    # A weak column is an unknown that hardly moves. Weak rows hurt only when the strong ones are few.
    if not present.size or (present.min() if dual < 0 else np.quantile(present, 0.25)) > 1 / _WIDE_SPREAD:
        return [None]
    depth = -np.log(np.maximum(norms, present.min()))
    levels = np.minimum(depth // max(np.log(_SPACING), depth.max() / _MOST_GROUPS), _MOST_GROUPS - 1)
    return [np.flatnonzero(levels == level) for level in np.unique(levels)]


def _part(block: Block, indices: np.ndarray, first: bool) -> Block:
    def taken(term: Any) -> Any:
        part = copy.copy(term)
        for name, value in vars(term).items():
            if isinstance(value, BoxProj):
                setattr(part, name, taken(value))
            elif isinstance(value, np.ndarray) and value.size == block.size:
                setattr(part, name, value.ravel()[indices])
            elif name == "size":
                part.size = None
            elif name == "constant" and not first:
                part.constant = 0.0
        return part

    parts = [(slice(0, indices.size), taken(term)) for _, term in block.prox.parts]
    return replace(block, size=indices.size, prox=BlockProx(block.name, parts, indices.size))


def _parts_of_link(link: Link, groups: list[list[Any]], places: list[list[int]], count: int) -> list[Link]:
    row = count + link.branches[0].dual
    if len(groups[link.primal]) == len(groups[row]) == 1:
        branches = [replace(branch, dual=places[count + branch.dual][0]) for branch in link.branches]
        return [Link(places[link.primal][0], link.operator, branches)]
    old, matrix, links = link.operator, _matrix(link), []
    for j, rows in zip(places[row], groups[row], strict=True):
        strip = matrix if rows is None else matrix[rows]
        for i, columns in zip(places[link.primal], groups[link.primal], strict=True):
            piece = strip if columns is None else strip[:, columns]
            # Leaving out zeros lets unrelated parts be tuned apart, but every dual block needs a link.
            if abs(piece).max() > 0 or (i == places[link.primal][0] and abs(strip).max() == 0):
                operator = Operator(
                    Matrix(piece, old.name), old.name, old.domain, old.image, old.takes_complex
                )
                links.append(Link(i, operator, [Branch(j, slice(0, piece.shape[0]))]))
    return links
