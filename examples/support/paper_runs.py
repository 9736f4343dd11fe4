"""The single runs of the paper's experiment. Finished ones are kept on disk, so that it can resume."""

import hashlib
import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from inpainting import Inpainting

import pdba_ops as pdba

from . import images
from .command_line import write_whole

STEP_TOL = 1e-2
SNR_EVERY = 10

Outcome = dict[str, Any]


class Setting(NamedTuple):
    """One run of PDBA, with ``gamma = mu = step``."""

    share: float
    memory: str
    step: float
    relaxation: float = 1.0
    omega: float = 1.0


class Scale(NamedTuple):
    """How large the experiment is."""

    shape: tuple[int, int]
    shares: tuple[float, ...]
    most_iterations: int
    figure_iterations: int


class OutOfTime(Exception):
    """The time is used up, and runs remain."""


class Runs:
    """Runs on one image, which pause once they have taken ``seconds`` in all."""

    def __init__(self, truth: np.ndarray, scale: Scale, folder: Path, seconds: float) -> None:
        self.truth, self.scale, self.folder = truth, scale, folder
        self._image_key = hashlib.sha256(truth.tobytes()).hexdigest(), truth.shape
        self._seconds_left = seconds

    def model(self, share: float, omega: float = 1.0) -> Inpainting:
        return Inpainting(self.truth, images.lose_at_random(self.truth.shape, share), omega)

    def until_small_step(self, setting: Setting) -> Outcome:
        """Run until the paper's rule fires."""
        what = ("rule", setting, STEP_TOL, self.scale.most_iterations)
        paused = self._path(what).with_suffix(".paused.npz")

        def compute() -> Outcome:
            model, solver = self._start(setting, STEP_TOL)
            if paused.exists():
                solver.load(paused)
            left = self.scale.most_iterations - solver.iiter
            result = _unbroken(solver.run(left, time_limit=self._seconds_left))
            if result.status is pdba.Status.TIME_LIMIT:
                solver.save(paused)
                raise OutOfTime
            paused.unlink(missing_ok=True)
            capped = result.status is pdba.Status.ITERATION_LIMIT
            return {"niter": result.niter, "capped": capped, **self._quality(model, solver.iterate[0])}

        return self._kept(what, compute)

    def course(self, setting: Setting) -> Outcome:
        """Run with no stopping rule, and follow the SNR and ``|x_n - x_0|``."""
        niter = self.scale.figure_iterations

        def compute() -> Outcome:
            model, solver = self._start(setting, None)
            snr = [self._snr(model.observed)]
            for _ in range(niter // SNR_EVERY):
                result = _unbroken(solver.run(SNR_EVERY))
                snr.append(self._snr(solver.iterate[0]))
            image = np.moveaxis(solver.iterate[0], 0, -1)
            return {"snr": np.array(snr), "distance": result.history.distance, "image": image}

        return self._kept(("course", setting, SNR_EVERY, niter), compute)

    def minimiser(self, share: float) -> Outcome:
        """What the default solver finds, which shows how far from the end the paper's rule stops."""

        def compute() -> Outcome:
            model = self.model(share)
            result = _unbroken(pdba.solve(model.problem, model.observed))
            return {"niter": result.niter, "capped": not result.converged, **self._quality(model, result.x)}

        return self._kept(("minimiser", share), compute)

    def _start(self, setting: Setting, step_tol: float | None) -> tuple[Inpainting, pdba.PDBA]:
        share, memory, step, relaxation, omega = setting
        model = self.model(share, omega)
        solver = pdba.PDBA(model.problem, memory, step, step, relaxation, step_tol=step_tol)
        solver.setup(**model.paper_start(), tol=0)
        return model, solver

    def _snr(self, p: np.ndarray) -> float:
        return images.snr(self.truth, np.moveaxis(p, 0, -1))

    def _quality(self, model: Inpainting, p: np.ndarray) -> Outcome:
        differences = model.gradient.matvec(p.ravel()).reshape(-1, p[0].size)
        return {
            "snr": self._snr(p),
            "tv": np.linalg.norm(differences, axis=0).sum(),
            "residual": np.linalg.norm(model.mask.matvec(p.ravel()) - model.observed.ravel()),
        }

    def _path(self, what: tuple[Any, ...]) -> Path:
        return self.folder / f"{hashlib.sha256(repr((self._image_key, what)).encode()).hexdigest()[:20]}.npz"

    def _kept(self, what: tuple[Any, ...], compute: Callable[[], Outcome]) -> Outcome:
        path = self._path(what)
        if not path.exists():
            if self._seconds_left < 0:
                raise OutOfTime
            began, file = time.perf_counter(), io.BytesIO()
            np.savez(file, **compute())
            write_whole(path, file.getvalue())
            self._seconds_left -= time.perf_counter() - began
        with np.load(path) as arrays:
            return {name: array[()] for name, array in arrays.items()}


def _unbroken(result: pdba.Result) -> pdba.Result:
    """Keep a run that Ctrl-C cut short out of the tables."""
    if result.status is pdba.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result
