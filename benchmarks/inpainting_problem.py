"""Colour inpainting from stock objects, for us and for each peer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.cls_primaldual import PrimalDual

import pdba_ops as pdba

WEIGHT = 0.1
Step = Callable[[], object]


@dataclass
class Inpainting:
    """A box on the image, its known pixels as an equality, and isotropic colour TV. Channels come first."""

    known: np.ndarray
    data: np.ndarray

    @classmethod
    def of_size(cls, height: int, width: int) -> "Inpainting":
        """A piecewise smooth image with 80% of its pixels lost."""
        rng = np.random.default_rng(0)
        rows, columns = np.mgrid[0 : 1 : height * 1j, 0 : 1 : width * 1j]
        image = np.stack([rows, columns, (np.hypot(rows - 0.5, columns - 0.5) < 0.3) * 0.8])
        known = np.broadcast_to(rng.random((height, width)) < 0.2, image.shape).astype(float)
        return cls(known, known * image)

    def parts(self, restriction: bool = False) -> tuple[object, list[object], list[pylops.LinearOperator]]:
        """f, the g and the L. The mask is a Diagonal, or else a Restriction."""
        dims, indices = self.data.shape, np.flatnonzero(self.known)
        mask = (
            pylops.Restriction(self.data.size, indices)
            if restriction
            else pylops.Diagonal(self.known.ravel())
        )
        values = mask.matvec(self.data.ravel())
        differences = pylops.VStack([pylops.FirstDerivative(dims, axis, kind="forward") for axis in (1, 2)])
        return (
            pyproximal.Box(0, 1),
            [pyproximal.Box(values, values), pyproximal.L21(6, WEIGHT)],
            [mask, differences],
        )

    def problem(self, restriction: bool = False) -> pdba.Problem:
        return pdba.Problem(*self.parts(restriction))

    def jax_steps(self, count: int) -> Step | None:
        """``count`` Chambolle-Pock iterations as one jitted loop in float64, or None without JAX."""
        try:
            import jax
        except ImportError:
            return None
        jax.config.update("jax_enable_x64", True)
        jnp, step = jax.numpy, 0.33

        def iterate(state: tuple, known: jax.Array, data: jax.Array) -> tuple:
            x, ahead, held, down, right = state
            held += step * (known * ahead - data)
            down += step * jnp.diff(ahead, axis=1, append=ahead[:, -1:])
            right += step * jnp.diff(ahead, axis=2, append=ahead[:, :, -1:])
            shrink = WEIGHT / jnp.maximum(jnp.sqrt((down**2 + right**2).sum(axis=0)), WEIGHT)
            down, right = shrink * down, shrink * right
            divergence = jnp.diff(down, axis=1, prepend=0) + jnp.diff(right, axis=2, prepend=0)
            new = jnp.clip(x - step * (known * held - divergence), 0, 1)
            return new, 2 * new - x, held, down, right

        loop = jax.jit(
            lambda state, *fixed: jax.lax.fori_loop(0, count, lambda _, s: iterate(s, *fixed), state)
        )
        known, data = jnp.asarray(self.known), jnp.asarray(self.data)
        start = (data, data, *[jnp.zeros_like(data)] * 3)
        return lambda: jax.block_until_ready(loop(start, known, data))


def primal_dual_steps(f: object, g: list, L: list, count: int, norm: float) -> Step:
    """``count`` iterations of PyProximal's PrimalDual on the stacked problem, without its set-up."""
    stacked = L[0] if len(L) == 1 else pylops.VStack(L, forceflat=True)
    term = g[0] if len(g) == 1 else pyproximal.VStack(g, nn=[each.shape[0] for each in L])
    solver = PrimalDual()
    state = solver.setup(f, term, stacked, np.zeros(stacked.shape[1]), 0.99 / norm, 0.99 / norm, niter=10**6)

    def steps() -> None:
        nonlocal state
        for _ in range(count):
            state = solver.step(*state)

    return steps
