"""What a few products show about an operator that we cannot read. Its declared dtype does not tell."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops

from ...arrays import complex_dtype, inner, is_single, noise, norm, real_dtype, working_dtype
from ...maps import LinearMap
from ...maps.user_defined import Calls, UserDefined
from .checks import DOUBLE_TOLERANCE, drops_imaginary_parts, explained, tolerance
from .description import Description
from .structure import declared_dtype, holds_centred_differences, nested

# A double-precision operator whose dot test is off by less than this holds something in single precision.
_SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_REAL_PART_OF = type(pylops.Identity(1).toreal())


def _has_imaginary_part(x: np.ndarray) -> bool:
    return x.dtype.kind == "c" and bool(x.imag.any())


class UserDefinedOperator(Description):
    """An object that is called as it is. Two or three products describe it, and serve as its dot test too."""

    has_user_defined = True

    def __init__(self, source: Any, name: str, single: bool) -> None:
        super().__init__(source, name)
        self.calls, self._real = Calls(source, name), working_dtype(single, False)
        self._is_verified = False
        self._has_centred_differences = holds_centred_differences(source)
        parts = list(nested(source))
        self.rounds_to_single = any(is_single(declared_dtype(part)) for part in parts)
        claims_linear = all(getattr(part, "clinear", True) for part in parts)
        with explained(name):
            drops = self._observe(claims_linear)
        # PyLops allocates in the declared dtype, so a real operator among complex ones drops imaginary parts.
        mixed = len({declared_dtype(part).kind == "c" for part in parts}) > 1
        if mixed and claims_linear and not any(isinstance(part, _REAL_PART_OF) for part in parts):
            is_stock = type(source).__module__.startswith("pylops.")
            drops |= not self.complex_linear or (is_stock and self.complex_image is None)
        if drops:
            raise drops_imaginary_parts(name)

    def _product(
        self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, must_take_complex: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The argument that was accepted, which is ``x`` or its real part, and a copy of the result."""
        try:
            output = apply(x)
        except TypeError:  # as from numpy.fft.rfft
            if must_take_complex or x.dtype.kind != "c":
                raise
            output = apply(x := x.real.copy())
        self.rounds_to_single |= is_single(output.dtype) and not is_single(x.dtype)
        return x, output.astype(working_dtype(is_single(x.dtype), output.dtype.kind == "c"))

    def _noise(self, size: int, is_complex: bool, seed: int) -> np.ndarray:
        return noise(size, complex_dtype(self._real) if is_complex else self._real, seed)

    def _observe(self, claims_linear: bool) -> bool:
        """Find the dtypes to give the operator, and return whether it drops imaginary parts."""
        (rows, columns), declares_complex = self.shape, self.dtype.kind == "c"
        x, image = self._product(
            self.calls.matvec, self._noise(columns, declares_complex and claims_linear, 2)
        )
        y = self._noise(rows, "c" in (x.dtype.kind, image.dtype.kind), 3)
        # With L x inside y, a wrong factor shows at full size and does not average out.
        if size := norm(image):  # with y's sign, since a single row would cancel otherwise
            y += image * math.copysign(norm(y) / size, _real_inner(y, image))
        y, back = self._product(self.calls.rmatvec, y, must_take_complex=_has_imaginary_part(image))
        gap = abs(_real_inner(y, image) - _real_inner(x, back))
        self._is_verified = self._passes(gap / (size * norm(y)) if size else math.inf if gap else 0.0)
        self._takes, self._gives = x.dtype.kind == "c", y.dtype.kind == "c"
        if self._takes:
            return self._observe_complex(x, image, back)
        if _has_imaginary_part(image) or _has_imaginary_part(back):
            self._observe_domain(x, image, back, claims_linear)
        elif declares_complex:
            # Real values both ways, as from a conjugate, a real part, or a filter between real FFTs.
            self._is_verified, self._takes = False, image.dtype.kind != "c"
            self._set_real_linear(self._takes and back.dtype.kind != "c", self._takes)
            self._gives = self._gives or self.complex_image is True
        else:
            self._gives = False
        return False

    def _observe_domain(
        self, x: np.ndarray, image: np.ndarray, back: np.ndarray, claims_linear: bool
    ) -> None:
        """For an operator that is complex at some end, and was given a real vector, try an imaginary one."""
        if claims_linear or _has_imaginary_part(back):
            accepted, turned = self._product(self.calls.matvec, 1j * x)
            self._takes = accepted.dtype.kind == "c" and bool(turned.any())
        if not self._takes:
            self._set_real_linear(_has_imaginary_part(image), False)
            return
        gives_complex = _has_imaginary_part(image) or _has_imaginary_part(turned)
        self._is_verified, self._gives = False, self._gives or gives_complex
        self._set_real_linear(gives_complex, True)
        self.complex_linear = claims_linear and self._agree(turned, 1j * image)

    def _observe_complex(self, x: np.ndarray, image: np.ndarray, back: np.ndarray) -> bool:
        """For an operator that claims to be complex-linear, see whether it is, or drops imaginary parts."""
        if self._agree(self._product(self.calls.matvec, 1j * x)[1], 1j * image):
            self.complex_image = self.complex_adjoint = True
            return False
        self._set_real_linear(_has_imaginary_part(image), _has_imaginary_part(back))
        # One that takes a real part by design has a true adjoint, which brings imaginary parts back.
        return not self.complex_image and not (self.complex_adjoint and self._is_verified)

    def _agree(self, first: np.ndarray, second: np.ndarray) -> bool:
        single = self.rounds_to_single or is_single(self._real)
        return norm(first - second) <= (1e-3 if single else 1e-6) * norm(second)

    def _set_real_linear(self, complex_image: bool, complex_adjoint: bool) -> None:
        self.complex_linear, self.complex_image, self.complex_adjoint = False, complex_image, complex_adjoint

    def _passes(self, gap: float) -> bool:
        self.rounds_to_single |= not is_single(self._real) and DOUBLE_TOLERANCE < gap <= _SINGLE_ROUNDING
        return gap <= tolerance(self.shape[0], self.rounds_to_single or is_single(self._real))

    def _build(self, domain: np.dtype, image: np.dtype, stock_products: bool) -> LinearMap:
        in_parts = self.complex_image is None and domain.kind == image.kind == "c"
        takes, gives = (
            complex_dtype(domain) if is_complex or in_parts else real_dtype(domain)
            for is_complex in (self._takes, self._gives)
        )
        built = UserDefined(self.calls, takes, gives, in_parts)
        built.rounds_to_single, built.is_verified = self.rounds_to_single, self._is_verified
        built.has_centred_differences = self._has_centred_differences
        return built


def _real_inner(x: np.ndarray, y: np.ndarray) -> float:
    """``Re <x, y>`` of vectors of which either may be real."""
    return inner(x, y) if x.dtype == y.dtype else inner(x.real, y.real)
