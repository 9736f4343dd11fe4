"""Fresh objects of the exact stock types that the compiled kernels recognise."""

from typing import Any

import numpy as np
import pyproximal

from pdba_ops.model.policy._site import Parameter, Site


def box(site: Site, lower: Parameter, upper: Parameter) -> Any:
    site.require_real("Box")
    lower = site.data(lower, "the lower bound of Box", real=True, infinite=True)
    upper = site.data(upper, "the upper bound of Box", real=True, infinite=True)
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        site.refuse("no number lies between the lower and upper bounds of Box. Make lower <= upper.")
    return pyproximal.Box(lower, upper)


def l1(site: Site, sigma: Parameter, centre: Parameter = None) -> Any:
    """Return ``sum(sigma |x - centre|)``."""
    centre = None if centre is None else site.data(centre, "g of L1")
    return pyproximal.L1(site.weights(sigma, "sigma of L1"), centre)


def l2(
    site: Site, sigma: Parameter, centre: Parameter = None, slope: Parameter = None, constant: float = 0.0
) -> Any:
    """Return ``sum(sigma |x - centre|^2) / 2 + Re<slope, x> + constant``.

    PyProximal has no place for the constant, so it rides along as an attribute.
    """
    if slope is not None:
        slope = site.full(slope, "the linear term")
        centre = 0.0 if centre is None else centre  # without b, the stock prox writes into its input
    centre = None if centre is None else site.data(centre, "b of L2")
    function = pyproximal.L2(b=centre, q=slope, sigma=site.weights(sigma, "sigma of L2"))
    function.constant = constant
    return function


def l21(site: Site, ndim: int, sigma: Parameter) -> Any:
    return pyproximal.L21(ndim, site.weights(sigma, "sigma of L21"))


def or_zero(parameter: Parameter) -> Parameter:
    return 0.0 if parameter is None else parameter


def inner(first: Parameter, second: Parameter, size: int) -> float:
    """Return ``Re<first, second>`` in double precision; a number stands for a constant vector."""
    products = np.multiply(np.conj(first), second, dtype=np.result_type(first, second, np.float64))
    return float(np.broadcast_to(products.real, size).sum())
