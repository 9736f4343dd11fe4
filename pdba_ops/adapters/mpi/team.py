"""A team of MPI ranks that fails as one.

Every all-reduce has the same length, and a few flags beside its sums. A rank that raises therefore joins the
others' next all-reduce, whichever that is, and answers their neighbour messages with empty ones until they
get there. A collective of any other kind must come straight after `MpiTeam.check`.
"""

import atexit
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from mpi4py.run import set_abort_status

from ...arrays import is_single, working_dtype
from ...team import Team
from .errors import pack, unpack

_FAULT, _CALL, _CALL_SQUARED, _CLAIM, _CLAIM_SQUARED, _WISHES, _HEADER = 0, 1, 2, 3, 4, 5, 9
_TOTAL, _CHECK, _CLOSE, _KINDS = range(4)
_TAGS = 32768  # the fewest that MPI promises
_KEY = MPI.Comm.Create_keyval(delete_fn=lambda base, key, team: team.free())
_OUT_OF_STEP = (
    "The MPI ranks are out of step. Every rank must build the same problem and make the same solver calls."
)
_DISAGREE = "The MPI ranks disagree on a step, a relaxation or a half-space. Pass the same on every rank."
# After this many seconds a waiting rank naps between polls, so that it cannot keep a core from the one it awaits.
_SPIN = 1e-4


class _Alarm(BaseException):
    """Carries a shared error, past handlers that only some ranks are in, to the block that it came from."""

    def __init__(self, depth: int, error: BaseException) -> None:
        self.depth, self.error = depth, error


