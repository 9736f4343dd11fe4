"""The rule for L2Convolve, which keeps only the spectra of its filter and its data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal

from ...maps import LinearMap
from ...terms.misfits import Square
from ...terms.quadratics import CircularMisfit
from .registry import grid_size, rule
from .site import PLAIN_NORM, Site, Summand, Traits


class _PaddedConvolution(LinearMap):
    """Pads an array of shape ``dims`` with zeros along ``axis``, and multiplies its spectrum by ``response``."""

    def __init__(
        self, response: np.ndarray, dims: tuple[int, ...], axis: int, domain: Site, image: Site
    ) -> None:
        self.response, self.unpadded, self.axis = response, dims, axis % len(dims)
        self.shape, self.domain, self.image = (image.size, domain.size), domain.dtype, image.dtype

    def _filtered(self, x: np.ndarray, gains: np.ndarray, length: int, dtype: np.dtype) -> np.ndarray:
        lines = x.reshape(*self.unpadded[: self.axis], -1, *self.unpadded[self.axis + 1 :])
        result = np.fft.ifft(gains * np.fft.fft(lines, gains.shape[self.axis], self.axis), axis=self.axis)
        result = result.take(range(length), self.axis).ravel()
        return (result if dtype.kind == "c" else result.real).astype(dtype)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._filtered(x, self.response, self.response.shape[self.axis], self.image)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._filtered(y, self.response.conj(), self.unpadded[self.axis], self.domain)

    @property
    def cost(self) -> float:
        return 1e5 + 6 * self.shape[0] * math.log2(self.shape[0])


def _came_from_real_data(term: Any) -> bool:
    signals = (np.fft.ifft(spectrum, axis=term.dir) for spectrum in (term.hf, term.bf))
    return all(np.linalg.norm(s.imag) <= 16 * np.finfo(s.real.dtype).eps * np.linalg.norm(s) for s in signals)


def _describe(term: Any, name: str) -> Traits:
    dtype = np.result_type(term.hf, term.bf)
    size = None if term.dims is None else grid_size(term.dims)
    return Traits(size, np.finfo(dtype).dtype if _came_from_real_data(term) else dtype)


@rule(pyproximal.L2Convolve, describe=_describe)
def _l2_convolve(term: Any, site: Site) -> list[Summand]:
    sigma = site.extent(term.sigma, "sigma of L2Convolve")
    response = site.numbers(term.hf, "h of L2Convolve").astype(complex)
    spectrum = site.numbers(term.bf, "b of L2Convolve").astype(complex)
    dims = (site.size,) if term.dims is None else site.grid(term.dims, "dims of L2Convolve")
    axis = term.dir
    if not response.ndim == spectrum.ndim == len(dims):
        site.refuse("h or b of L2Convolve has more axes than dims. Pass dims and dir to match them.")
    nfft = spectrum.shape[axis]
    if nfft < dims[axis]:
        site.refuse(f"L2Convolve with nfft = {nfft} drops some of its {dims[axis]} samples. Raise nfft.")
    stays_real = not site.is_complex and _came_from_real_data(term)
    if nfft == dims[axis] and (site.is_complex or stays_real):
        return [Summand(CircularMisfit(response, spectrum, sigma, axis, site.dtype))]
    padded = site.resized(
        spectrum.size, site.dtype if stays_real else np.result_type(site.dtype, np.complex64)
    )
    data = np.fft.ifft(spectrum, axis=axis).ravel()
    misfit = padded.summand(Square, sigma, data.real.copy() if stays_real else data, rank=PLAIN_NORM)
    return [replace(misfit, map=_PaddedConvolution(response, dims, axis, site, padded))]
