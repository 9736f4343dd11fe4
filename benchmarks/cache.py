"""Slow reference results, kept on disk between runs."""

import json
import os
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

OUTPUT = Path("output")


def fingerprint(numbers: Iterable[float]) -> str:
    """A name for numbers that change with a problem's data, so that cached results cannot outlive them."""
    return f"{zlib.crc32(' '.join(f'{number:.8g}' for number in numbers).encode()):08x}"


def cached(stem: Path, compute: Callable[[], Any], reuse: bool = True) -> Any:
    path = stem.with_name(f"{stem.name}.json")
    if not (reuse and path.exists()):
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        # Another run may be reading.
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(text)
        draft.replace(path)
    return json.loads(path.read_text())
