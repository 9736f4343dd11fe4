"""What is checked about an operator before a solver trusts it."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal

from ..arrays import is_single, noise, working_dtype
from ..team import Team
from .operators import Matrix, Operator, declared_dtype, nested
from .shield import NotFiniteError, checked_output

_warning_filters = threading.RLock()


class ModellingWarning(UserWarning):
    """The problem is valid, but probably not the one that was meant."""


class Behaviour(NamedTuple):
    """What one product with a real vector shows about an operator."""

    takes_complex: bool
    complex_linear: bool
    rounds_to_single: bool
    products: int


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn the ways in which a product fails into errors that name the operator."""
    try:
        with _warning_filters, warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            yield
    except np.exceptions.ComplexWarning:
        raise TypeError(
            f"{name} drops the imaginary part of complex data. Build it, and every operator inside it, "
            "with a complex dtype, or pass a real x0 if the unknown is real."
        ) from None
    except NotFiniteError as error:
        raise ValueError(f"{error} for a finite vector. Remove NaN and infinity from its data.") from None
    except Exception as error:
        raise TypeError(
            f"{name} cannot be applied ({type(error).__name__}: {error}). It needs a matvec and an rmatvec "
            "on flat vectors, and a dtype that fits its data."
        ) from error


def observe(source: Any, name: str, single: bool) -> Behaviour:
    """Find out whether an operator is complex, since its declared dtype does not tell."""
    declared, linear = declared_dtype(source), getattr(source, "clinear", True)
    if type(source) is Matrix:
        return Behaviour(declared.kind == "c", declared.kind == "c", False, 0)
    coarse = any(is_single(declared_dtype(each)) for each in nested(source))
    if declared.kind == "c":
        return Behaviour(True, linear, coarse, 0)
    with _explained(name):
        probe = noise(int(source.shape[1]), working_dtype(single, False), seed=1)
        output = checked_output(source.matvec(probe), int(source.shape[0]), name)
    gives_complex = output.dtype.kind == "c"
    return Behaviour(gives_complex, gives_complex and linear, coarse or is_single(output.dtype), 1)


def dot_test(operator: Operator, single: bool, team: Team, shares: tuple[float, float] = (1, 1)) -> None:
    """Refuse an operator whose ``rmatvec`` is not the adjoint of its ``matvec``."""
    image_share, domain_share = shares
    x = team.noise(operator.shape[1], operator.domain, 2, domain_share)
    with _explained(operator.name):
        image = operator.forward(x).copy()
        image_norm = team.norm(image, image_share)
        y = team.noise(operator.shape[0], operator.image, 3, image_share)
        count = team.total(np.array([image_share * y.size]))[0]
        # With L x inside y, a wrong factor shows at full size and does not average out.
        if image_norm:
            y += image * (team.norm(y, image_share) / image_norm)
        back = operator.adjoint(y)
    left, right = team.inner(image, y, image_share), team.inner(x, back, domain_share)
    scale = image_norm * team.norm(y, image_share)
    # Rounding errors are independent, so they shrink in a long sum, down to those that share a sign.
    tolerance = max(3e-4 / math.sqrt(count), 2e-6) if single else 1e-10
    if not abs(left - right) <= tolerance * scale:
        raise ValueError(
            f"{operator.name} fails the dot test: <L x, y> is {left:.9g} but <x, L* y> is {right:.9g}. Make "
            "rmatvec the adjoint of matvec, and give every operator inside a floating dtype that fits its "
            "data (wrap raw matrices in pylops.MatrixMult). Problem(..., check_adjoint=False) skips this test."
        )


def refuse_boolean_masks(source: Any, name: str) -> None:
    """PyLops reads a boolean mask as the indices 0 and 1, and that passes the dot test."""
    for each in nested(source):
        if isinstance(each, pylops.Restriction):
            indices, length = np.asarray(each.iava), each.dims[each.axis]
            if indices.ndim > 1 or (indices.size == length > 2 and indices.max() <= 1):
                raise ValueError(
                    f"{name} holds a Restriction that was given a boolean mask, which PyLops reads as the "
                    "indices 0 and 1. Pass numpy.flatnonzero(mask) instead."
                )


def centred_total_variation(source: Any, function: Any) -> bool:
    """Whether a sparsity norm is applied to centred differences, which do not see a checkerboard."""
    if type(function) not in (pyproximal.L1, pyproximal.L21):
        return False
    return any(
        isinstance(each, pylops.FirstDerivative) and each.kind == "centered" for each in nested(source)
    )
