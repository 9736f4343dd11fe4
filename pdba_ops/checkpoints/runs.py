"""The state of a run, saved together with what is needed to tell whether it fits a problem."""

import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays import aligned_copy
from ..model.fingerprint import fingerprint, is_same_problem
from ..model.form import Form
from ..model.sides import Terms
from ..model.spaces import Starts
from . import v1
from .archive import Archive, Path, open_archive, reading, title, write_archive
from .file_sets import own_file, write_set

if TYPE_CHECKING:
    from ..backends.placement import Placement

State = dict[str, Any]
Lower = Callable[[Starts, Starts], Form]

_DTYPES = {name: np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")}
_LONGEST_ENTRY = 4  # in primal-dual vectors, for files that were compressed


class Saved(NamedTuple):
    """A checkpoint, read for a problem of its shapes. Without ``same_problem``, the terms or operators differ."""

    form: Form
    settings: dict[str, Any]
    state: State
    same_problem: bool


def save(
    path: Path, kind: str, form: Form, placement: "Placement", state: State, settings: dict[str, Any]
) -> None:
    """Write ``state``, a nested dict of numbers, strings and arrays. ``kind`` names the method."""
    arrays = {"fingerprint": fingerprint(form)}
    header = {
        "solver": kind,
        "x": [[space.shape, space.dtype.name] for space in form.spaces.x],
        "y": [[space.shape, space.dtype.name] for space in form.spaces.y],
        "blocks": _layout(form),
        "iterations": int(state["n"]),
        "settings": settings,
        "state": _split(state, "", arrays),
        "arrays": list(arrays),
    } | placement.record()
    if placement.team.distributed:
        write_set(placement.team, path, lambda file: write_archive(file, header, arrays))
    else:
        write_archive(path, header, arrays)


def load(path: Path, kind: str, placement: "Placement", lower: Lower) -> Saved:
    """Read what `save` wrote, in any format so far. ``lower`` makes the form from starts of the saved shapes."""
    file = own_file(placement.team, path) if placement.team.distributed else path
    with open_archive(file) as archive:
        header = archive.header
        _require_same_solver(file, header, kind, placement.team.distributed)
        with reading(file):
            x0, y0 = _stand_ins(header["x"]), _stand_ins(header["y"])
            blocks = [[int(size), str(dtype)] for size, dtype in header["blocks"]]
            iterations = int(header["iterations"])
        placement.recall(header)
        _require_sizes(file, x0, placement.problem._f)
        _require_sizes(file, y0, placement.problem._g)
        with reading(file):  # before anything is built on the header's shapes
            if archive.size("iterate") < sum(start.size for start in x0 if start is not None):
                raise ValueError("its iterate is shorter than its header says")
        form = lower(x0, y0)
        archive.most_bytes += 8 * max(_LONGEST_ENTRY * form.length, iterations)

        order = v1.saved_order(placement.problem, form, blocks, lower) if archive.version == 1 else None
        if order is None and blocks != _layout(form):
            raise ValueError(
                f"{title(file)} is for a problem of other shapes or dtypes: its blocks are "
                f"{reprlib.repr(blocks)}, and this problem's are {reprlib.repr(_layout(form))}. "
                "Build the problem as it was when the file was saved."
            )
        with reading(file):
            settings, state = v1.read(archive, form, order) if archive.version == 1 else _read(archive)
            probes = state.pop("fingerprint", None)
            _check(state, form)
    state["iterate"] = aligned_copy(state["iterate"])
    # Format 1 has no fingerprint, and was always taken to be of the problem at hand.
    return Saved(form, settings, state, probes is None or is_same_problem(form, probes))


def _layout(form: Form) -> list[list[Any]]:
    return [[block.size, block.dtype.name] for block in form.blocks]


def _split(tree: State, prefix: str, arrays: dict[str, np.ndarray]) -> State:
    """Return the numbers and strings of a tree, and add its arrays to ``arrays`` under dotted names."""
    plain: State = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            plain[key] = _split(value, f"{prefix}{key}.", arrays)
        elif value is None or isinstance(value, str | int | float):
            plain[key] = value
        elif (array := np.asarray(value)).dtype.kind not in "biufcU" or "." in key:
            raise TypeError(f"{prefix}{key} cannot be saved.")
        elif array.ndim == 0 and array.dtype.kind != "c":
            plain[key] = array.item()
        else:
            arrays[prefix + key] = array
    return plain


def _read(archive: Archive) -> tuple[dict[str, Any], State]:
    state = archive.header["state"]
    for key in archive.header["arrays"]:
        *parents, leaf = key.split(".")
        branch = state
        for parent in parents:
            branch = branch[parent]
        branch[leaf] = archive.read(key)
    if state["fingerprint"].dtype != np.float64:
        raise ValueError("its fingerprint is no array of numbers")
    return dict(archive.header["settings"]), state


def _check(state: State, form: Form) -> None:
    """An entry of one number would otherwise be broadcast over a whole vector."""
    for key in ("iterate", "output", *(["start"] if "start" in state else [])):
        if (state[key].shape, state[key].dtype) != ((form.length,), form.real_dtype):
            raise ValueError(f"its {key} does not fit its header")
    for name, values in state["history"].items():
        if np.shape(values) != (state["n"],):
            raise ValueError(f"its history of {name} does not fit its header")


def _require_same_solver(path: Path, header: dict[str, Any], kind: str, distributed: bool) -> None:
    if not distributed and ("ranks" in header or "splits" in header):
        raise ValueError(
            f"{title(path)} was saved under MPI. Load it on as many ranks, into a problem that is built "
            "from pylops-mpi objects."
        )
    with reading(path):
        saved = header["solver"]
    if saved != kind:
        raise ValueError(f"{title(path)} was saved by {saved}, not by {kind}. Load it with that solver.")


def _stand_ins(spaces: list[Any]) -> Starts:
    """Starts of the saved shapes and dtypes, which take no memory."""
    return [np.broadcast_to(np.zeros((), _DTYPES[dtype]), shape) for shape, dtype in spaces]


def _require_sizes(path: Path, starts: Starts, terms: Terms) -> None:
    sizes = [start.size for start in starts if start is not None]
    if len(sizes) != len(terms) or any(
        known not in (None, size) for known, size in zip(terms.sizes, sizes, strict=True)
    ):
        raise ValueError(
            f"{title(path)} is for a problem of other shapes: {terms.letter} took {reprlib.repr(sizes)} entries "
            f"there and takes {reprlib.repr(terms.sizes)} here. "
            "Build the problem as it was when the file was saved."
        )
