"""A cheap proof that a problem has at most one minimiser."""

from typing import Any

import numpy as np

from ..model.form import Block
from .linear_systems import on_reals
from .splitting import Splitting

# A matrix counts as regular if a regularisation of this share is still too small to matter.
_REGULARISATION, _NEGLIGIBLE = 1e-13, 0.01


def has_one_minimiser(method: Splitting) -> bool:
    """All minimisers agree on the arguments of quadratics and of equations. Do those fix the unknowns?"""
    form, scales = method.backend.form, method.scales
    fixed = [bool(np.all(_is_fixed(block))) for block in form.primal]
    if all(form.team.gather(all(fixed))):
        return True
    if method.metric != "factorised" or form.rounds_to_single or (system := method.system()) is None:
        return False
    count = len(form.primal)
    weights = [
        _is_fixed(block) / scales.length[j] ** 2 * (1.0 if each is None else each if j >= count else 1 / each)
        for j, (block, each) in enumerate(zip(form.blocks, scales.factors, strict=True))
    ]
    solve, added = system.factorise(on_reals(form.blocks, weights), _REGULARISATION)
    # Inverse iteration finds the weakest direction, and how much of its stiffness is the regularisation's.
    x = form.team.noise(added.size, np.dtype(float), 8) / np.sqrt(added)
    for _ in range(3):
        x = solve(added * x / np.sqrt(x @ (added * x)))
    return bool(x @ (added * x) < _NEGLIGIBLE**2)


def _is_fixed(block: Block) -> Any:
    hessian = block.term.hessian()
    if hessian is None or np.ndim(hessian) == 2:
        return np.equal(block.term.width(), 0)
    return (
        np.greater(hessian, 0) if np.size(hessian) <= block.size else hessian.reshape(-1, 2).min(axis=1) > 0
    )
