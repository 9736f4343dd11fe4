"""The problems of the suite by name."""

import numpy as np

from . import imaging, regression
from .case import Case

BUILDERS = {
    builder.__name__: builder
    for builder in (
        imaging.inpainting,
        imaging.denoising,
        imaging.denoising_255,
        imaging.deblurring,
        imaging.tv_l1,
        imaging.tomography,
        imaging.tgv,
        regression.lasso,
        regression.basis_pursuit,
        regression.least_deviations,
        imaging.complex_mri,
        imaging.cartoon_texture,
        regression.linear_program,
        imaging.denoising_3d,
    )
}


def build(name: str) -> Case:
    return BUILDERS[name](np.random.default_rng(list(name.encode())))
