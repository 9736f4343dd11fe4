"""One rule for each PyProximal class; importing a module here registers its rules."""

from pdba_ops.model.policy.rules import (
    affine,
    convolution,
    norms,
    quadratics,
    refusals,
    sets,
    spectral,
    wrappers,
)

__all__ = ["affine", "convolution", "norms", "quadratics", "refusals", "sets", "spectral", "wrappers"]
