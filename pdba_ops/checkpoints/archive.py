"""Named arrays in an .npz file, written atomically and read without trusting it."""

import errno
import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

Path = str | os.PathLike[str]
FORMAT_VERSION = 2

_SMALL = 1 << 22  # bytes that any entry may unpack to
_BEST_COMPRESSION = 1032  # of deflate
# Some systems cannot open or sync a folder.
_NO_FOLDER_SYNC = (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP)


def title(path: Path) -> str:
    """What messages call the file."""
    return f"The checkpoint {os.fspath(path)!r}"


def _target(path: Path) -> str:
    """The file that a save replaces, behind any symbolic links."""
    target = os.path.realpath(os.fsdecode(path))
    if not os.path.basename(path) or (os.path.lexists(target) and not os.path.isfile(target)):
        raise OSError(errno.EINVAL, "Not a regular file", target)
    return target


def _partial(target: str) -> str:
    return f"{target}.{secrets.token_hex(4)}.partial"


def check_writable(path: Path) -> None:
    """Create a file as a save does, to refuse before the first iteration a path that would fail later."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"checkpoint is {path!r}. Pass the path of a file.")
    try:
        partial = _partial(_target(path))
        open(partial, "xb").close()
        os.remove(partial)
    except OSError as error:
        raise ValueError(
            f"checkpoint {os.fspath(path)!r} cannot be written ({error.strerror}). "
            "Pass a file in a writable folder."
        ) from error


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write beside ``path`` and then rename, so that a kill or a power cut leaves the old file or the new."""
    target = _target(path)
    partial = _partial(target)
    entries: dict[str, Any] = {"format_version": FORMAT_VERSION, "header": json.dumps(header), **arrays}
    try:
        with open(partial, "xb") as file:
            with suppress(FileNotFoundError):
                os.chmod(partial, os.stat(target).st_mode)
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            os.remove(partial)
    _sync_folder(os.path.dirname(target))


def _sync_folder(folder: str) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_FOLDER_SYNC:
            raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any error inside as damage to the file: parsers of damaged bytes raise every kind."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{title(path)} is truncated, damaged or no checkpoint at all ({error}). Use an earlier one."
        ) from error


class Archive:
    """An open checkpoint. An entry's size is checked before it is read, and its checksum before it is parsed.

    We write entries uncompressed, so none is longer than its file. One that somebody compressed may unpack
    to ``most_bytes``.
    """

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self._file_size = os.fstat(file.fileno()).st_size
        self.most_bytes = _SMALL
        with reading(path):
            self._zip = zipfile.ZipFile(file)
            for member in self._zip.infolist():
                self._zip.open(member).close()  # compares its name with the one in the directory
            self.keys = [name.removesuffix(".npy") for name in self._zip.namelist()]
            self.version = int(self.read("format_version"))
            if self.version < 1:
                raise ValueError(f"format version {self.version}")
        if self.version > FORMAT_VERSION:
            raise ValueError(
                f"{title(path)} has format version {self.version}, newer than the {FORMAT_VERSION} that this "
                "release reads. Upgrade pdba_ops."
            )
        with reading(path):
            self.header: dict[str, Any] = dict(json.loads(self.read("header").item()))

    def size(self, key: str) -> int:
        """The bytes of an entry, as far as the length of the file bears them out."""
        return min(self._zip.getinfo(f"{key}.npy").file_size, _BEST_COMPRESSION * self._file_size)

    def read(self, key: str) -> np.ndarray:
        size = self._zip.getinfo(f"{key}.npy").file_size
        if size > max(self._file_size, self.most_bytes):
            raise ValueError(f"{key} is too large for this problem")
        with self._zip.open(f"{key}.npy") as member:
            content = io.BytesIO(member.read(size + 1))  # reaching the end checks the CRC
        np.lib.format.read_magic(content)
        shape, _, dtype = np.lib.format.read_array_header_1_0(content)
        if content.tell() + math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{key} is not as long as it claims")
        content.seek(0)
        array = np.lib.format.read_array(content, allow_pickle=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    with open(path, "rb") as file:
        yield Archive(path, file)
