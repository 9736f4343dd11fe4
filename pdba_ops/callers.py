"""How messages refer to the user's code."""

import inspect


def callers_level() -> int:
    """The ``stacklevel`` of the first frame outside this package, seen from the function that asks."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pdba_ops."):
        level, frame = level + 1, frame.f_back
    return level


def class_name(thing: object) -> str:
    """What messages call a user's object. The libraries' private classes start with an underscore."""
    return type(thing).__name__.strip("_")
