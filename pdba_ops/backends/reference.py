"""The NumPy backend. It uses every object through matvec, rmatvec and prox, and is the tests' reference."""

from collections.abc import Sequence

import numpy as np

from ..arrays import inner, real_view
from ..model.standard_form import Link, StandardForm
from .base import Backend, PrimalSums, Pull


def add_images(links: Sequence[Link], primal: list[np.ndarray], dual: list[np.ndarray]) -> None:
    """Set each dual block that ``links`` reach to the sum of what they bring it."""
    reached = set()
    for link in links:
        for j, z in link.forward(primal[link.primal]):
            if j in reached:
                dual[j] += z
            else:
                dual[j][:] = z
                reached.add(j)


def add_adjoints(links: Sequence[Link], dual: list[np.ndarray], out: np.ndarray) -> float:
    """Set ``out`` to the sum of the links' adjoints, and return the sum of their squared norms."""
    squares = 0.0
    for number, link in enumerate(links):
        z = link.adjoint(dual)
        squares += inner(z, z)
        if number:
            out += z
        else:
            out[:] = z
    return squares


class Views:
    """The blocks of a flat vector, each with its own dtype."""

    def __init__(self, form: StandardForm, flat: np.ndarray) -> None:
        self.primal = [block.view(flat) for block in form.primal]
        self.dual = [block.view(flat) for block in form.dual] if flat.size == form.length else []


class NumpyBackend(Backend):
    name = "numpy"

    def allocate(self, start: np.ndarray) -> None:
        super().allocate(start)
        form = self.form
        self._sums = np.zeros((len(form.blocks), len(PrimalSums._fields)))
        self._links = [[link for link in form.links if link.primal == i] for i in range(len(form.primal))]
        self._at, self._ltv_at, self._ltb_at = (Views(form, v) for v in (self._x, self._ltv, self._ltb))
        self._views = {id(flat): Views(form, flat) for flat in (self.output, self._next)}

    def refresh_ltv(self) -> None:
        for links, out in zip(self._links, self._ltv_at.primal, strict=True):
            add_adjoints(links, self._at.dual, out)

    def primal_prox(self, tau: Sequence[float], pull: Pull | None = None) -> None:
        a = self._views[id(self._next)].primal
        for i, block in enumerate(self.form.primal):
            step = tau[i]
            t = self._at.primal[i] - step * self._ltv_at.primal[i]
            if pull is not None:
                shrink = 1 / (1 + step * pull.weight)
                t += (step * pull.weight * shrink) * (block.view(pull.centre) - t)
                step *= shrink
            a[i][:] = block.prox(t, step)

    def dual_prox(self, sigma: Sequence[float], normal: np.ndarray | None = None) -> None:
        form, new = self.form, self._views[id(self._next)]
        add_images(form.links, new.primal if normal is None else self._at.primal, new.dual)
        gaps = None if normal is None else Views(form, normal).dual
        if gaps is not None:
            add_images(form.links, new.primal, gaps)
        for k, block in enumerate(form.dual):
            v, out, step = self._at.dual[k], new.dual[k], sigma[k]
            image = out if gaps is None else gaps[k]
            t = v / step
            t += out
            b = block.prox(t.copy(), 1 / step)
            gap = np.subtract(b, image, out=image)
            gap_squared = inner(gap, gap)
            t -= b
            np.multiply(t, step, out=out)
            e = np.subtract(v, out, out=t)
            sums = inner(e, e), gap_squared, inner(b, b), inner(out, out)
            self._sums[len(form.primal) + k, :4] = sums

    def stationarity(self, tau: Sequence[float], normal: np.ndarray | None = None) -> None:
        new = self._views[id(self._next)]
        for i, block in enumerate(self.form.primal):
            p, a, ltb, step = self._at.primal[i], new.primal[i], self._ltb_at.primal[i], tau[i]
            coupled = add_adjoints(self._links[i], new.dual, ltb)
            d = p - a
            s = d / step
            s -= self._ltv_at.primal[i]
            subgradient = inner(s, s)
            s += ltb
            if normal is not None:
                normal[block.span] = real_view(s)
            dw, ww = step * inner(d, s), step * step * inner(s, s)
            iterate = 0.0 if normal is None else inner(p, p)
            self._sums[i] = inner(d, d), dw, ww, inner(a, a), subgradient, coupled, iterate

    def _own_sums(self) -> np.ndarray:
        return self._sums

    def relax(self, r: float, tau: Sequence[float]) -> None:
        h = self._ltv - self._ltb
        h *= r
        self._ltv -= h
        for block, step in zip(self.form.primal, tau, strict=True):
            h[block.span] *= step
        move = self._x - self.output
        move *= r
        move[: h.size] -= h
        self._x -= move
