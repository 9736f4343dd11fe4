"""The NumPy backend. It uses terms and maps through their own methods, and is the kernels' reference.

On small problems its time is that of the calls, so it works in place, on views that are made once.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy import add, divide, multiply, subtract

from ..arrays import SHORT, inner, is_finite, real_view
from ..errors import NotFiniteError
from ..model.form import Block, Form, Link
from .base import OUTPUT, Backend


def add_images(links: Iterable[Link], primal: Sequence[np.ndarray], dual: Sequence[np.ndarray]) -> None:
    """Set each dual block that ``links`` reach to the sum of what they bring it."""
    reached = set()
    for link in links:
        for j, z in link.forward(primal[link.primal]):
            if j in reached:
                add(dual[j], z, dual[j])
            else:
                dual[j][...] = z
                reached.add(j)


def add_adjoints(
    links: Sequence[Link], dual: Sequence[np.ndarray], out: np.ndarray, factors: np.ndarray | None = None
) -> float:
    """Set ``out`` to the sum of the links' adjoints. Return the sum of their squares, times ``factors``."""
    squares = 0.0
    for number, link in enumerate(links):
        z = link.adjoint(dual)
        squares += inner(z, z if factors is None else factors * z)
        if number:
            add(out, z, out)
        else:
            out[...] = z
    return squares


class Views:
    """The blocks of a flat vector: ``primal`` and ``dual`` with their own dtypes, and all as ``reals``."""

    def __init__(self, form: Form, flat: np.ndarray) -> None:
        blocks = form.blocks if flat.size == form.length else form.primal
        self.flat = flat
        self.reals = [flat[block.span] for block in blocks]
        self.all = [block.view(flat) for block in blocks]
        self.primal, self.dual = self.all[: len(form.primal)], self.all[len(form.primal) :]


class _Buffers:
    """Work space, and views of it and of a backend's vectors."""

    def __init__(self, backend: "NumpyBackend") -> None:
        form, real = backend.form, backend.form.real_dtype
        self.x, self.ltv, self.ltb = (Views(form, each) for each in (backend._x, backend._ltv, backend._ltb))
        self.last, self.new = Views(form, backend.output), Views(form, backend._next)
        self.work = Views(form, np.zeros(form.length, real))
        lengths = [each.size for each in self.x.reals]
        spare = np.zeros(max(form.primal_length, *lengths), real)
        self.spare = [spare[:length] for length in lengths]  # one block at a time
        self.flat_h = spare[: form.primal_length]
        self.h = [spare[block.span] for block in form.primal]
        # A ufunc takes an array without axes sooner than a Python number.
        self.steps, self.r = backend._steps.astype(real), np.zeros((), real)
        self.step = [self.steps[index, ...] for index in range(len(lengths))]
        self.inner: list[Callable[..., Any]] = [_inner_for(length, real) for length in lengths]


