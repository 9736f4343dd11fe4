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
    """Runs on one image, which pause after ``seconds``."""

    def __init__(self, truth: np.ndarray, scale: Scale, folder: Path, seconds: float) -> None:
        self.truth, self.scale, self.folder = truth, scale, folder
        self._image_key = hashlib.sha256(truth.tobytes()).hexdigest(), truth.shape
        self._deadline = time.perf_counter() + seconds

    def model(self, share: float, omega: float = 1.0) -> Inpainting:
        return Inpainting(self.truth, images.lose_at_random(self.truth.shape, share), omega)

    def until_small_step(self, setting: Setting) -> Outcome:
        """Run until the paper's rule fires."""
        most = self.scale.most_iterations

        def compute(paused: Path) -> Outcome:
            model, solver = self._start(setting, STEP_TOL, paused)
            result = self._advance(solver, most - solver.iiter, paused)
            capped = result.status is pdba.Status.ITERATION_LIMIT
            return {"niter": result.niter, "capped": capped, **self._quality(model, solver.iterate[0])}

        return self._kept(("rule", setting, STEP_TOL, most), compute)

    def course(self, setting: Setting) -> Outcome:
        """Run with no stopping rule, and follow the SNR and ``|x_n - x_0|``."""
        niter = self.scale.figure_iterations

        def compute(paused: Path) -> Outcome:
            _, solver = self._start(setting, None, paused)
            curve = paused.with_suffix(".npy")
            snr = np.load(curve) if paused.exists() else np.empty(niter // SNR_EVERY + 1)
            while True:
                if solver.iiter % SNR_EVERY == 0:
                    snr[solver.iiter // SNR_EVERY] = self._snr(solver.iterate[0])
                    np.save(curve, snr)
                if solver.iiter == niter:
                    break
                self._advance(solver, SNR_EVERY - solver.iiter % SNR_EVERY, paused)
            image = np.moveaxis(solver.iterate[0], 0, -1)
            return {"snr": snr, "distance": solver.run(0).history.distance, "image": image}

        return self._kept(("course", setting, SNR_EVERY, niter), compute)

    def minimiser(self, share: float) -> Outcome:
        """What the default solver finds, which shows how far from the end the paper's rule stops."""

        def compute(paused: Path) -> Outcome:
            model = self.model(share)
            result = _unbroken(pdba.solve(model.problem, model.observed))
            return {"niter": result.niter, "capped": not result.converged, **self._quality(model, result.x)}

        return self._kept(("minimiser", share), compute)

    def _start(self, setting: Setting, step_tol: float | None, paused: Path) -> tuple[Inpainting, pdba.PDBA]:
        share, memory, step, relaxation, omega = setting
        model = self.model(share, omega)
        solver = pdba.PDBA(model.problem, memory, step, step, relaxation, step_tol=step_tol)
        if paused.exists():
            solver.load(paused)
        else:
            solver.setup(**model.paper_start(), tol=0)
        return model, solver

    def _advance(self, solver: pdba.PDBA, niter: int, paused: Path) -> pdba.Result:
        result = _unbroken(solver.run(niter, time_limit=max(self._deadline - time.perf_counter(), 0)))
        if result.status is pdba.Status.TIME_LIMIT:
            solver.save(paused)
            raise OutOfTime
        return result

    def _snr(self, p: np.ndarray) -> float:
        return images.snr(self.truth, np.moveaxis(p, 0, -1))

    def _quality(self, model: Inpainting, p: np.ndarray) -> Outcome:
        differences = model.gradient.matvec(p.ravel()).reshape(-1, p[0].size)
        return {
            "snr": self._snr(p),
            "tv": np.linalg.norm(differences, axis=0).sum(),
            "residual": np.linalg.norm(model.mask.matvec(p.ravel()) - model.observed.ravel()),
        }

    def _kept(self, what: tuple[Any, ...], compute: Callable[[Path], Outcome]) -> Outcome:
        """Read an outcome, or compute it first. ``compute`` gets a path for the state of a paused run."""
        key = hashlib.sha256(repr((self._image_key, what)).encode()).hexdigest()[:20]
        path = self.folder / f"{key}.npz"
        if not path.exists():
            file = io.BytesIO()
            np.savez(file, **compute(self.folder / f"{key}-paused.npz"))
            write_whole(path, file.getvalue())
            for leftover in self.folder.glob(f"{key}-paused.*"):
                leftover.unlink()
        with np.load(path) as arrays:
            return {name: array[()] for name, array in arrays.items()}


def _unbroken(result: pdba.Result) -> pdba.Result:
    """Keep a run that Ctrl-C cut short out of the tables."""
    if result.status is pdba.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result
