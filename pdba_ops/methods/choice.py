"""When another metric would be sooner done, judged by counted work and never by the clock."""

import math

from .state import Stateful

# The first look at the progress, and the factor on the iteration count between looks.
_FIRST_LOOK, _SPACING = 24, 1.4
# The residual that forecasts aim at, unless it is nearly reached.
_AIM = 1e-5
# A metric is tried once this share of its cost has gone into the present one.
_PATIENCE = 0.15
# From the first of these iterations on, a run that would not end by the second takes any help that there is.
_LAST_CHANCE, _USUAL_LIMIT = 2000, 10_000


class Forecast(Stateful):
    """Follows the least residual so far, and extrapolates how many more iterations the present metric needs."""

    saved = "began", "next_look", "least", "earlier", "earlier_at", "previous", "previous_at", "remaining"

    def __init__(self, n: int = 0) -> None:
        self.began, self.next_look, self.least, self.remaining = n, n + _FIRST_LOOK, 1.0, 0.0
        self.earlier = self.previous = 1.0
        self.earlier_at = self.previous_at = n

    def look(self, n: int, residual: float) -> None:
        """The rate is that since the look before last, which is about half of the run."""
        self.least = least = max(min(self.least, residual), 1e-300)
        rate = math.log(self.earlier / least) / max(n - self.earlier_at, 1)
        self.remaining = math.log(max(least / _AIM, 30)) / max(rate, 1e-9)
        self.earlier, self.earlier_at, self.previous, self.previous_at = (
            self.previous,
            self.previous_at,
            least,
            n,
        )
        self.next_look = self.began + int(_SPACING * (n - self.began)) + 1

    def favours(self, n: int, iteration: float, other: float) -> bool:
        """Whether to leave iterations of that cost for a metric whose whole solve costs ``other``."""
        if n >= _LAST_CHANCE and n + self.remaining > _USUAL_LIMIT and self.least > _AIM:
            return other < math.inf
        return (n - self.began) * iteration >= _PATIENCE * other and self.remaining * iteration > other
