"""A script in which one rank dies outside the solver, while the others are in it."""

import pdba_ops as pdba

from .tools import LAST, denoising

pdba.PDBA(denoising()[0], gamma=-1 if LAST else 1).solve()
