"""Photographs, written with their depth and alpha or not at all."""

import io
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from . import png16
from .command_line import UserError, write_whole
from .photo_reading import Photo

_FORMATS = {
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".pgm": "PPM",
    ".ppm": "PPM",
}
# TIFF holds every kind.
_KINDS = {
    "PNG": {"1-bit grey"}
    | {
        f"{bits}-bit {space}{alpha}"
        for bits in (8, 16)
        for space in ("grey", "RGB")
        for alpha in ("", " with alpha")
    },
    "JPEG": {"8-bit grey", "8-bit RGB", "8-bit CMYK"},
    "WEBP": {"8-bit RGB", "8-bit RGB with alpha"},
    "BMP": {"1-bit grey", "8-bit grey", "8-bit RGB"},
    "PPM": {"8-bit grey", "8-bit RGB"},
}
_OPTIONS = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True, "exact": True}}


def lossless_suffix(photo: Photo) -> str:
    """The ending of a common format that holds this photo exactly."""
    return ".png" if _kind(photo) in _KINDS["PNG"] else ".tif"


def format_for(photo: Photo, path: Path) -> str:
    """The format that the name asks for, provided that it keeps the photo's depth and channels."""
    name = _FORMATS.get(path.suffix.lower())
    if name is None:
        raise UserError(f"cannot write {path}: end its name in one of {', '.join(_FORMATS)}.")
    if name != "TIFF" and _kind(photo) not in _KINDS[name]:
        raise UserError(
            f"cannot write {path}: {name} would not keep {_kind(photo)}. Use {lossless_suffix(photo)}."
        )
    return name


def write_photo(photo: Photo, path: Path) -> None:
    """Write the photo in the format that its name asks for."""
    name, file = format_for(photo, path), io.BytesIO()
    pixels = photo.colour if photo.alpha is None else np.dstack([photo.colour, photo.alpha])
    space = _space(photo)
    if pixels.dtype in (bool, np.uint8):
        image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
        if space == "CMYK":
            image = Image.frombytes("CMYK", image.size, pixels.tobytes())
        metadata = {"icc_profile": photo.icc_profile, "exif": photo.exif}
        image.save(file, name, **_OPTIONS.get(name, {}), **{key: at for key, at in metadata.items() if at})
    elif name == "PNG":
        file.write(png16.encode(pixels, photo.icc_profile))
    else:
        tifffile.imwrite(
            file,
            pixels[..., 0] if pixels.shape[2] == 1 else pixels,
            photometric={"grey": "minisblack", "RGB": "rgb", "CMYK": "separated"}[space],
            planarconfig=None if pixels.shape[2] == 1 else "contig",
            extrasamples=None if photo.alpha is None else ["unassalpha"],
            iccprofile=photo.icc_profile,
        )
    write_whole(path, file.getvalue())


def _space(photo: Photo) -> str:
    return {1: "grey", 3: "RGB", 4: "CMYK"}[photo.colour.shape[2]]


def _kind(photo: Photo) -> str:
    bits = 1 if photo.colour.dtype == bool else 8 * photo.colour.itemsize
    number = {"i": "signed ", "f": "floating-point "}.get(photo.colour.dtype.kind, "")
    return f"{bits}-bit {number}{_space(photo)}{'' if photo.alpha is None else ' with alpha'}"
