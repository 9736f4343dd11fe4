"""Photographs and masks, read upright and at their full depth."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from PIL import ExifTags, Image, UnidentifiedImageError

from . import png16
from .command_line import UserError

_TAGS = ExifTags.Base
# For each EXIF orientation: whether to swap rows and columns, then the directions in which to read them.
_UPRIGHT = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_READ_AS_THEY_ARE = ("1", "L", "LA", "RGB", "RGBA", "CMYK", "I", "F", "I;16", "I;16B", "I;16L")
_JPEG = ("JPEG", "MPO")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass(frozen=True, eq=False)
class Photo:
    """An upright image in the number type of its file."""

    colour: np.ndarray  # (rows, columns, channels), with 1 channel for grey, 3 for RGB and 4 for CMYK
    alpha: np.ndarray | None = None  # (rows, columns)
    icc_profile: bytes | None = None
    exif: bytes | None = None
    is_jpeg: bool = False

    def rgb(self) -> np.ndarray:
        """The colours from 0 to 1, with one channel or three."""
        values = self.colour.astype(float)
        if self.colour.dtype.kind == "u":
            values /= np.iinfo(self.colour.dtype).max
        elif not np.isfinite(values).all():
            raise UserError("the photo holds NaN or infinity, so it cannot serve as a clean original.")
        elif values.min() < 0 or values.max() > 1:
            values = (values - values.min()) / (np.ptp(values) or 1)
        return (1 - values[..., :3]) * (1 - values[..., 3:]) if values.shape[2] == 4 else values


def read_photo(path: Path) -> Photo:
    """Read the first picture in a file. A palette is expanded to colours."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}.") from error
    try:
        with warnings.catch_warnings(action="ignore"):
            return _decode(content)
    except UnidentifiedImageError as error:
        raise UserError(f"{path} is not an image in a known format, such as PNG, JPEG or TIFF.") from error
    except MemoryError:
        raise
    except Exception as error:  # the decoders raise many types for a damaged file
        raise UserError(f"cannot read the image in {path}: {error}") from error


def read_mask(path: Path, photo: Photo) -> np.ndarray:
    """Return which of the photo's pixels are lost: those where the mask is visible and not black."""
    mask = read_photo(path)
    shape, wanted = mask.colour.shape[:2], photo.colour.shape[:2]
    if shape != wanted:
        hint = " Both are read upright, by their EXIF tags: turn the mask." if shape == wanted[::-1] else ""
        raise UserError(
            f"the mask {path} is {shape[1]}x{shape[0]} pixels, but the photo is {wanted[1]}x{wanted[0]}.{hint}"
        )
    lost = (mask.rgb() if mask.colour.shape[2] == 4 else mask.colour).any(axis=2)
    if mask.is_jpeg:  # compression scatters small values around every stroke
        brightness = mask.rgb().max(axis=2)
        lost = brightness > brightness.max() / 2
    if mask.alpha is not None and not mask.alpha.all():
        visible = mask.alpha > 0
        lost = lost & visible if (lost & visible).any() else visible  # black strokes on a clear layer
    if lost.all():
        raise UserError(f"the mask {path} marks every pixel as lost. Make it black (0) at the known pixels.")
    return lost


def _decode(content: bytes) -> Photo:
    try:
        image = Image.open(io.BytesIO(content))
    except UnidentifiedImageError:
        if content.startswith(_TIFF_SIGNATURES):
            return _deep_tiff(content)
        raise
    exif = image.getexif()
    if image.format == "TIFF" and np.max(exif.get(_TAGS.BitsPerSample, 1)) > 8 and _would_change(image):
        return _deep_tiff(content)
    deep = image.format == "PNG" and png16.has_deep_channels(content)
    pixels = png16.decode(content) if deep else _through_pillow(image)
    exif = image.getexif()  # Pillow turns a TIFF while it loads, and drops the tag
    colour, alpha = _upright_layers(pixels, exif.pop(_TAGS.Orientation, 1), image.mode == "CMYK")
    if colour.dtype == np.uint16 and "transparency" in image.info:
        alpha = (colour != image.info["transparency"]).any(axis=2) * np.uint16(65535)
    # A TIFF's tags describe how that file is laid out, so they do not carry over.
    kept = exif.tobytes() if exif and image.format != "TIFF" else None
    return Photo(colour, alpha, image.info.get("icc_profile"), kept, image.format in _JPEG)


def _would_change(tiff: Image.Image) -> bool:
    """Whether Pillow gives this deep TIFF another number type."""
    return tiff.mode != "F" and not tiff.mode.startswith("I;16")


def _deep_tiff(content: bytes) -> Photo:
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        page = file.pages[0]
        if page.axes not in ("YX", "YXS", "SYX") or page.samplesperpixel > 4 or page.dtype.kind not in "uif":
            raise ValueError("it is not a real picture of up to four channels.")
        pixels = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else np.atleast_3d(page.asarray())
        is_cmyk = page.photometric == tifffile.PHOTOMETRIC.SEPARATED
        return Photo(*_upright_layers(pixels, page.tags.valueof("Orientation"), is_cmyk), page.iccprofile)


def _upright_layers(
    pixels: np.ndarray, orientation: int, is_cmyk: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the colour and the alpha."""
    swap, down, across = _UPRIGHT.get(orientation, (False, 1, 1))
    pixels = (pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across]
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), order="C")
    has_alpha = pixels.shape[2] in (2, 4) and not is_cmyk
    return (pixels[..., :-1], pixels[..., -1]) if has_alpha else (pixels, None)


def _through_pillow(image: Image.Image) -> np.ndarray:
    if image.format == "PPM" and image.mode == "RGB" and _ppm_peak(image) > 255:
        raise ValueError("16-bit colour is read from PNG and TIFF only. Convert it to one of those.")
    if image.format == "PPM" and image.mode == "I":
        return np.atleast_3d(image).astype(np.uint16)
    if image.mode in ("1", "L", "RGB") and "transparency" in image.info:
        image = image.convert("RGBA" if image.mode == "RGB" else "LA")
    elif image.mode not in _READ_AS_THEY_ARE:
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    # Pillow stores True as 255, which NumPy does not expect.
    return np.atleast_3d(image.convert("L")) > 0 if image.mode == "1" else np.atleast_3d(image)


def _ppm_peak(image: Image.Image) -> int:
    arguments = image.tile[0][3]
    return 255 if isinstance(arguments, str) else arguments[-1]
