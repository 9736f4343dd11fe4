"""Call a function in a new process, perhaps with another version of pdba_ops or an empty compilation cache."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

_SCRIPT = """
import importlib, json, sys
checkout, home, target, arguments = json.loads(sys.argv[1])
sys.path.insert(0, checkout)
import pdba_ops
sys.path[0] = home
module, name = target.split(":")
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


def call(target: str, *arguments: Any, checkout: Path | None = None, numba_cache: str | None = None) -> Any:
    """``target`` is "module:function". Its arguments and its result pass through JSON."""
    import pdba_ops

    checkout = checkout or Path(pdba_ops.__file__).parents[1]
    if not (checkout / "pdba_ops").is_dir():
        raise ValueError(f"{checkout} holds no folder pdba_ops.")
    request = json.dumps([str(checkout), str(Path(__file__).parents[1]), target, arguments])
    settings = os.environ | ({"NUMBA_CACHE_DIR": numba_cache} if numba_cache else {})
    printed = subprocess.check_output([sys.executable, "-c", _SCRIPT, request], env=settings)
    return json.loads(printed.splitlines()[-1])
