"""The tables and the figure of the paper's experiment."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from .figures import show_images
from .paper_runs import SNR_EVERY, Outcome, Setting

_QUALITY = ["SNR (dB)", "TV", "Residual"]
_FORMATS = {"share": ("Lost", "{:.0%}"), "step": ("γ = μ", "{:g}"), "relaxation": ("λ", "{:g}")}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---:"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def comparison(title: str, varied: str, found: dict[Setting, Outcome]) -> str:
    """One row a run. ``varied`` is the field of `Setting` that the first column shows."""
    heading, form = _FORMATS[varied]
    rows = [
        [form.format(getattr(each, varied)), each.memory, _count(found[each]), _ratio(each, found)]
        + _quality(found[each])
        for each in found
    ]
    return table(title, [heading, "Memory", "Iterations", "Ratio", *_QUALITY], rows)


def by_omega(title: str, found: dict[Setting, Outcome]) -> str:
    """One row for each step and share, and C1 against C0 at each omega."""
    omegas = sorted({each.omega for each in found})
    rows = []
    for step, share in sorted({(each.step, each.share) for each in found}):
        rows.append([f"{step:g}", f"{share:.0%}"])
        for omega in omegas:
            c0, c1 = (Setting(share, memory, step, omega=omega) for memory in ("C0", "C1"))
            rows[-1].append(f"{_count(found[c1])} / {_count(found[c0])} = {_ratio(c1, found)}")
            rows[-1].append(f"{found[c1]['snr']:.1f} / {found[c0]['snr']:.1f}")
    return table(title, ["γ = μ", "Lost", *(name for at in omegas for name in (f"ω = {at:g}", "SNR"))], rows)


def minimisers(title: str, found: dict[float, Outcome]) -> str:
    rows = [[f"{share:.0%}", _count(outcome), *_quality(outcome)] for share, outcome in found.items()]
    return table(title, ["Lost", "Iterations", *_QUALITY], rows)


def catching_up(title: str, courses: dict[Setting, Outcome]) -> str:
    """A comparison with no stopping rule: when C1's bound gets to where C0's is."""
    rows = []
    for setting in (each for each in courses if each.memory == "C1"):
        c0, c1 = courses[setting._replace(memory="C0")], courses[setting]
        length = len(c0["distance"])
        for n in (length // 30, length // 10, length // 3, length):
            (reached,) = np.nonzero(c1["distance"] >= c0["distance"][n - 1])
            needed = (
                [f"{reached[0] + 1}", f"{(reached[0] + 1) / n:.2f}"] if reached.size else [f">{length}", "–"]
            )
            snr = [f"{each['snr'][n // SNR_EVERY]:.2f}" for each in (c0, c1)]
            rows.append([f"{setting.step:g}", f"{n}", *needed, *snr])
    return table(title, ["γ = μ", "n", "C1 needs", "Ratio", "C0's SNR at n", "C1's SNR at n"], rows)


def figure_1(pictures: dict[str, np.ndarray], courses: dict[Setting, Outcome]) -> Figure:
    figure = Figure(figsize=(10, 9.5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1, 1.8])
    show_images(top.subplots(1, 3), {title: image.clip(0, 1) for title, image in pictures.items()})
    steps = list(dict.fromkeys(each.step for each in courses))
    grid = bottom.subplots(len(steps), 2, squeeze=False)
    for setting, course in courses.items():
        left, right = grid[steps.index(setting.step)]
        style = {"label": setting.memory, "color": "C2" if setting.memory == "C0" else "C0", "linewidth": 1}
        left.plot(SNR_EVERY * np.arange(len(course["snr"])), course["snr"], **style)
        right.plot(-(np.r_[0, course["distance"]] ** 2), **style)
        for ax, label in ((left, "SNR (dB)"), (right, "bound $-|x_n - x_0|^2$")):
            ax.set(xlabel="iteration", ylabel=label, title=f"γ = μ = {setting.step:g}")
            ax.legend()
    return figure


def _count(outcome: Outcome) -> str:
    return f"{'>' if outcome['capped'] else ''}{outcome['niter']}"


def _ratio(setting: Setting, found: dict[Setting, Outcome]) -> str:
    ours, plain = found[setting], found[setting._replace(memory="C0")]
    return "–" if ours["capped"] or plain["capped"] else f"{ours['niter'] / plain['niter']:.2f}"


def _quality(outcome: Outcome) -> list[str]:
    return [f"{outcome['snr']:.2f}", f"{outcome['tv']:.0f}", f"{outcome['residual']:.2g}"]
