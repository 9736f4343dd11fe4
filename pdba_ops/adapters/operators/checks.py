"""What is checked about an operator before a solver trusts it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...errors import NotFiniteError
from ...maps import LinearMap
from ...team import Team

DOUBLE_TOLERANCE = 1e-10


def drops_imaginary_parts(name: str) -> TypeError:
    """The refusal of an operator that casts complex numbers to real ones."""
    return TypeError(
        f"{name} drops the imaginary part of complex data. Build it, and every operator inside it, "
        "with a complex dtype, or pass a real x0 if the unknown is real."
    )


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn the ways in which a product fails into errors that name the operator."""
    try:
        yield
    except np.exceptions.ComplexWarning:  # the user has made warnings errors
        raise drops_imaginary_parts(name) from None
    except NotFiniteError as error:
        raise ValueError(f"{error} for a finite vector. Remove NaN and infinity from its data.") from None
    except Exception as error:
        raise TypeError(
            f"{name} cannot be applied ({type(error).__name__}: {error}). It needs a matvec and an rmatvec "
            "on flat vectors, and a dtype that fits its data."
        ) from error


def tolerance(count: float, single: bool) -> float:
    """The relative gap that rounding can leave in a dot test on ``count`` rows."""
    # Rounding errors are independent, so they shrink in a long sum, down to those that share a sign.
    return max(3e-4 / math.sqrt(count), 2e-6) if single else DOUBLE_TOLERANCE


def dot_test(
    operator: LinearMap, name: str, single: bool, team: Team, shares: tuple[float, float] = (1, 1)
) -> None:
    """Refuse a map whose adjoint is wrong. ``shares`` are this rank's, of the image and of the domain."""
    if operator.is_verified:
        return
    image_share, domain_share = shares
    x = team.noise(operator.shape[1], operator.domain, 2, domain_share)
    with explained(name):
        image = operator.forward(x).copy()
        image_norm = team.norm(image, image_share)
        y = team.noise(operator.shape[0], operator.image, 3, image_share)
        count = team.total(np.array([image_share * y.size]))[0]
        # With L x inside y, a wrong factor shows at full size and does not average out.
        if image_norm:  # with y's sign, since a single row would cancel otherwise
            factor = team.norm(y, image_share) / image_norm
            y += image * math.copysign(factor, team.inner(image, y, image_share))
        back = operator.adjoint(y)
    left, right = team.inner(image, y, image_share), team.inner(x, back, domain_share)
    scale = image_norm * team.norm(y, image_share)
    if not abs(left - right) <= tolerance(count, single or operator.rounds_to_single) * scale:
        raise ValueError(
            f"{name} fails the dot test: <L x, y> is {left:.9g} but <x, L* y> is {right:.9g}. Make "
            "rmatvec the adjoint of matvec, and give every operator inside a floating dtype that fits its "
            "data (wrap raw matrices in pylops.MatrixMult). Problem(..., check_adjoint=False) skips this test."
        )
