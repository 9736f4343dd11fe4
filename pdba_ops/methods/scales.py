"""A problem's own units, from the data that its terms measure from.

Everything here changes with the units of the data, of an unknown or of an operator exactly as the solution
does. It gives the first steps, and what a residual is compared with when all of its terms vanish.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from ..backends import Backend
from ..model.form import Form
from ..terms.base import Term
from .equilibration import Factors
from .graph import Graph
from .lengths import Ruler
from .start import FAR, Data, data_of, fit_baseline, least_variation, nearest_to_zero


@dataclass(eq=False)
class Scales:
    """Rough magnitudes of each block, primal ones first, in the variables that ``factors`` equilibrate."""

    factors: Factors
    edges: np.ndarray  # see `Graph`
    length: np.ndarray  # over which the data make the term's argument vary
    least_length: np.ndarray  # the same by the data that vary least
    size: np.ndarray  # the same with the data's baseline
    energy: np.ndarray  # the term's change over its length, which is 0 for a pure constraint
    is_wall: np.ndarray  # a constraint with at most a cost on top, whose gradient may have any size
    graph: Graph = field(init=False)
    # Gradients balance at a solution, so the weakest term sets the size of all the duals that are tied to it.
    weakest: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.graph = Graph(self.edges, len(self.factors))
        graph, self.is_wall = self.graph, self.is_wall.astype(bool)
        self.weakest = graph.over_component(np.maximum, self.length**2, 0)
        for counted in (self.energy > 0, (self.energy > 0) & ~self.is_wall):
            least = graph.over_component(np.minimum, np.where(counted, self.energy, np.inf), np.inf)
            self.weakest = np.where(least < np.inf, least, self.weakest)

    @property
    def has_baseline(self) -> np.ndarray:
        return self.size > FAR * self.length

    @property
    def strongest(self) -> np.ndarray:
        """The largest energy among the blocks that operators tie to each, or `weakest` if none has any."""
        return self.graph.over_component(np.maximum, np.maximum(self.energy, self.weakest), 0.0)

    def steps(self, distances: np.ndarray) -> np.ndarray:
        """Steps for these distances, with ``tau sigma |L|^2 <= 1`` by Schur's test if the norms are right."""
        load = self.graph.load(distances)
        # Nothing limits the step of a block that no operator touches.
        return distances / np.where(load > 0, load, 0.01 * self.weakest / distances)

    def stretched(self, ruler: Ruler, primal: np.ndarray) -> Self:
        """The same problem, as it looks to unknowns of these lengths."""
        reach = self.graph.load(np.concatenate([primal, np.zeros(self.length.size - primal.size)]))
        length = np.maximum(self.length, np.concatenate([primal, reach[primal.size :]]))
        return replace(self, length=length, energy=_energy(ruler, length))

    def shortened(self, ruler: Ruler, factors: np.ndarray) -> Self:
        """The same problem, with all but these shares of the lengths counted as a baseline."""
        length = factors * self.length
        return replace(
            self,
            length=length,
            least_length=np.minimum(self.least_length, length),
            energy=_energy(ruler, length),
        )

    def state(self) -> dict[str, Any]:
        names = "edges", "length", "least_length", "size", "energy", "is_wall"
        arrays = {name: getattr(self, name) for name in names}
        return arrays | {"factors": {str(j): each for j, each in enumerate(self.factors) if each is not None}}

    @classmethod
    def restored(cls, form: Form, state: dict[str, Any]) -> Self:
        factors = [state["factors"].get(str(j)) for j in range(len(form.blocks))]
        return cls(factors, **{name: value for name, value in state.items() if name != "factors"})


def find_scales(backend: Backend, factors: Factors, start: np.ndarray) -> Scales:
    """Measure the problem of ``backend``. The flat vector ``start`` counts only where the terms hold no data."""
    form, ruler = backend.form, Ruler(backend, factors)
    edges = ruler.norms()
    graph = Graph(edges, len(form.blocks))
    with np.errstate(all="ignore"):
        data = data_of(ruler)
        length, least, size = _lengths(ruler, graph, data, start)
    is_wall = np.array([_is_wall(ruler, index, block.term) for index, block in enumerate(form.blocks)])
    return Scales(factors, edges, length, least, size, _energy(ruler, length), is_wall)


