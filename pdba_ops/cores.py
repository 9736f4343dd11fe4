"""How many cores this process may keep busy."""

import math
import os
from functools import cache
from pathlib import Path, PurePosixPath


def default_threads() -> int:
    """``NUMBA_NUM_THREADS``, or else the cores that the process's affinity and its container's quota allow."""
    asked = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Rounded down: a thread that is throttled keeps all the others waiting.
    return max(1, int(min(visible, cpu_quota())))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux control groups, of version 1 or 2, grant the process."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return math.inf
    least = math.inf
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        # A group is bound by those above it. In a container its own folder is often mounted as the top one.
        group = PurePosixPath(path.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            for folder in (group, *group.parents):
                least = min(least, _quota_in(root / "sys/fs/cgroup" / mount / folder, names))
    return least


def _quota_in(folder: Path, names: tuple[str, ...]) -> float:
    try:
        quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
    except (OSError, ValueError):  # "max" means no limit
        return math.inf
    return quota / period if quota > 0 and period > 0 else math.inf
