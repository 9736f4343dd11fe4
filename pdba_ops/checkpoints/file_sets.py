"""A checkpoint of several ranks: a file for each, and an index that names the last whole set."""

import os
import re
import secrets
from collections.abc import Callable
from contextlib import suppress

from ..team import Team
from .archive import Path, open_archive, reading, title, write_archive


def _member(path: Path, label: str, rank: int) -> str:
    return f"{os.path.realpath(path)}.{label}.rank{rank}"


def write_set(team: Team, path: Path, write: Callable[[str], None]) -> None:
    """Write a new set beside the old. Replacing the index commits it, so a kill leaves one set or the other."""
    label = team.gather(secrets.token_hex(4))[0]
    try:
        with team.together():
            write(_member(path, label, team.rank))
    except Exception:
        with suppress(OSError):
            os.remove(_member(path, label, team.rank))
        raise
    with team.together():
        if team.rank == 0:
            write_archive(path, {"ranks": team.size, "set": label}, {})
    folder, index = os.path.split(os.path.realpath(path))
    ours = re.compile(re.escape(index) + r"\.([0-9a-f]{8})\.rank(\d+)(\.[0-9a-f]{8}\.partial)?")
    for name in os.listdir(folder):
        if (found := ours.fullmatch(name)) and found[1] != label and int(found[2]) % team.size == team.rank:
            with suppress(OSError):
                os.remove(os.path.join(folder, name))


def own_file(team: Team, path: Path) -> str:
    """This rank's file of the set that the index at ``path`` names. Only rank 0 needs to see the index."""
    ranks = label = None
    if team.rank == 0:
        with open_archive(path) as index, reading(path):
            header = index.header
            if "ranks" in header:
                ranks, label = int(header["ranks"]), f"{int(header['set'], 16):08x}"
        if ranks != team.size:
            saver = "a solve without MPI" if ranks is None else f"{ranks} MPI ranks"
            raise ValueError(
                f"{title(path)} was saved by {saver}, and this job has {team.size} ranks. Resume it as it was "
                "started, or warm start from the x and y of its result."
            )
    file = _member(path, team.gather(label)[0], team.rank)
    if not os.path.exists(file):
        raise ValueError(f"{title(path)} lacks its file {file!r}. Keep the set together.")
    return file
