"""Threads that share the tiles of a kernel.

numba's own thread pools abort after a fork or when two Python threads use them at once. Here the caller takes
tiles too, and takes all that nobody else has, so a helper that is busy or gone costs only time.
"""

import os
import threading
import time
from functools import lru_cache
from queue import SimpleQueue
from typing import Any

import numpy as np

from .kernels import BELL, BOARD_STRIDE, SPINS, THREADS, TILES

_mailboxes: list[SimpleQueue] = []
_hiring = threading.Lock()
_compiled: set[tuple[Any, Any]] = set()
_bell = np.zeros(BOARD_STRIDE, np.int64)


def _forget_helpers() -> None:
    global _hiring
    _mailboxes.clear()
    _hiring = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)


def _serve(mailbox: SimpleQueue) -> None:
    while True:
        _help(*mailbox.get())


def _help(job: list[tuple[Any, ...]], member: int) -> None:
    """A finished job is empty, so that a helper's backlog keeps no vectors alive."""
    for kernel, board, arguments in job.copy():
        kernel(board, member, *arguments)


def _hire(count: int) -> None:
    with _hiring:
        while len(_mailboxes) < count:
            mailbox: SimpleQueue = SimpleQueue()
            threading.Thread(target=_serve, args=(mailbox,), name="pdba_ops", daemon=True).start()
            _mailboxes.append(mailbox)


@lru_cache(maxsize=256)
def _blank_board(tiles: int, threads: int, spins: int) -> np.ndarray:
    board = np.zeros(BOARD_STRIDE * (threads + 1), np.int64)
    board[[TILES, THREADS, SPINS, BELL]] = tiles, threads, spins, _bell[BOARD_STRIDE // 2 :].ctypes.data
    return board


def launch(kernel: Any, variant: Any, threads: int, tiles: int, *arguments: Any, spins: int = 1) -> None:
    """Run ``kernel(board, member, *arguments)`` until every tile is done.

    ``variant`` tells apart the argument types that the kernel is compiled for. A thread with no tile left
    looks ``spins`` times, at least once, for the end of its wait before it sleeps.
    """
    if (kernel, variant) not in _compiled:
        threads = 1  # a helper inside the compiler would hold its lock across a fork
    board = _blank_board(tiles, threads, spins).copy()  # a late helper may still look at the last one
    if len(_mailboxes) < threads - 1:
        _hire(threads - 1)
    job = [(kernel, board, arguments)]
    for member in range(1, threads):
        _mailboxes[member - 1].put((job, member))
    while not kernel(board, 0, *arguments):
        time.sleep(0)
    job.clear()
    _compiled.add((kernel, variant))