class MpiTeam(Team):
    """The ranks of ``base``. Our own messages go over a duplicate of it."""

    distributed = True
    # A rank that failed inside somebody else's collective waits at least this many seconds, then ends the job.
    patience = 30.0

    def __init__(self, base: Any) -> None:
        super().__init__()
        self.base, self.comm = base, base.Dup()
        self.rank, self.size = base.Get_rank(), base.Get_size()
        self.shares_a_node = len(set(self.comm.allgather(MPI.Get_processor_name()))) < self.size
        self.reductions = self.failures = 0
        self._frame, self._depth, self._wish, self._claim = np.zeros(64), 0, 0, 0.0
        self._shared: BaseException | None = None
        self._last_met, self._longest_gap = time.monotonic(), 0.0
        if self.size > 1:
            atexit.register(self._abort_after_a_lone_error)

    @classmethod
    def of(cls, base: Any) -> Self:
        """The one team of a communicator, which ends with it."""
        if base.Get_attr(_KEY) is None:
            base.Set_attr(_KEY, cls(base))
        return base.Get_attr(_KEY)

    def free(self) -> None:
        """Give back the duplicate. MPI allows only a few thousand communicators at a time."""
        atexit.unregister(self._abort_after_a_lone_error)
        self.comm.Free()

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def total(self, values: np.ndarray) -> np.ndarray:
        if _HEADER + values.size > self._frame.size:
            self._meet(_TOTAL + _KINDS * values.size)
            self._frame = np.zeros(_HEADER + values.size)
        return self._meet(_TOTAL + _KINDS * values.size, values.ravel()).reshape(values.shape)

    def check(self) -> None:
        """Return only if no rank has failed."""
        self._meet(_CHECK)

    def gather(self, value: Any) -> list[Any]:
        self.check()
        return self.comm.allgather(value)

    def pool(self, items: list[Any]) -> list[Any]:
        """Every rank's ``items``, end to end."""
        return [item for theirs in self.gather(items) for item in theirs]

    def in_common_dtype(self, vector: np.ndarray) -> np.ndarray:
        """``vector`` in the widest dtype that any rank has it in. This is also a `check`."""
        is_complex, double = self.total(
            np.array([vector.dtype.kind == "c", not is_single(vector.dtype)], float)
        )
        return vector.astype(working_dtype(not double, is_complex > 0), copy=False)

    def add_up(self, vector: np.ndarray) -> np.ndarray:
        """The sum over the ranks of a long vector, which has one dtype on all."""
        out = vector.copy()
        self.check()
        self.comm.Allreduce(MPI.IN_PLACE, out)
        return out

    def exchange(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        """Swap one message, which may be empty, with each of some ranks. Both have the same keys."""
        tag = self.reductions % _TAGS
        requests = [self.comm.Irecv([into, MPI.BYTE], peer, tag) for peer, into in incoming.items()]
        requests += [self.comm.Isend([message, MPI.BYTE], peer, tag) for peer, message in outgoing.items()]
        if self._wait(requests):
            raise KeyboardInterrupt

    def request_stop(self, reason: int) -> None:
        if self.size == 1:
            self.stop_request = reason
        else:
            self._wish = reason

    def forget_stop(self) -> None:
        self.stop_request = self._wish = 0

    def vouch(self, number: float) -> None:
        """Have the next all-reduce make sure that every rank came to about this number."""
        self._claim += number

    @contextmanager
    def together(self, closing: bool = True) -> Iterator[None]:
        if not self.comm:
            raise ValueError(
                "This problem's communicator has been freed. Free it only after the last solver call."
            )
        self._depth += 1
        if self._depth == 1:
            self._last_met = time.monotonic()
        try:
            try:
                yield
                if closing:
                    self._meet(_CLOSE)
            except BaseException as error:
                if self.size == 1 or isinstance(error, _Alarm) or error is self._shared:
                    raise
                self._meet(_CLOSE, fault=error)
        except _Alarm as alarm:
            if alarm.depth < self._depth:
                raise
            shared = alarm.error
        else:
            return
        finally:
            self._depth -= 1
        raise shared from shared.__cause__

    def _meet(
        self, call: int, values: np.ndarray | None = None, fault: BaseException | None = None
    ) -> np.ndarray:
        """The one all-reduce that everything else is made of."""
        frame, count = self._frame, 0 if values is None else values.size
        frame[:], self._shared = 0, None  # the same exception object may be raised again, on one rank
        frame[:_WISHES] = fault is not None, call, call**2, self._claim, self._claim**2
        wish, self._wish, self._claim = self._wish, 0, 0.0
        frame[_WISHES + wish] = 1
        if values is not None:
            frame[_HEADER : _HEADER + count] = values
        interrupted = self._wait([self.comm.Iallreduce(MPI.IN_PLACE, frame)], True, fault)
        self.reductions += 1
        now = time.monotonic()
        self._last_met, self._longest_gap = now, max(self._longest_gap, now - self._last_met)

        faults, calls, call_squares, claims, claim_squares, _, *wishes = frame[:_HEADER].tolist()
        if faults:
            self._share(fault)
        if self.size * call_squares != calls**2:
            self._raise(1, RuntimeError(_OUT_OF_STEP))
        if self.size * claim_squares - claims**2 > 1e-10 * (claims**2 + 1):
            self._raise(1, ValueError(_DISAGREE))
        if any(wishes):
            self.stop_request = max(reason for reason, votes in enumerate(wishes, 1) if votes)
        if interrupted:
            raise KeyboardInterrupt
        return frame[_HEADER : _HEADER + count].copy()

    def _wait(self, requests: list[Any], answering: bool = False, fault: BaseException | None = None) -> bool:
        """Complete ``requests``, even through a Ctrl-C, and say whether there was one."""
        interrupted, began = False, time.monotonic()
        while True:
            try:
                while not MPI.Request.Testall(requests):
                    if (waited := time.monotonic() - began) < _SPIN:
                        continue
                    if answering:
                        self._answer()
                    if fault is not None and waited > max(self.patience, 10 * self._longest_gap):
                        self._abort(fault)
                    time.sleep(1e-6)
                return interrupted
            except KeyboardInterrupt:
                interrupted = True

    def _answer(self) -> None:
        """Free a neighbour that waits for an exchange which this rank has left out."""
        status, tag = MPI.Status(), self.reductions % _TAGS
        if self.comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            self.comm.Recv(bytearray(status.Get_count(MPI.BYTE)), status.source, tag)
            self.comm.Send(b"", status.source, tag)

    def _share(self, fault: BaseException | None) -> None:
        reports = self.comm.allgather(None if fault is None else (self._depth, pack(fault)))
        depth, rank = min((report[0], rank) for rank, report in enumerate(reports) if report)
        everywhere = all(report and report[1] == reports[rank][1] for report in reports)
        error = fault if fault is not None and (everywhere or rank == self.rank) else unpack(reports[rank][1])
        if not everywhere:
            error.add_note(f"Raised on MPI rank {rank}.")
        self._raise(depth, error)

    def _raise(self, depth: int, error: BaseException) -> None:
        self._shared, self.failures = error, self.failures + 1
        raise _Alarm(depth, error) if self._depth else error

    def _abort(self, fault: BaseException) -> None:
        traceback.print_exception(fault)
        print(f"MPI rank {self.rank} failed, and the other ranks do not answer. Aborting.", file=sys.stderr)
        sys.stderr.flush()
        time.sleep(0.2)  # mpiexec drops the output that it has not yet passed on
        self.base.Abort(1)

    def _abort_after_a_lone_error(self) -> None:
        """MPI's own exit would wait for ranks that are waiting for this one."""
        error = getattr(sys, "last_value", None)
        if error is not None and error is not self._shared:
            time.sleep(0.2)
            set_abort_status(error)
