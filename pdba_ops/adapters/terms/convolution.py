"""The rule for L2Convolve, which keeps only the spectra of its filter and its data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyproximal

from ... import maps
from ...arrays import real_dtype
from ...maps import LinearMap
from ...maps.transforms import Fourier, FourierOptions
from ...terms.misfits import Square
from ...terms.quadratics import CircularMisfit
from .registry import grid_size, rule
from .site import PLAIN_NORM, Site, Summand, Traits


def _padded_convolution(
    response: np.ndarray, dims: tuple[int, ...], padded: tuple[int, ...], axis: int, site: Site
) -> LinearMap:
    """Pad an array of shape ``dims`` with zeros along ``axis``, and multiply its spectrum by ``response``."""
    options = FourierOptions((axis % len(dims),), (padded[axis],), "ortho", False, (), ())
    there, back = Fourier(dims, options, site.dtype), Fourier(padded, options, site.dtype).H
    return maps.compose(
        back, maps.compose(maps.diagonal(np.broadcast_to(response, padded), there.image), there)
    )


def _came_from_real_data(term: Any) -> bool:
    signals = (np.fft.ifft(spectrum, axis=term.dir) for spectrum in (term.hf, term.bf))
    return all(np.linalg.norm(s.imag) <= 16 * np.finfo(s.real.dtype).eps * np.linalg.norm(s) for s in signals)


def _describe(term: Any, name: str) -> Traits:
    dtype = np.result_type(term.hf, term.bf)
    size = None if term.dims is None else grid_size(term.dims)
    return Traits(size, real_dtype(dtype) if _came_from_real_data(term) else dtype)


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
    convolution = _padded_convolution(response, dims, spectrum.shape, axis, site)
    return [replace(misfit, map=maps.cast(convolution, site.dtype, padded.dtype))]
