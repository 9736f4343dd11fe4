"""Our terms and maps in plain words. A class that is not listed here goes by its own name."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..callers import class_name
from ..maps import LinearMap
from ..terms import Term

_MOST_PARTS = 3

# Keyed by name, since the classes for MPI are imported only where it is in use.
TERM_WORDS = {
    "Absolute": "1-norm",
    "AffineSubspace": "affine set",
    "CircularMisfit": "squared 2-norm of a circular convolution",
    "Equals": "equation",
    "Euclidean": "2-norm",
    "FibreNorm": "norm along an axis",
    "Groups": "2-norms of listed groups",
    "HalfSpace": "half-space",
    "Hankel": "Hankel matrices",
    "Hinge": "hinge loss",
    "Huber": "Huber loss",
    "JointTerm": "user-defined prox on all ranks",
    "L1Ball": "1-norm ball",
    "Logistic": "logistic loss",
    "MatrixQuadratic": "quadratic, factorised",
    "Poisson": "Poisson likelihood",
    "Quadratic": "quadratic, by conjugate gradients",
    "Quantile": "quantile loss",
    "RankedWeights": "sorted 1-norm",
    "Simplices": "simplex",
    "Square": "squared 2-norm",
}
MAP_WORDS = {
    "AlongAxis": "matrix along an axis",
    "Conjugate": "complex conjugate",
    "Cosine": "DCT",
    "Fourier": "FFT",
    "Shared": "identity",
}


def term_words(term: Term) -> str:
    """What a term is, without its parameters."""
    own: Any = term
    match kind := type(term).__name__:
        case "RankTerm":
            return term_words(own.inner)
        case "Transformed":
            changes = {"scaled": own.weight != 1, "shifted": own.is_moved}
            words = " ".join([*(word for word, applies in changes.items() if applies), term_words(own.inner)])
            return (
                "linear term"
                if words == "zero" and own.is_tilted
                else words + " + linear term" * own.is_tilted
            )
        case "Stacked":
            return f"{listing(map(term_words, own.terms))} on parts"
        case "Conjugate":
            return f"conjugate of {term_words(own.inner)}"
        case "Framed":
            return f"{term_words(own.inner)} in a tight frame"
        case "Spectral":
            return f"{term_words(own.inner)} of singular values"
        case "Columns":
            return f"2-norms of groups of {own.rows}" + " + 1-norm" * bool(own.entry_weight)
        case "Euclidean" if own.alpha:
            return "Huber loss of the 2-norm"
        case "UserDefined":
            return "user-defined resolvent" if term.is_inclusion else "user-defined prox"
    return TERM_WORDS.get(kind) or _spaced(kind)


def map_words(whole: LinearMap) -> str:
    """What a map is made of. Real factors are left out."""
    own: Any = whole
    if whole.is_identity:
        return "identity"
    match kind := type(whole).__name__:
        case "Scaled":
            return map_words(own.inner)
        case "Adjoint":
            return f"adjoint of {map_words(own.inner)}"
        case "Product":
            return f"{map_words(own.outer)} @ {map_words(own.inner)}"
        case "Stack":
            return f"[{listing(map(map_words, _children(whole)))}]" if own.parts else "zero"
        case "MultipliedOut":
            return f"{map_words(own.known)} as one matrix"
        case "RankMap":
            return f"{listing(map(map_words, _children(whole))) or 'entries'} across ranks"
        case "Matrix":
            return "dense matrix" if isinstance(whole.array(), np.ndarray) else "sparse matrix"
        case "Window":
            return "selection"
        case "UserDefined":
            return f"{class_name(own.calls.source)}'s own matvec"
    return MAP_WORDS.get(kind) or _spaced(kind)


def _children(whole: Any) -> list[LinearMap]:
    held = [getattr(whole, name, None) for name in ("outer", "inner", "known", "local")]
    held += [part for name in ("parts", "joint") for _, _, part in getattr(whole, name, ())]
    return [each for each in held if isinstance(each, LinearMap)]


def leaves(whole: LinearMap) -> Iterator[LinearMap]:
    """The maps inside that are not made of others."""
    if not (children := _children(whole)):
        yield whole
    for child in children:
        yield from leaves(child)


def innermost(term: Any) -> Iterator[Term]:
    """The terms inside that are not made of others."""
    children = [term.inner] if isinstance(getattr(term, "inner", None), Term) else getattr(term, "terms", [])
    if not children:
        yield term
    for child in children:
        yield from innermost(child)


def listing(words: Iterable[str]) -> str:
    """A short list, in which repeats are counted."""
    counted = [word if count == 1 else f"{count} x {word}" for word, count in Counter(words).items()]
    return "; ".join(counted[:_MOST_PARTS] + ["..."] * (len(counted) > _MOST_PARTS))


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.strip("_")).lower()
