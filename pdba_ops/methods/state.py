"""State as plain data."""

from typing import Any

import numpy as np


class Stateful:
    """An object whose attributes named in ``saved`` are all that a resumed run needs, bit for bit."""

    saved: tuple[str, ...] = ()

    def state(self) -> dict[str, Any]:
        """Numbers, arrays and dictionaries of them."""
        values = {name: getattr(self, name) for name in self.saved}
        return {name: value.state() if hasattr(value, "state") else value for name, value in values.items()}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `state` gave."""
        for name in self.saved:
            present, value = getattr(self, name), state[name]
            if hasattr(present, "restore"):
                present.restore(value)
            elif isinstance(present, np.ndarray):
                overwrite(present, value, name)
            else:
                setattr(self, name, value)


def overwrite(array: np.ndarray, saved: Any, name: str) -> None:
    """Fill an array with saved values, of which a single one must not be broadcast."""
    if np.shape(saved) != array.shape:
        raise ValueError(f"{name} has the wrong shape")
    array[...] = saved
