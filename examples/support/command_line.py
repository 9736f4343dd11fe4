"""Where the examples write, and how they refuse what they cannot use."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

OUTPUT = Path("output")


class UserError(Exception):
    """A mistake in the arguments or files, with a message of one line."""


def run(main: Callable[[], None]) -> None:
    """Call ``main``, and turn a user's mistake into its message and exit status 1."""
    try:
        main()
    except UserError as error:
        sys.exit("error: " + " ".join(str(error).split()))
    except MemoryError:
        sys.exit("error: there is not enough memory. Try a smaller image.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the file system as a failure to write ``path``."""
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}.") from error


def check_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Make the folder for ``path``, and refuse now what would fail or do harm after a long solve."""
    with writing(path):
        if path.is_dir():
            raise UserError(f"cannot write {path}: it is a folder. Name a file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            if any(each is not None and path.samefile(each) for each in inputs):
                raise UserError(f"{path} is one of the inputs, and would be overwritten. Name another file.")
            if not os.access(path, os.W_OK):
                raise UserError(f"cannot write {path}: it is read-only.")
        _draft_of(path).touch()
        _draft_of(path).unlink()


def write_whole(path: Path, content: bytes) -> None:
    """Write so that a full disk or a kill leaves the earlier file as it was."""
    draft = _draft_of(path)
    with writing(path):
        try:
            draft.write_bytes(content)
            draft.replace(path.resolve())
        finally:
            draft.unlink(missing_ok=True)


def _draft_of(path: Path) -> Path:
    return path.resolve().with_name(f".draft-{os.getpid()}{path.suffix}")
