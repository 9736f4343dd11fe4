"""One side of a problem, the f or the g: one term, a list of them, or a dict of named ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adapters.terms import Traits, traits

_MOST_LISTED = 20


def is_named(given: Any) -> bool:
    """Whether ``given`` is a dict of things, and not a term or a sparse matrix that is built on one."""
    return isinstance(given, Mapping) and not (hasattr(given, "shape") or hasattr(given, "prox"))


class Terms:
    """The terms of one side, and the form that they came in.

    ``names`` are their labels: ``"f"``, ``"g[0]"``, or the key in a dict.
    """

    def __init__(self, letter: str, given: Any, distributed: bool) -> None:
        self.letter, self.named, self.listed = letter, is_named(given), isinstance(given, list | tuple)
        if self.named:
            self.terms, self.names = list(given.values()), list(given)
        elif self.listed:
            self.terms, self.names = list(given), [f"{letter}[{i}]" for i in range(len(given))]
        else:
            self.terms, self.names = [given], [letter]
        if not self.terms:
            form = "dict" if self.named else "list"
            raise ValueError(f"{letter} is an empty {form}. Pass None for the zero function.")
        for term, name in zip(self.terms, self.names, strict=True):
            if not (isinstance(name, str) and name):
                raise TypeError(f"{letter} has the key {name!r}. Name each term with a string.")
            _require_term(term, name)
        self.places = {name: i for i, name in enumerate(self.names)}
        # A distributed term's data can be read only once it is known how its vector is split.
        self.traits = [
            Traits() if distributed else traits(term, name)
            for term, name in zip(self.terms, self.names, strict=True)
        ]
        self.sizes: list[int | None] = [each.size for each in self.traits]
        self._size_origins = [f"the data of {name}" for name in self.names]

    def __len__(self) -> int:
        return len(self.terms)

    def fit(self, index: int, size: int, origin: str, what: str) -> None:
        """Record the size of a term's vector, or say which two things disagree about it."""
        known = self.sizes[index]
        if known is None:
            self.sizes[index], self._size_origins[index] = size, f"the {what} of {origin}"
        elif known != size:
            raise ValueError(
                f"{origin} has {size} {what}, but {self.names[index]} takes {known} entries, going by "
                f"{self._size_origins[index]}. Make these sizes agree."
            )

    def wrap(self, values: list[Any]) -> Any:
        """Return one value a term in the form that the terms came in."""
        if self.named:
            return dict(zip(self.names, values, strict=True))
        return values if self.listed else values[0]

    def label(self, whole: str, index: int) -> str:
        """How the user would write one term's entry of ``whole``, which has the form of the terms."""
        if self.named:
            return f"{whole}[{self.names[index]!r}]"
        return f"{whole}[{index}]" if self.listed else whole

    def by_name(self, given: Mapping[Any, Any], whole: str) -> dict[int, Any]:
        """The values of a dict, by the index of the term that each key names."""
        if not self.named:
            raise ValueError(
                f"{whole} is a dict, but the terms of {self.letter} have no names. "
                f"Pass {self.letter} as a dict too, or {whole} in the form of {self.letter}."
            )
        for key in given:
            if key not in self.places:
                raise ValueError(
                    f"{whole} has the key {key!r}, which names no term of {self.letter}. "
                    f"Use one of {self._listing()}."
                )
        return {self.places[key]: value for key, value in given.items()}

    def starts(self, given: Any, whole: str) -> list[tuple[Any, str]]:
        """Return ``x0`` or ``y0`` as one start, or None, for each term, and what to call it."""
        if given is None or is_named(given):
            found = {} if given is None else self.by_name(given, whole)
            return [(found.get(i), self.label(whole, i)) for i in range(len(self))]
        if not (self.named or self.listed):
            return [(given, whole)]
        if isinstance(given, list | tuple) and len(given) == len(self):
            return [(start, f"{whole}[{i}]") for i, start in enumerate(given)]
        if self.listed:
            raise ValueError(f"{self.letter} is a list, so pass {whole} as a list of {len(self)} arrays.")
        raise ValueError(
            f"{self.letter} is a dict, so pass {whole} as a dict with keys among {self._listing()}."
        )

    def one_each(self, given: Any, whole: str) -> list[tuple[Any, str]]:
        """Return a setting as one value for each term, and what to call it. One number serves all."""
        if is_named(given):
            found = self.by_name(given, whole)
            for i, name in enumerate(self.names):
                if i not in found:
                    raise ValueError(f"{whole} lacks {name!r}. Pass a value for each of {self._listing()}.")
            return [(found[i], self.label(whole, i)) for i in range(len(self))]
        if not isinstance(given, list | tuple) and np.ndim(given) == 0:
            return [(given, whole)] * len(self)
        if len(given) != len(self):
            raise ValueError(
                f"{whole} has {len(given)} entries. Pass one number, or one for each of {self._listing()}."
            )
        return [(value, f"{whole}[{i}]") for i, value in enumerate(given)]

    def _listing(self) -> str:
        more = len(self) - _MOST_LISTED
        return str(self.names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _require_term(term: Any, name: str) -> None:
    if isinstance(term, type) or not (term is None or callable(getattr(term, "prox", None))):
        what = f"the class {term.__name__}" if isinstance(term, type) else f"a {type(term).__name__}"
        raise TypeError(
            f"{name} is {what}. Pass an object with prox(x, tau), such as pyproximal.L1(), "
            "pdba_ops.Resolvent(fn), or None for the zero function."
        )
