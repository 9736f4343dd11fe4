"""Each operator's ``L* L`` as a multiplier in a cosine or Fourier basis, fitted to a few random products.

Only products are used, so a user-defined operator is served like any other. The fit is exact where the basis
diagonalises the operator, and elsewhere it measures what is left. All is in the equilibrated variables.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import noise, real_view
from ..backends import Backend
from ..model.form import Form
from .bases import Basis, unit_of
from .lengths import Ruler
from .linear_systems import has_matrix_hessian
from .scales import Scales

PROBES = 4
# An estimate is smoothed over these widths in turn, where its relative error is still above this.
_WIDTHS, _NOISY = (3, 9), 0.15
# The FFT must fit better than the DCT by this much, since a jump between opposite edges is slow to remove.
_FOURIER_MARGIN = 0.01
# An axis is not worth its transform if the spectra vary along it by less than this share.
_FLAT = 0.01
# A transform saves iterations if some spectrum varies by this share, and none has more than this misfit.
_LEAST_VARIATION, _MOST_MISFIT = 0.25, 0.3
# A flat spectrum with more misfit is a mask's, whose holes no transform sees.
_MOST_FLAT_MISFIT = 0.02
_TINY = 1e-20


@dataclass(frozen=True)
class Spectrum:
    """``L* L`` of the way from an unknown into block ``node``, or the Hessian of f if that is the unknown's own.

    ``diagonal`` is its diagonal in the unknown's basis, and ``leak`` the norm of the rest of each row, both in
    units of ``gain``. ``misfit`` is the share of its squared entries that lie off the diagonal.
    """

    node: int
    gain: float
    misfit: float
    diagonal: np.ndarray
    leak: np.ndarray

    def variation(self, axes: tuple[int, ...]) -> float:
        """How much the diagonal varies along those axes, as a share of its norm."""
        change = self.diagonal - self.diagonal.mean(axes, float, keepdims=True)
        return math.sqrt(np.square(change).sum() / (np.square(self.diagonal).sum(dtype=float) + _TINY))


@dataclass(frozen=True)
class Spectra:
    """For each unknown, its basis and the spectra of its operators."""

    bases: list[Basis]
    spectra: list[list[Spectrum]]

    @property
    def is_promising(self) -> bool:
        """Whether the operators are near shift-invariant, and one step for all frequencies serves them badly."""
        pairs = zip(self.bases, self.spectra, strict=True)
        fits = [
            (each.misfit, each.variation(basis.axes) >= _LEAST_VARIATION)
            for basis, own in pairs
            for each in own
        ]
        return any(varies for _, varies in fits) and all(
            misfit <= (_MOST_MISFIT if varies else _MOST_FLAT_MISFIT) for misfit, varies in fits
        )

    def state(self) -> dict[str, Any]:
        return {
            str(i): {"grid": np.array(basis.grid), "axes": np.array(basis.axes, int)}
            | {"is_periodic": basis.is_periodic, "count": len(own)}
            | {str(k): dict(vars(each)) for k, each in enumerate(own)}
            for i, (basis, own) in enumerate(zip(self.bases, self.spectra, strict=True))
        }

    @classmethod
    def restored(cls, form: Form, state: dict[str, Any]) -> Self:
        bases, spectra = [], []
        for i, block in enumerate(form.primal):
            saved = state[str(i)]
            grid, axes = (tuple(saved[name].tolist()) for name in ("grid", "axes"))
            bases.append(Basis(grid, axes, bool(saved["is_periodic"]), block.dtype.kind == "c"))
            spectra.append([Spectrum(**saved[str(k)]) for k in range(saved["count"])])
            shapes = {array.shape for each in spectra[-1] for array in (each.diagonal, each.leak)}
            if math.prod(grid) != block.size or shapes - {bases[-1].shape}:
                raise ValueError("spectra have the wrong shape")
        return cls(bases, spectra)


class _Fit:
    """Least squares, at each frequency, for the multiplier that takes the probes to their images."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.power = basis, np.full(basis.shape, _TINY, np.float32)
        self.cross: dict[int, np.ndarray] = {}
        self.energy: dict[int, np.ndarray] = {}

    def add_probe(self, x: np.ndarray) -> None:
        self._probe = self.basis.analyse(x).conj()
        self.power += np.abs(self._probe) ** 2

    def add_image(self, k: int, image: np.ndarray, gain: float) -> None:
        image = self.basis.analyse(image, gain)
        self.cross[k] = self.cross.get(k, 0) + (self._probe * image).real
        self.energy[k] = self.energy.get(k, 0) + np.abs(image) ** 2

    def _unexplained(self, k: int) -> np.ndarray:
        """The squared norm of each row without its diagonal. The fit has used up one of the probes."""
        return np.maximum(self.energy[k] - self.cross[k] ** 2 / self.power, 0) / (PROBES - 1)

    def misfit(self, k: int) -> float:
        return float(PROBES * self._unexplained(k).sum(dtype=float) / (self.energy[k].sum(dtype=float) or 1))

    def spectrum(self, k: int, node: int, gain: float) -> Spectrum:
        smoothed, cross, power = self.basis.smoothed, self.cross[k], self.power
        unexplained = np.maximum(smoothed(self._unexplained(k), _WIDTHS[0]), 0)
        diagonal, variance, averaged = cross / power, unexplained / power, 1
        for width in _WIDTHS:
            wider = smoothed(cross, width) / np.maximum(smoothed(power, width), _TINY)
            diagonal += (wider - diagonal) * (
                variance / (variance + averaged * (_NOISY * wider) ** 2 + 1e-30)
            )
            averaged = width ** len(self.basis.axes)
        return Spectrum(node, gain, self.misfit(k), np.maximum(diagonal, 0), np.sqrt(unexplained))


