"""Threads that share the jobs of a kernel.

numba's own thread pools abort after a fork or when two Python threads use them at once. Here the caller takes
jobs too, and takes all that nobody else has, so a helper that is busy, gone or never started costs only time.
"""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from queue import Empty, SimpleQueue
from typing import Any

import numba
import numpy as np

from ...jit import c_function
from .kernels import SOURCES
from .kernels.claims import (
    BELL,
    BOARD_STRIDE,
    FIRST_JOB,
    FUNCTION,
    JOBS,
    SPINS,
    THREADS,
    WORKSPACE,
    take_jobs,
)
from .kernels.workspace import Workspace, address

_IDLE_SECONDS = 0.25

# A board, and the workspace that it points to. A finished launch is empty, so a backlog keeps no vectors alive.
Launch = list[tuple[np.ndarray, Workspace]]


class _Helper(threading.Thread):
    """It ends when it has been idle for a while, or at a None in its mailbox."""

    def __init__(self, member: int) -> None:
        super().__init__(name="pdba_ops", daemon=True)
        self.member, self.has_ended = member, False
        self.mailbox: SimpleQueue[Launch | None] = SimpleQueue()

    def run(self) -> None:
        with suppress(Empty):
            while (work := self.mailbox.get(timeout=_IDLE_SECONDS)) is not None:
                self._help(work)
        self.has_ended = True

    def _help(self, work: Launch) -> None:
        for board, _ in work.copy():
            take_jobs(board, self.member)


_helpers: dict[int, _Helper] = {}
_bell = np.zeros(BOARD_STRIDE, np.int64)


def _helper(member: int) -> _Helper | None:
    """Two callers may start one each at the same moment. The one that is forgotten soon ends."""
    helper = _helpers.get(member)
    if helper is None or helper.has_ended:
        helper = _Helper(member)
        try:
            helper.start()
        except RuntimeError:  # the process may start no more threads
            return None
        _helpers[member] = helper
    return helper


def _dismiss_helpers() -> None:
    """Before a fork, which Python warns about while a process has other threads."""
    for member in list(_helpers):
        if (helper := _helpers.pop(member, None)) is not None:
            helper.mailbox.put(None)
            helper.join(1.0)
            for _ in range(100):  # the system counts a thread for a moment after Python has seen it end
                if not os.path.exists(f"/proc/self/task/{helper.native_id}"):
                    break
                time.sleep(1e-4)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_dismiss_helpers, after_in_child=_helpers.clear)


@cache
def compiled_job(job: Callable[..., None], workspace_type: Any) -> Any:
    """``job(workspace, member, index)`` as a C function."""
    # Here and not in a helper, which would hold the compiler's lock across a fork.
    take_jobs.compile((numba.int64[::1], numba.int64))
    return c_function(job, (workspace_type, numba.int64, numba.int64), SOURCES)


@lru_cache(maxsize=256)
def _blank_board(threads: int, spins: int) -> np.ndarray:
    board = np.zeros(BOARD_STRIDE * (threads + 1), np.int64)
    board[[THREADS, SPINS, BELL]] = threads, spins, address(_bell[BOARD_STRIDE // 2 :])
    return board


def launch(job: Callable[..., None], workspace: Workspace, jobs: range, threads: int, spins: int) -> None:
    """Run ``job(workspace, member, index)`` for each index in ``jobs``.

    A thread with no job left looks ``spins`` times, at least once, for the end of its wait before it sleeps.
    """
    function = compiled_job(job, workspace._numba_type_)
    threads = max(1, min(threads, len(jobs)))
    board = _blank_board(threads, spins).copy()  # a late helper may still look at the last one
    board[FUNCTION], board[WORKSPACE] = function.address, workspace.address
    board[FIRST_JOB], board[JOBS] = jobs.start, len(jobs)
    work = [(board, workspace)]
    for member in range(1, threads):
        if (helper := _helper(member)) is None:
            break
        helper.mailbox.put(work)
    try:
        while not take_jobs(board, 0):
            time.sleep(0)
    except KeyboardInterrupt:
        while not take_jobs(board, 0):  # no helper may be left writing to the vectors
            time.sleep(0)
        raise
    finally:
        work.clear()
