"""The rule for L2Convolve, which keeps only the spectra of its filter and its data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import pyproximal

from pdba_ops.model.pieces import Piece, Traits
from pdba_ops.model.policy import _stock
from pdba_ops.model.policy._registry import grid_size, rule
from pdba_ops.model.policy._site import Site
from pdba_ops.model.policy.proxes.quadratics import CircularMisfit
from pdba_ops.prox._arrays import as_double


def _came_from_real_data(term: Any) -> bool:
    signals = (np.fft.ifft(spectrum, axis=term.dir) for spectrum in (term.hf, term.bf))
    return all(np.linalg.norm(s.imag) <= 16 * np.finfo(s.real.dtype).eps * np.linalg.norm(s) for s in signals)


def _describe(term: Any, name: str) -> Traits:
    dtype = np.result_type(term.hf, term.bf)
    size = None if term.dims is None else grid_size(term.dims)
    return Traits(size, np.finfo(dtype).dtype if _came_from_real_data(term) else dtype)


@rule(pyproximal.L2Convolve, describe=_describe)
def _l2_convolve(term: Any, site: Site) -> list[Piece]:
    sigma = site.extent(term.sigma, "sigma of L2Convolve")
    response = as_double(site.numbers(term.hf, "h of L2Convolve"))
    spectrum = as_double(site.numbers(term.bf, "b of L2Convolve"))
    dims = (site.size,) if term.dims is None else site.grid(term.dims, "dims of L2Convolve")
    axis = term.dir
    if not response.ndim == spectrum.ndim == len(dims):
        site.refuse("h or b of L2Convolve has more axes than dims. Pass dims and dir to match them.")
    nfft = spectrum.shape[axis]
    if nfft < dims[axis]:
        site.refuse(f"L2Convolve with nfft = {nfft} drops some of its {dims[axis]} samples. Raise nfft.")
    stays_real = not site.is_complex and _came_from_real_data(term)
    if nfft == dims[axis] and (site.is_complex or stays_real):
        return [Piece(CircularMisfit(response, spectrum, sigma, axis))]

    def filtered(signal: np.ndarray, gains: np.ndarray) -> np.ndarray:
        result = np.fft.ifft(gains * np.fft.fft(signal, nfft, axis=axis), axis=axis)
        return result.real if stays_real else result

    padded = replace(
        site, size=spectrum.size, dtype=site.dtype if stays_real else site.complex_dtype, shape=None
    )
    convolution = pylops.FunctionOperator(
        lambda x: filtered(x.reshape(dims), response).ravel(),
        lambda y: filtered(y.reshape(spectrum.shape), response.conj()).take(range(dims[axis]), axis).ravel(),
        padded.size,
        site.size,
        dtype=padded.dtype,
    )
    data = np.fft.ifft(spectrum, axis=axis)
    return [Piece(_stock.l2(padded, sigma, data.real if stays_real else data), convolution)]
