"""Run checks on all ranks: ``python -m tests.mpi FOLDER MODULE[:PREFIX]...``. A failure sets the exit status."""

import faulthandler
import importlib
import inspect
import os
import sys
import time
import traceback
import warnings
from pathlib import Path

from .tools import RANK, WORLD


def passes(check, folder):
    began, passed = time.perf_counter(), True
    try:
        with warnings.catch_warnings(action="error"):
            check(*[folder] * len(inspect.signature(check).parameters))
    except BaseException:
        print(f"FAILED {check.__name__} on rank {RANK}\n{traceback.format_exc()}", flush=True)
        passed = False
    passed = all(WORLD.allgather(passed))
    if RANK == 0:
        print(f"{check.__name__} took {time.perf_counter() - began:.1f} s", flush=True)
    return passed


faulthandler.dump_traceback_later(float(os.environ.get("MPIEXEC_TIMEOUT", 400)) - 5)  # shows where a hang is
outcomes = []
for selection in sys.argv[2:]:
    module, _, prefix = selection.partition(":")
    members = vars(importlib.import_module(f"{__package__}.{module}"))
    checks = [check for name, check in members.items() if name.startswith(f"check_{prefix}")]
    outcomes += [passes(check, Path(sys.argv[1])) for check in checks]
    if checks and RANK == 0:
        print(f"\nfinished {selection}", flush=True)
sys.exit(not all(outcomes))