def probe(backend: Backend, scales: Scales, form: Form | None = None) -> Spectra:
    """Fit the spectra of ``form``, whose links ``backend`` must have. By default it is the backend's own."""
    form = form or backend.form
    ruler = Ruler(backend, scales.factors)
    found = [_probe_unknown(ruler, form, i) for i in range(len(form.primal))]
    return Spectra([basis for basis, _ in found], [spectra for _, spectra in found])


def _probe_unknown(ruler: Ruler, form: Form, i: int) -> tuple[Basis, list[Spectrum]]:
    block, fits = form.primal[i], [_Fit(Basis.of(form, i, is_periodic)) for is_periodic in (False, True)]
    found: dict[int, tuple[int, float]] = {}  # each operator's node and gain
    for seed in range(PROBES):
        x = noise(block.size, block.dtype, 100 + seed)
        x *= math.sqrt(1.5 if block.dtype.kind == "c" else 3)  # a variance of 1
        for fit in fits:
            fit.add_probe(x)
        x *= ruler.unit(i)
        for k, (node, image) in enumerate(_normal_products(ruler, form, i, x)):
            image *= ruler.unit(i)
            _, gain = found.setdefault(k, (node, unit_of(image)))
            for fit in fits:
                fit.add_image(k, image, gain)
    best = min(fits, key=lambda fit: sum(map(fit.misfit, found)) + _FOURIER_MARGIN * fit.basis.is_periodic)
    spectra = [best.spectrum(k, *each) for k, each in found.items()]
    return _without_batch_axes(best.basis, spectra)


def _normal_products(ruler: Ruler, form: Form, i: int, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """``L* L x`` as a new array, for each way from unknown ``i`` into a block, with that block's index."""
    count, block = len(form.primal), form.primal[i]
    if has_matrix_hessian(block):
        yield i, np.array(block.term.hessian() @ real_view(x), form.real_dtype).view(block.dtype)
    for link in (link for link in form.links if link.primal == i):
        images = ruler.backend.forward(link, x)
        for j, image in images.items():
            image /= ruler.unit(count + j) ** 2
            duals = {k: image if k == j else np.zeros_like(each) for k, each in images.items()}
            yield count + j, ruler.backend.adjoint(link, duals)


def _without_batch_axes(basis: Basis, spectra: list[Spectrum]) -> tuple[Basis, list[Spectrum]]:
    """Leave out the axes along which no operator mixes entries, such as that of a stack of images."""
    kept = tuple(
        axis
        for axis in basis.axes
        if basis.shape[axis] < basis.grid[axis]
        or any(each.variation((axis,)) > _FLAT + math.sqrt(each.misfit) / 2 for each in spectra)
    )
    dropped = tuple(set(basis.axes) - set(kept))

    def averaged(values: np.ndarray) -> np.ndarray:
        return (
            np.broadcast_to(values.mean(dropped, keepdims=True), values.shape).copy() if dropped else values
        )

    return replace(basis, axes=kept), [
        replace(each, diagonal=averaged(each.diagonal), leak=averaged(each.leak)) for each in spectra
    ]
