"""Restarts from the mean of recent iterates, for runs that circle a solution instead of nearing it."""

from ..arrays import aligned_copy
from ..backends import Backend
from .state import Stateful

# The mean is taken when it promises a residual this much smaller. It also undoes some steady progress.
_WORTHWHILE = 0.5


class Window(Stateful):
    """The iterates since iteration ``opened``, as the mean of some samples."""

    saved = "mean", "opened", "samples"

    def __init__(self, backend: Backend) -> None:
        self.mean = aligned_copy(backend.iterate)
        self.open(0)

    def open(self, n: int) -> None:
        self.opened, self.samples = n, 0

    def sample(self, backend: Backend) -> None:
        self.samples += 1
        share = 1 / self.samples
        backend.combine([1 - share, share], [self.mean, backend.iterate])

    def restart(self, backend: Backend, net_move: float, time: float, residual: float) -> bool:
        """Move the iterate to the mean if that beats ``residual``, and say whether it did.

        Each move is r times the residual, so the net move over ``time``, the sum of r, is the mean residual.
        Where the iteration is affine, that is the residual at the mean, and it costs no product.
        """
        if self.samples < 2 or not net_move < _WORTHWHILE * time * residual:
            return False
        backend.iterate[:] = self.mean
        return True
