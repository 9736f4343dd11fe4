"""The one loop in which threads share the jobs of a launch."""

import numpy as np

from . import entry
from .machine import at, call, fetch_add, pointer

# A board holds these about one launch, then a counter of jobs for each thread, a cache line apart.
FUNCTION, WORKSPACE, FIRST_JOB, JOBS, THREADS, BELL, SPINS, FINISHED, BOARD_STRIDE = *range(7), 8, 16


@entry
def take_jobs(board: np.ndarray, member: int) -> bool:
    """Do the jobs of this thread's own share, then what is left of the others'. Then wait a little.

    The caller's thread, member 0, waits for the last job, and returns whether that is done. A helper waits for
    the bell of the next launch. That is rung here, where the caller has let go of the GIL, so it need not sleep.
    """
    jobs, threads, bell, done = board[JOBS], board[THREADS], pointer(board[BELL], np.int64), 0
    if member == 0 and threads > 1:
        fetch_add(bell, 1)
    for turn in range(threads):
        owner = (member + turn) % threads
        first, stop = jobs * owner // threads, jobs * (owner + 1) // threads
        while True:
            job = first + fetch_add(at(board, BOARD_STRIDE * (owner + 1)), 1)
            if job >= stop:
                break
            call(board[FUNCTION], board[WORKSPACE], member, board[FIRST_JOB] + job)
            done += 1
    signal, awaited = (bell, fetch_add(bell, 0) + 1) if member else (at(board, FINISHED), jobs)
    fetch_add(at(board, FINISHED), done)
    for _ in range(board[SPINS] if done or not member else 0):  # noqa: SIM110
        if fetch_add(signal, 0) >= awaited:
            return True
    return False
