"""An exception as bytes that another rank can raise."""

import pickle
from contextlib import suppress


def pack(error: BaseException) -> bytes:
    """Keep the class, arguments and attributes if they can be pickled, and else a base class and the words."""
    with suppress(Exception):
        packed = pickle.dumps((type(error), error.args, vars(error)))
        if str(unpack(packed)) == str(error):
            return packed
    with suppress(Exception):
        packed = pickle.dumps(error)
        if str(unpack(packed)) == str(error):
            return packed
    kind = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
    words = str(error) if kind is type(error) else f"{type(error).__name__}: {error}"
    return pickle.dumps((kind, (words,), {"__notes__": getattr(error, "__notes__", [])}))


def unpack(packed: bytes) -> BaseException:
    """Rebuild an error. Its constructor, which need not take its own ``args``, is left out where possible."""
    try:
        content = pickle.loads(packed)
    except Exception as failure:
        return RuntimeError(f"Another rank raised an error of a class that this one lacks ({failure}).")
    if isinstance(content, BaseException):
        return content
    kind, arguments, attributes = content
    error = kind.__new__(kind)
    error.args = arguments
    vars(error).update(attributes)
    return error
