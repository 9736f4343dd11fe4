"""Checkpoints: a run as an archive, and back. ``docs/checkpoints.md`` gives the format."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import aligned_copy
from ..backends import Backend
from ..backends.placement import Placement
from ..model.problem import Terms
from ..model.spaces import Starts
from ..model.standard_form import StandardForm
from .archive import Archive, Path, write_archive
from .file_sets import own_file, write_set
from .method import Method
from .run import Run
from .scales import Scales

FORMAT_VERSION = 1


def check_writable(path: Path) -> None:
    """Refuse before the first iteration a path that would fail after the last."""
    folder = os.path.dirname(os.path.abspath(path))
    if os.path.isdir(path) or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise ValueError(
            f"checkpoint {os.fspath(path)!r} cannot be written. Pass a file in a writable folder."
        )


def _layout(form: StandardForm) -> list[list[Any]]:
    return [[block.size, block.dtype.name] for block in form.blocks]


def save(path: Path, kind: str, run: Run, placement: Placement) -> None:
    spaces = run.form.spaces
    header = {
        "solver": kind,
        "x": [[space.shape, space.dtype.name] for space in spaces.x],
        "y": [[space.shape, space.dtype.name] for space in spaces.y],
        "blocks": _layout(run.form),
        "iterations": run.n,
        "tol": run.tol,
        "record": run.record,
    }

    def write(file: Path) -> None:
        write_archive(file, FORMAT_VERSION, header | placement.record(), run.state())

    if placement.team.distributed:
        write_set(placement.team, path, FORMAT_VERSION, header, write)
    else:
        write(path)


def load(
    path: Path,
    kind: str,
    placement: Placement,
    make_backend: Callable[[StandardForm], Backend],
    make_method: Callable[[Run], Method],
) -> Run:
    team = placement.team
    with Archive(
        own_file(team, path, FORMAT_VERSION) if team.distributed else path, FORMAT_VERSION
    ) as archive:
        with archive.reading():
            header = archive.header()
            saved_kind, blocks = header["solver"], header["blocks"]
            x, y = (
                [(tuple(map(int, shape)), np.dtype(dtype)) for shape, dtype in header[side]] for side in "xy"
            )
        if not team.distributed and ("ranks" in header or "splits" in header):
            raise ValueError(
                f"{archive.name} was saved under MPI. Load it on as many ranks, into a problem that is built "
                "from pylops-mpi objects."
            )
        if saved_kind != kind:
            raise ValueError(
                f"{archive.name} was saved by {saved_kind}, not by {kind}. Load it with that solver."
            )
        placement.recall(header)
        problem = placement.problem
        x0, y0 = _stand_ins(x, problem._f, archive.name), _stand_ins(y, problem._g, archive.name)
        archive.require_vector("iterate", sum(start.size for start in x0 if start is not None))
        form = placement.lower(x0, y0)
        if _layout(form) != blocks:
            raise ValueError(
                f"{archive.name} is for a problem of other shapes or dtypes: its blocks are {blocks}, and this "
                f"problem's are {_layout(form)}. Build the problem as it was when the file was saved."
            )
        backend = make_backend(form)
        with archive.reading():
            state = archive.arrays(longest=max(form.length, int(header["iterations"])))
            if (state["iterate"].shape, state["iterate"].dtype) != ((form.length,), form.real_dtype):
                raise ValueError("its iterate does not fit its header")
            state["iterate"] = aligned_copy(state["iterate"])
            backend.allocate(state["iterate"])
            scales = Scales(**state["scales"])
        run = Run(backend, scales, make_method, float(header["tol"]), tuple(header["record"]))
        with archive.reading():
            run.restore(state)
            _require_shapes(state, run.state())
    return run


def _require_shapes(saved: dict[str, Any], expected: dict[str, Any]) -> None:
    """An entry of one number would otherwise have been broadcast over a whole vector."""
    for key, value in expected.items():
        if isinstance(value, dict):
            _require_shapes(saved.get(key, {}), value)
        elif saved[key].shape != np.shape(value):
            raise ValueError(f"{key} has the wrong shape")


def _stand_ins(saved: list[tuple[tuple[int, ...], np.dtype]], terms: Terms, name: str) -> Starts:
    """Starts of the saved shapes and dtypes, which take no memory."""
    sizes = [np.prod(shape, dtype=object) for shape, _ in saved]
    if len(sizes) != len(terms) or any(
        known not in (None, size) for known, size in zip(terms.sizes, sizes, strict=True)
    ):
        raise ValueError(
            f"{name} is for a problem of other shapes: {terms.names[0][0]} took {sizes} entries there and takes "
            f"{terms.sizes} here. Build the problem as it was when the file was saved."
        )
    return [np.broadcast_to(np.zeros((), dtype), shape) for shape, dtype in saved]
