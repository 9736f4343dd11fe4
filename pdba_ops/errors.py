"""Errors and warnings that several layers raise."""


class ModellingWarning(UserWarning):
    """The problem is valid, but probably not the one that was meant."""


class NotFiniteError(FloatingPointError):
    """A term or an operator returned NaN or infinity."""

    def __init__(self, culprit: str) -> None:
        super().__init__(f"{culprit} returned NaN or infinity")
        self.culprit = culprit
