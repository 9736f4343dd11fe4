"""Nested arrays in an .npz file, written atomically and read without trusting it."""

import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

Path = str | os.PathLike[str]
_SMALL = 1 << 22  # bytes that any entry may take, whatever the problem's size
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    OSError,
    NotImplementedError,
)


def _flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, np.asarray(value)


def write_archive(path: Path, version: int, header: dict[str, Any], tree: dict[str, Any]) -> None:
    """Write beside ``path`` and then rename, so that a kill leaves the file that was there."""
    target = os.path.realpath(path)
    partial = f"{target}.{secrets.token_hex(4)}.partial"
    try:
        with open(partial, "xb") as file:
            np.savez(
                file, **dict(_flatten({"format_version": version, "header": json.dumps(header), **tree}))
            )
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.chmod(partial, os.stat(target).st_mode)
        os.replace(partial, target)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


class Archive:
    """An open checkpoint. No entry is read before its declared size has been checked."""

    def __init__(self, path: Path, newest_version: int) -> None:
        self.name, self._newest_version = f"The checkpoint {os.fspath(path)!r}", newest_version
        self._file = open(path, "rb")  # noqa: SIM115

    def __enter__(self) -> "Archive":
        try:
            with self.reading():
                self._zip = zipfile.ZipFile(self._file)
                version = int(self._read("format_version"))
            if version > self._newest_version:
                raise ValueError(
                    f"{self.name} has format version {version}, newer than the {self._newest_version} that this "
                    "release reads. Upgrade pdba_ops."
                )
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *details: object) -> None:
        self._file.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report whatever goes wrong inside as damage to the file."""
        try:
            yield
        except _DAMAGE as error:
            raise ValueError(
                f"{self.name} is truncated, damaged or no checkpoint at all ({error}). Use an earlier one."
            ) from error

    def _declared(self, key: str) -> tuple[int, int]:
        """The entries and bytes that an array says it has."""
        with self._zip.open(f"{key}.npy") as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        entries = math.prod(shape)
        if entries * dtype.itemsize > self._zip.getinfo(f"{key}.npy").file_size:
            raise ValueError(f"{key} is shorter than it claims")
        return entries, entries * dtype.itemsize

    def _read(self, key: str, longest: int = 0) -> np.ndarray:
        if self._declared(key)[1] > max(8 * longest, _SMALL):
            raise ValueError(f"{key} is too large for this problem")
        with self._zip.open(f"{key}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # reaching the end checks the CRC
        return array

    def require_vector(self, key: str, least: int) -> None:
        """Make sure that a header's shapes are backed by data before anything is built on them."""
        with self.reading():
            if self._declared(key)[0] < least:
                raise ValueError(f"{key} is shorter than the header says")

    def header(self) -> dict[str, Any]:
        return json.loads(self._read("header").item())

    def arrays(self, longest: int) -> dict[str, Any]:
        """Every entry, nested as it was written. None may hold more than ``longest`` numbers."""
        tree: dict[str, Any] = {}
        for member in self._zip.namelist():
            *parents, leaf = (key := member.removesuffix(".npy")).split(".")
            branch = tree
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[leaf] = self._read(key, longest)
        return tree
