"""The functions that solvers work with. Each answers for itself, so no solver asks for its type."""

from .base import Formula, Parameter, Term
from .entrywise import Box, Equals, Zero
from .smooth import Smooth
from .stacked import Stacked
from .transformed import Transformed, transform, with_ridge
from .user_defined import Resolvent, UserDefined

__all__ = [
    "Box",
    "Equals",
    "Formula",
    "Parameter",
    "Resolvent",
    "Smooth",
    "Stacked",
    "Term",
    "Transformed",
    "UserDefined",
    "Zero",
    "transform",
    "with_ridge",
]
