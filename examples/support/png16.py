"""16-bit PNG files. Where they have several channels, Pillow keeps only the high bytes."""

import struct
import zlib
from collections.abc import Iterator

import numpy as np
from PIL import Image

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of channels


def has_deep_channels(content: bytes) -> bool:
    """Whether this PNG file needs `decode`."""
    _, _, depth, colour_type, *_ = _HEADER.unpack(next(_bodies(content, b"IHDR")))
    return depth == 16 and colour_type != _COLOUR_TYPES[1]


def decode(content: bytes) -> np.ndarray:
    """Return the pixels as (rows, columns, channels)."""
    width, height, _, colour_type, _, _, interlaced = _HEADER.unpack(next(_bodies(content, b"IHDR")))
    stream = b"".join(_bodies(content, b"IDAT"))

    def one_byte_each(mode: str, layout: str) -> np.ndarray:
        return np.array(Image.frombytes(mode, (width, height), stream, "zip", layout, interlaced))

    if colour_type == _COLOUR_TYPES[2]:
        return one_byte_each("RGBA", "RGBA").view(">u2").astype(np.uint16)
    # Told that the samples are little-endian, Pillow picks their other byte.
    mode = "RGB" if colour_type == _COLOUR_TYPES[3] else "RGBA"
    return one_byte_each(mode, f"{mode};16B").astype(np.uint16) << 8 | one_byte_each(mode, f"{mode};16L")


def encode(pixels: np.ndarray, icc_profile: bytes | None = None) -> bytes:
    """Return the file for uint16 pixels of shape (rows, columns, channels)."""
    height, width, channels = pixels.shape
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)  # filter type 0
    chunks = [b"IHDR" + _HEADER.pack(width, height, 16, _COLOUR_TYPES[channels], 0, 0, 0)]
    if icc_profile:
        chunks.append(b"iCCP" + b"profile\0\0" + zlib.compress(icc_profile))
    chunks += [b"IDAT" + zlib.compress(rows), b"IEND"]
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


def _bodies(content: bytes, wanted: bytes) -> Iterator[bytes]:
    at = len(_SIGNATURE)
    while at + 8 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, at)
        if kind == wanted:
            yield content[at + 8 : at + 8 + length]
        at += length + 12
