"""Figures, drawn without a window so that the examples run anywhere."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .command_line import OUTPUT, UserError, check_output, write_whole
from .images import snr


def panels(count: int, width: float = 3.4, height: float = 3.5) -> tuple[Figure, Any]:
    """A figure with a row of Axes, each of this size in inches."""
    figure = Figure(figsize=(width * count, height), layout="compressed")
    return figure, figure.subplots(1, count)


def show_images(axes: Any, images: dict[str, np.ndarray], **style: Any) -> None:
    """Draw each image under its title, in the first of these Axes."""
    for ax, (title, image) in zip(axes, images.items(), strict=False):
        ax.imshow(image, **{"cmap": "gray", "vmin": 0, "vmax": 1} | style)
        ax.set_title(title, fontsize=11)
        ax.set_axis_off()


def compare(axes: Any, truth: np.ndarray, estimates: dict[str, np.ndarray], **style: Any) -> None:
    """Draw the truth, then each estimate with its SNR. Complex images are drawn as magnitudes."""
    images = {"Truth": truth} | {f"{name}: {snr(truth, x):.1f} dB": x for name, x in estimates.items()}
    show_images(axes, {title: abs(x) if np.iscomplexobj(x) else x for title, x in images.items()}, **style)


def check_figure_path(path: Path) -> None:
    """Refuse a name that asks for no format of figure."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise UserError(f"cannot write the figure {path}: end its name in .png, .jpg, .pdf or .svg.")


def save(figure: Figure, path: Path) -> None:
    """Write the figure and say where it is."""
    check_output(path)
    file = io.BytesIO()
    figure.savefig(file, format=path.suffix[1:].lower(), dpi=100, bbox_inches="tight")
    write_whole(path, file.getvalue())
    print(f"Saved {path}")


def save_for(script: str, figure: Figure) -> None:
    """Write the figure to the output folder, under the name of its script."""
    save(figure, OUTPUT / f"{Path(script).stem}.png")