def _is_wall(ruler: Ruler, index: int, term: Term) -> bool:
    """A loss with a domain measures from data, and has no width. A ball measures from its centre."""
    return term.has_constraint and (term.anchor() is None or ruler.largest(index, term.width()) < math.inf)


def _energy(ruler: Ruler, length: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        energy = length * [_slope(ruler, index, radius) for index, radius in enumerate(length.tolist())]
    return np.where(np.isfinite(energy), energy, 0.0)


def _lengths(ruler: Ruler, graph: Graph, data: dict[int, Data], start: np.ndarray) -> list[np.ndarray]:
    """The fields ``length``, ``least_length`` and ``size``."""
    count = len(ruler.form.primal)
    suggested = partial(_suggested, graph, count)
    sizes, variations, is_measured = _sizes_of_data(ruler, data)
    size, varying = suggested(sizes, np.maximum), suggested(variations, np.maximum)
    varying[varying < least_variation(ruler) * size] = 0
    length = _first_known(varying, size)
    # A bound may be idle, so it makes no least length, and counts only where there is nothing better.
    least = _first_known(*(suggested(each * is_measured, np.minimum) for each in (variations, sizes)))
    least = np.minimum(least, length)
    if not varying.any() and not is_measured.any():
        bounds = np.array([_extent(ruler, index) for index in range(graph.nodes)])
        least, most = suggested(bounds, np.minimum), np.maximum(size, suggested(bounds, np.maximum))
        # Where rounding cannot span the bounds, the one further from 1 stands for infinity or for 0.
        middle, span = np.sqrt(least) * np.sqrt(most), math.sqrt(ruler.form.eps)
        middle = np.where(middle > 1, np.minimum(middle, least / span), np.maximum(middle, most * span))
        length = np.maximum(length, np.where(least > 0, middle, 0.0))
    length = _filled_in(ruler, graph, length, start)

    def with_images(primal: np.ndarray) -> np.ndarray:
        reach = graph.load(np.pad(primal, (0, graph.nodes - count)))[count:]
        return np.concatenate([primal, _first_known(reach, sizes[count:], np.ones_like(reach))])

    return [with_images(each) for each in (length, _first_known(least, length), np.maximum(size, length))]


def _sizes_of_data(ruler: Ruler, data: dict[int, Data]) -> np.ndarray:
    """For each block: its data's length, the same without a baseline, and 1 if they are more than a bound."""
    found = np.zeros((3, len(ruler.form.blocks)))
    for index, left in fit_baseline(ruler, data).left.items() if data else ():
        each = data[index]
        # A baseline fits a very few numbers whatever they are.
        is_telling = ruler.total(index, np.broadcast_to(each.known, each.values.shape).sum())[0] > 3
        is_fitted = is_telling and 100 * ruler.form.eps * each.size < left < each.variation / FAR
        found[:, index] = each.size, left if is_fitted else each.variation, not each.is_bound
    return found


def _suggested(graph: Graph, count: int, by_block: np.ndarray, extreme: np.ufunc) -> np.ndarray:
    """What the blocks' lengths make of each unknown's, where 0 is no suggestion."""
    idle = 0.0 if extreme is np.maximum else np.inf
    own = np.where(by_block > 0, by_block, idle)
    found = extreme(own, graph.over_edges(extreme, own[graph.tails] / graph.norms, idle))[:count]
    return np.where(found < np.inf, found, 0.0)


def _first_known(*choices: np.ndarray) -> np.ndarray:
    return reduce(lambda first, second: np.where(first > 0, first, second), choices)


def _filled_in(ruler: Ruler, graph: Graph, length: np.ndarray, start: np.ndarray) -> np.ndarray:
    """An unknown without data matches those that it is added to, or else its start."""
    while (missing := length == 0).any():
        reach = graph.load(np.pad(length, (0, graph.nodes - length.size)))
        matched = _suggested(graph, length.size, reach, np.maximum)
        if not matched[missing].any():
            starts = np.array(
                [ruler.length(i, block.view(start)) for i, block in enumerate(ruler.form.primal)]
            )
            matched = np.where(starts > 0, starts, 1.0)
        length = np.where(missing, matched, length)
    return length


def _extent(ruler: Ruler, index: int) -> float:
    """A length from a term without data: its typical bound, its distance from 0, or its minimiser's."""
    block = ruler.form.blocks[index]
    term, origin = block.term.for_probing(), np.zeros(block.size, block.dtype)
    ends = np.abs([np.broadcast_to(each, block.size) / ruler.unit(index) for each in term.bounds()])
    logs = np.log(ends[(ends > 0) & (ends < np.inf)])
    moderate = logs[np.abs(logs) < -math.log(ruler.form.eps)]
    if ruler.total(index, moderate.size)[0]:  # beside these, the others stand for infinity or for 0
        logs = moderate
    total, finite, entries = ruler.total(index, logs.sum(), logs.size, block.size)
    if finite:
        return math.exp(total / finite) * math.sqrt(entries)
    if term.has_constraint:
        outside = ruler.length(index, nearest_to_zero(term))
        radius = min(ruler.form.team.gather(float(np.min(term.width()))))
        return max(outside, radius if radius < math.inf else 0.0)
    if (gradient := term.gradient(origin)) is not None and (steepness := ruler.steepness(index, gradient)):
        curvature = ruler.steepness(index, term.gradient(ruler.noise(index, 1.0)) - gradient)
        return steepness / curvature if curvature else 0.0
    return 0.0


def _slope(ruler: Ruler, index: int, radius: float) -> float:
    """The length of a subgradient about ``radius`` from the term's data. It is 0 for a pure constraint."""
    block = ruler.form.blocks[index]
    term = block.term.for_probing()
    if term.is_indicator or term.is_zero:
        return 0.0
    anchor = term.anchor()
    centre = 0.0 if anchor is None else np.nan_to_num(anchor)
    try:
        for sign in (1, -1):  # a one-sided penalty may be flat where the first point falls
            x = ruler.noise(index, sign * radius)
            if term.takes_forward_steps and (found := _tempered_slope(ruler, index, centre, x)):
                return found
            x += centre
            x = term.project(x)
            gradient = term.gradient(x)
            found = (
                _slope_by_prox(ruler, index, x, radius)
                if gradient is None
                else ruler.steepness(index, gradient)
            )
            if found:
                return found
    except Exception:  # the first iteration reports a prox that fails
        pass
    return 0.0


def _tempered_slope(ruler: Ruler, index: int, centre: Any, offset: np.ndarray) -> float:
    """The slope at ``centre + offset``, extrapolated from nearer by where it grows as fast as ``exp`` does."""
    term, found = ruler.form.blocks[index].term, math.inf
    for shrink in 10.0 ** np.arange(16):
        if (gradient := term.gradient((centre + offset / shrink).astype(offset.dtype))) is None:
            return 0.0
        nearer = shrink * ruler.steepness(index, gradient)
        if found < 200 * nearer:
            break
        found = nearer if nearer < math.inf else found
    return found


def _slope_by_prox(ruler: Ruler, index: int, x: np.ndarray, radius: float) -> float:
    """A short move of the prox is its step times the slope. Look for a move that is short, yet above rounding."""
    block = ruler.form.blocks[index]
    eps = float(np.finfo(block.dtype).eps)
    rounding = 100 * eps * ruler.length(index, x)

    def moved(step: float) -> float:
        point = ruler.backend.prox(index, x, ruler.prox_step(index, step))
        point -= x
        return ruler.length(index, point)

    step, jump, longest, last = radius, eps**-0.4, max(0.1 * radius, 100 * rounding), math.nan
    for _ in range(12):
        move = moved(step)
        if rounding < move <= longest and not 0.5 < move / last < 2:
            shorter = max(1e-2, 10 * rounding / move)
            return moved(step * shorter) / (step * shorter) if shorter < 1 else move / step
        step *= 0.7 * jump if move <= rounding else 1 / jump
        last = move if move > rounding else math.nan
    return 0.0
