"""Those who watch a solve: callbacks, the progress bar and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pylops.optimization.callback as pylops_callbacks

from ..team import Team
from .outlook import Outlook
from .run import Run

_BAR = "{percentage:3.0f}%|{bar}| {desc}"


class Callbacks:
    """A user's ``callback``: a function of ``x``, a PyLops ``Callbacks`` object, or a list of those."""

    def __init__(self, callback: Any, team: Team) -> None:
        given = (
            [] if callback is None else list(callback) if isinstance(callback, list | tuple) else [callback]
        )
        self.objects = [each for each in given if isinstance(each, pylops_callbacks.Callbacks)]
        self.functions = [each for each in given if not isinstance(each, pylops_callbacks.Callbacks)]
        for each in given:
            if isinstance(each, pylops_callbacks.CostToDataCallback):
                raise TypeError(
                    "callback is a CostToDataCallback, but a Problem has no one data vector. Use tol."
                )
        for each in self.functions:
            if not callable(each):
                raise TypeError(
                    f"callback is a {type(each).__name__}. Pass a function of x or PyLops Callbacks."
                )
        for each in self.objects:
            if getattr(each, "stop", False):
                each.stop = False  # PyLops leaves it set from an earlier solve
        # Making x may take every rank, although only some have a function to show it to.
        self._points = max(team.gather(len(self.functions)))
        team.require_same(**{"The number of Callbacks objects": len(self.objects)})

    def __bool__(self) -> bool:
        return bool(self.objects or self._points)

    def hook(self, name: str, solver: Any, x: Callable[[], Any]) -> None:
        """Call a PyLops hook, in PyLops' order, on each object that has one."""
        for each in self.objects[:: -1 if name.endswith("end") else 1]:
            if getattr(type(each), name) is not getattr(pylops_callbacks.Callbacks, name) or name in vars(
                each
            ):
                getattr(each, name)(solver, x())

    def after_step(self, solver: Any, x: Callable[[], Any]) -> bool:
        """Show everyone the new point, and return whether anyone wants to stop."""
        points = [x() for _ in range(self._points)]
        try:
            self.hook("on_step_end", solver, x)
            answers = [function(point) for function, point in zip(self.functions, points, strict=False)]
        except StopIteration:
            return True
        answers += [getattr(each, "stop", False) for each in self.objects]
        return any(answer is True or answer is np.True_ for answer in answers)


@contextmanager
def progress(run: Run, niter: int, show: bool) -> Iterator[Callable[[], None]]:
    """Yield the function to call after each stretch of iterations. Every rank enters, and the first draws."""
    team = run.form.team
    if not any(team.gather(bool(show))):
        yield lambda: None
        return
    from tqdm.auto import tqdm

    outlook = Outlook(run, niter)
    with tqdm(total=1.0, bar_format=_BAR, miniters=0, disable=team.rank > 0) as bar:

        def draw() -> None:
            bar.n = outlook.share
            bar.set_description_str(outlook.line(tqdm.format_interval), refresh=False)
            bar.update(0)

        def advance() -> None:
            if run.n >= outlook.next_look or run.stopping.verdict is not None:
                outlook.look()
                draw()

        try:
            yield advance
        finally:
            draw()


@contextmanager
def gentle_interrupt(on_interrupt: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C wait for the end of the iteration. A second one breaks in at once."""
    ours = threading.current_thread() is threading.main_thread()
    if not (ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return

    def handle(number: int, frame: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        on_interrupt()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is handle:  # a callback may have installed its own
            signal.signal(signal.SIGINT, signal.default_int_handler)