class NumpyBackend(Backend):
    name = "numpy"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._links: list[list[Link]] = [[] for _ in form.primal]
        for link in form.links:
            self._links[link.primal].append(link)
        self._unreached = np.flatnonzero(form.feeds()[len(form.primal) :] == 0).tolist()
        self._rows: list[tuple[float, ...]] = [()] * len(form.blocks)

    def _bind(self) -> None:
        self._buffers = _Buffers(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_buffers"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_x" in state:
            self._bind()

    def take_over(self, other: Backend) -> None:
        super().take_over(other)
        self._buffers.steps[...] = self._steps

    def refresh_ltv(self) -> None:
        buffers = self._buffers
        for links, out in zip(self._links, buffers.ltv.primal, strict=True):
            if links:
                add_adjoints(links, buffers.x.dual, out)
            else:
                out[...] = 0

    def primal_prox(self, steps: np.ndarray) -> None:
        buffers = self._buffers
        if buffers.new.flat is not self._next:
            buffers.last, buffers.new = buffers.new, buffers.last
        self._steps[...] = buffers.steps[...] = steps
        for i, block in enumerate(self.form.primal):
            p, ltv, t, factors = (
                buffers.x.reals[i],
                buffers.ltv.reals[i],
                buffers.work.reals[i],
                self._factors[i],
            )
            tau = buffers.step[i] if factors is None else buffers.step[i] * factors
            subtract(p, multiply(ltv, tau, t), t)
            try:
                prox_step = steps.item(i) if factors is None else _by_entry(block, tau)
                buffers.new.all[i][...] = self._prox_in_cut(i, buffers.work.all[i], prox_step)
            except NotFiniteError:
                if is_finite(p - tau * ltv):
                    raise
                raise self.overflow(i) from None

    def dual_prox(self, steps: np.ndarray, at: int) -> None:
        form, buffers, rows = self.form, self._buffers, self._rows
        x, new, work, count = buffers.x, buffers.new, buffers.work, len(form.primal)
        self._steps[count:] = buffers.steps[count:] = steps[count:]
        self._at = at
        for j in self._unreached:
            new.dual[j][...] = work.dual[j][...] = 0
        if at != OUTPUT:
            add_images(form.links, x.primal, new.dual)
        add_images(form.links, new.primal, work.dual)
        for k, block in enumerate(form.dual, count):
            v, out, image, t = x.reals[k], new.reals[k], work.reals[k], buffers.spare[k]
            step, factors, dot = steps.item(k), self._factors[k], buffers.inner[k]
            sigma = buffers.step[k] if factors is None else buffers.step[k] * factors
            add(divide(v, sigma, t), image if at == OUTPUT else out, t)
            out[...] = t
            try:
                tau = 1 / step if factors is None else 1 / _by_entry(block, sigma)
                b = self._prox_in_cut(k, new.all[k], tau, t)
            except NotFiniteError:
                if is_finite(t):
                    raise
                raise self.overflow(k) from None
            if new.all[k].size != out.size:
                b = real_view(np.ascontiguousarray(b))
            gap = subtract(b, image, image)
            point = dot(b, b if factors is None else factors * b)
            if self.kept_points is not None:
                self.kept_points[block.span] = b
            if self.kept_residual is not None:
                self.kept_residual[block.span] = gap
            multiply(subtract(t, b, t), sigma, out)
            e = subtract(v, out, t)
            if factors is None:
                change, residual, subgradient = dot(e, e), dot(gap, gap), dot(out, out)
            else:
                change, residual = dot(e, e / factors), dot(gap, factors * gap)
                subgradient = dot(out, out / factors)
            rows[k] = change, change / step, residual, point, subgradient, 0.0, step

    def _own_sums(self) -> np.ndarray:
        buffers, rows = self._buffers, self._rows
        for i, links in enumerate(self._links):
            a, ltb, d, s = buffers.new.reals[i], buffers.ltb.reals[i], buffers.work.reals[i], buffers.spare[i]
            factors, dot = self._factors[i], buffers.inner[i]
            coupled = add_adjoints(links, buffers.new.dual, buffers.ltb.all[i], self.entry_steps[i])
            if not links:
                ltb[...] = 0
            subtract(buffers.x.reals[i], a, d)
            divide(d, buffers.step[i] if factors is None else buffers.step[i] * factors, s)
            subtract(s, buffers.ltv.reals[i], s)  # a*
            subgradient = dot(s, s if factors is None else factors * s)
            add(s, ltb, s)
            if factors is None:
                change, residual, point = dot(d, d), dot(s, s), dot(a, a)
            else:
                change, residual, point = dot(d, d / factors), dot(s, factors * s), dot(a, a / factors)
            rows[i] = change, dot(d, s), residual, point, subgradient, coupled, self._steps.item(i)
            if self.kept_residual is not None:
                self.kept_residual[self.form.primal[i].span] = s
        return np.array(rows)

    def relax(self, r: float) -> None:
        buffers = self._buffers
        buffers.r[...] = r
        move, h = buffers.work.flat, buffers.flat_h
        multiply(subtract(self._x, self.output, move), buffers.r, move)
        multiply(subtract(self._ltv, self._ltb, h), buffers.r, h)
        subtract(self._ltv, h, self._ltv)
        for i, part in enumerate(buffers.h):
            factors, own = self._factors[i], buffers.work.reals[i]
            multiply(part, buffers.step[i] if factors is None else buffers.step[i] * factors, part)
            subtract(own, part, own)
        subtract(self._x, move, self._x)
        if self._forward is not None:
            self._forward.relax(self, r)


def _by_entry(block: Block, steps: np.ndarray) -> np.ndarray:
    """One step for each entry, from one for each real."""
    return np.ascontiguousarray(steps[::2]) if block.dtype.kind == "c" else steps


def _inner_for(length: int, dtype: np.dtype) -> Callable[..., Any]:
    """`inner` for real vectors of one length, with its choices made."""
    return np.ndarray.dot if length < SHORT and dtype == np.float64 else inner
