"""Fill in the lost pixels of a photograph by minimising its total variation.

With a PHOTO and a MASK, the restored photo is written at its own size, depth and alpha.
Without a MASK, 80% of the pixels are dropped at random, and a figure shows what comes back.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from support import figures, images
from support.command_line import OUTPUT, UserError, check_output, run
from support.photo_reading import read_mask, read_photo
from support.photo_writing import format_for, lossless_suffix, write_photo

import pdba_ops as pdba

SHARE_LOST = 0.8


class Inpainting:
    """Problem (26) of the paper: the least ``omega TV`` among images in [0, 1] that match the known pixels.

    ``image`` is (rows, columns, channels), and what it holds at the lost pixels is ignored.
    """

    def __init__(self, image: np.ndarray, lost: np.ndarray, omega: float = 1.0) -> None:
        # With the channels first, L21 groups all differences of one pixel, so colour edges stay aligned.
        self.observed = np.where(lost, 0, np.moveaxis(image, -1, 0)).copy(order="C")
        dims, dtype, y = self.observed.shape, image.dtype, self.observed.ravel()
        self.mask = pylops.Diagonal(np.broadcast_to(~lost, dims).astype(dtype).ravel(), dtype=dtype)
        self.gradient = pylops.VStack(
            [pylops.FirstDerivative(dims, axis=axis, kind="forward", dtype=dtype) for axis in (1, 2)]
        )
        self.problem = pdba.Problem(
            pyproximal.Box(0, 1),
            [pyproximal.Box(y, y), pyproximal.L21(ndim=2 * dims[0], sigma=omega)],
            [self.mask, self.gradient],
        )

    def paper_start(self) -> dict[str, object]:
        """The paper's ``(y, L_1 y, L_2 y)``, as keywords for ``solve``."""
        y = self.observed.ravel()
        return {"x0": self.observed, "y0": [self.mask.matvec(y), self.gradient.matvec(y)]}


def inpaint(image: np.ndarray, lost: np.ndarray, options: argparse.Namespace) -> np.ndarray:
    """Return the image, from 0 to 1, with its lost pixels filled in."""
    model = Inpainting(image, lost)
    limits = {"tol": options.tol, "show": options.show}
    if options.scheme is None:
        result = pdba.solve(model.problem, model.observed, niter=options.niter or 10_000, **limits)
    else:
        solver = pdba.PDBA(model.problem, memory=options.scheme, gamma=0.01, mu=0.01)
        result = solver.solve(**model.paper_start(), niter=options.niter or 3000, **limits)
    print(result)
    # The solver meets the known pixels only to its tolerance.
    return np.where(lost[..., None], np.moveaxis(result.x, 0, -1), image)


def fill_in(colour: np.ndarray, lost: np.ndarray, options: argparse.Namespace) -> np.ndarray:
    """`inpaint` for pixels of any number type and range."""
    # Pixels further than one step from the holes' bounding box share no term with a lost one.
    window = tuple(slice(max(at.min() - 1, 0), at.max() + 2) for at in np.nonzero(lost))
    values, holes = colour[window].astype(float), lost[window]
    # No minimiser leaves the range of the known values, so that range can be the box.
    low, span = values[~holes].min(), np.ptp(values[~holes])
    if not math.isfinite(span):
        raise UserError(
            "the photo holds NaN or infinity at pixels that the mask calls known. Mask those too."
        )
    values[holes] = low
    if span:
        values = low + span * inpaint((values - low) / span, holes, options)
    restored = colour.copy()
    restored[window][holes] = values[holes] if colour.dtype.kind == "f" else np.rint(values[holes])
    return restored


def restore_file(options: argparse.Namespace) -> None:
    photo = read_photo(options.photo)
    lost = read_mask(options.mask, photo)
    out = options.out or OUTPUT / f"{options.photo.stem}_restored{lossless_suffix(photo)}"
    is_lossy = format_for(photo, out) == "JPEG"
    check_output(out, [options.photo, options.mask])
    print(f"The mask marks {lost.sum()} of {lost.size} pixels as lost.")
    if lost.any():
        photo = replace(photo, colour=fill_in(photo.colour, lost, options))
    write_photo(photo, out)
    print(f"Saved {out}")
    if is_lossy:
        print(f"JPEG alters all pixels a little. {lossless_suffix(photo)} keeps the known ones exact.")
    if photo.alpha is not None and not photo.alpha[lost].all():
        print("Some restored pixels are transparent, because the alpha channel is kept as it was.")


def demonstrate(options: argparse.Namespace) -> None:
    truth = images.astronaut() if options.photo is None else read_photo(options.photo).rgb()
    out = options.out or OUTPUT / "inpainting.png"
    figures.check_figure_path(out)
    check_output(out, [options.photo])
    lost = images.lose_at_random(truth.shape, SHARE_LOST)
    print(f"No --mask: dropping {SHARE_LOST:.0%} of the {lost.shape[0]}x{lost.shape[1]} pixels at random.")
    damaged = truth * ~lost[..., None]
    restored = inpaint(damaged, lost, options)
    before, after = images.snr(truth, damaged), images.snr(truth, restored)
    print(f"SNR before: {before:.1f} dB\nSNR after:  {after:.1f} dB")

    figure, axes = figures.panels(3, 2.7, 2.85)
    titles = "Original", f"{SHARE_LOST:.0%} lost: {before:.1f} dB", f"Restored: {after:.1f} dB"
    figures.show_images(axes, dict(zip(titles, (truth, damaged, restored), strict=True)))
    figures.save(figure, out)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("photo", nargs="?", type=Path, metavar="PHOTO", help="default: NASA's astronaut")
    parser.add_argument("--mask", type=Path, help="an image of the photo's size; non-zero means lost")
    parser.add_argument("--out", type=Path, help=f"the file to write (default: in {OUTPUT}/)")
    parser.add_argument(
        "--scheme", choices=["C0", "C1", "C2", "C3"], help="use the paper's PDBA with this memory"
    )
    parser.add_argument("--tol", type=float, default=1e-4, help="the solver's tolerance (default: 1e-4)")
    parser.add_argument("--niter", type=int, help="the most iterations (default: 10000; 3000 with --scheme)")
    parser.add_argument("--show", action="store_true", help="show a progress bar")
    options = parser.parse_args(arguments)
    if not 0 <= options.tol < math.inf or (options.niter is not None and options.niter < 1):
        raise UserError("--tol must be a number from 0 up, and --niter at least 1.")
    if options.mask is None:
        demonstrate(options)
    elif options.photo is None:
        raise UserError("--mask needs the PHOTO that it belongs to.")
    else:
        restore_file(options)


if __name__ == "__main__":
    run(main)
