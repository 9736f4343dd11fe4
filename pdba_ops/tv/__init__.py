"""Total variation: terms for a `Problem`, total generalised variation, and denoising."""

from ._builders import anisotropic, fibre_norms, isotropic
from ._denoise import denoise
from ._terms import TotalVariation
from ._tgv import tgv

__all__ = ["TotalVariation", "anisotropic", "denoise", "fibre_norms", "isotropic", "tgv"]
