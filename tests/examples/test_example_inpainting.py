"""The inpainting script, given the files that people have."""

import os
import re
import runpy
import struct
import sys
import zlib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from tests.examples.test_examples import EXAMPLES, differences, example, minimum, sum_of_lengths

inpainting, png16 = example("inpainting"), example("support.png16")
read_photo = example("support.photo_reading").read_photo

SHAPE, ORIENTATION, ARTIST = (10, 14), 0x0112, 0x013B
LOST = np.zeros(SHAPE, bool)
LOST[2:4, 2:4] = LOST[6, 10:12] = True


@pytest.fixture(autouse=True)
def in_a_folder_with_a_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(LOST).save("mask.png")


def two_halves(channels, peak=255, dtype=np.uint8):
    """A picture whose holes have one right filling, and a copy with rubbish in them."""
    left, right = np.random.default_rng(0).uniform(0.1, 0.9, (2, channels)) * peak
    clean = np.where(np.indices(SHAPE)[1, ..., None] < 7, left, right).astype(dtype)
    return clean.squeeze(), np.where(LOST[..., None], peak, clean).astype(dtype).squeeze()


def noise(*channels, dtype=np.uint8):
    return np.random.default_rng(1).integers(1, np.iinfo(dtype).max, (*SHAPE, *channels), dtype)


def restore(photo, out="out.png", mask="mask.png"):
    inpainting.main([photo, "--mask", mask, "--out", out, "--tol", "1e-7"])
    return out


def pixels(path):
    with Image.open(path) as image:
        return np.array(image)


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def refusal(*arguments):
    with pytest.raises(SystemExit) as ended:
        inpainting.run(lambda: inpainting.main(list(arguments)))
    assert "\n" not in ended.value.code
    return ended.value.code


def test_the_filling_has_the_least_total_variation():
    Image.fromarray(noise(3)).save("photo.png")
    restored = pixels(restore("photo.png"))
    assert_same(restored[~LOST], noise(3)[~LOST])
    planes = [cp.Variable(SHAPE) for _ in range(3)]
    variation = sum_of_lengths([step for plane in planes for step in differences(plane)])
    minimum(variation, [plane[~LOST] == noise(3)[~LOST, c] for c, plane in enumerate(planes)])
    np.testing.assert_allclose(restored, np.dstack([plane.value for plane in planes]), atol=0.55)


@pytest.mark.parametrize(
    ("suffix", "channels", "peak", "dtype"),
    [
        *((suffix, 1, 255, np.uint8) for suffix in (".png", ".pgm")),
        *((suffix, 3, 255, np.uint8) for suffix in (".png", ".tif", ".bmp", ".ppm")),
        *((suffix, 1, 65535, np.uint16) for suffix in (".png", ".tif")),
        (".tif", 1, -100_000, np.int32),
    ],
)
def test_depth_and_channels_are_kept(suffix, channels, peak, dtype):
    clean, damaged = two_halves(channels, peak, dtype)
    Image.fromarray(damaged).save("photo" + suffix)
    assert_same(pixels(restore("photo" + suffix, "out" + suffix)), clean)


@pytest.mark.parametrize(("channels", "out"), [(1, "out.png"), (3, "out.png"), (3, "out.webp")])
def test_alpha_is_kept(channels, out):
    clean, damaged = two_halves(channels)
    Image.fromarray(np.dstack([damaged, noise()])).save("photo.png")
    assert_same(pixels(restore("photo.png", out)), np.dstack([clean, noise()]))


@pytest.mark.parametrize("options", [{}, {"transparency": 1}], ids=["opaque", "transparent"])
def test_a_palette_is_expanded(options):
    clean, damaged = two_halves(3)
    Image.fromarray(damaged).quantize().save("photo.gif", **options)
    restored = pixels(restore("photo.gif"))
    assert_same(restored[..., :3], clean)
    if options:
        assert_same(
            restored[..., 3] == 0, pixels("photo.gif") == Image.open("photo.gif").info["transparency"]
        )


def test_one_bit_stays_one_bit():
    clean = np.indices(SHAPE)[1] < 7
    Image.fromarray(clean ^ LOST).save("photo.png")
    assert_same(pixels(restore("photo.png")), clean)


def test_cmyk_goes_to_a_tiff_in_the_output_folder():
    clean, damaged = two_halves(4)
    Image.frombytes("CMYK", SHAPE[::-1], damaged.tobytes()).save("print.tif")
    inpainting.main(["print.tif", "--mask", "mask.png"])
    with Image.open("output/print_restored.tif") as image:
        assert image.mode == "CMYK"
        assert_same(np.array(image), clean)


def test_nan_may_fill_the_holes_but_not_border_on_them():
    clean, damaged = two_halves(1, 1e-3, np.float32)
    damaged[LOST] = np.nan
    Image.fromarray(damaged).save("photo.tif")
    np.testing.assert_allclose(pixels(restore("photo.tif", "out.tif")), clean, rtol=1e-5)
    damaged[1, 2] = np.nan
    Image.fromarray(damaged).save("photo.tif")
    assert "NaN" in refusal("photo.tif", "--mask", "mask.png")


@pytest.mark.parametrize("channels", [3, 4])
def test_sixteen_bit_colour_survives_tiff_and_png(channels):
    clean, damaged = two_halves(channels, 65535, np.uint16)
    clean[..., 3:] = damaged[..., 3:]
    tifffile.imwrite("photo.tif", np.rot90(damaged), photometric="rgb", extratags=[(ORIENTATION, "H", 1, 6)])
    assert_same(pixels(restore("photo.tif", "middle.png")), (clean >> 8).astype(np.uint8))
    assert_same(tifffile.imread(restore("middle.png", "out.tif")), clean)


@pytest.mark.parametrize(("channels", "peak", "dtype"), [(3, 1, "f4"), (1, 1e9, "f8"), (1, -3000, "i2")])
def test_scientific_tiffs_keep_their_number_type(channels, peak, dtype):
    clean, damaged = two_halves(channels, peak, dtype)
    tifffile.imwrite("photo.tif", damaged, photometric="rgb" if channels == 3 else "minisblack")
    np.testing.assert_allclose(
        tifffile.imread(restore("photo.tif", "out.tif")), clean, rtol=1e-5, strict=True
    )
    assert "PNG would not keep" in refusal("photo.tif", "--mask", "mask.png", "--out", "out.png")


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_a_filtered_sixteen_bit_png_is_read_exactly(channels):
    deep = noise(channels, dtype=np.uint16)
    rows = deep.astype(">u2").view(np.uint8).reshape(SHAPE[0], -1)
    from_the_left = rows - np.pad(rows, [(0, 0), (2 * channels, 0)])[:, : rows.shape[1]]
    chunk = b"IDAT" + zlib.compress(np.insert(from_the_left, 0, 1, axis=1).tobytes())
    plain = png16.encode(deep)
    middle = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    Path("photo.png").write_bytes(plain[:33] + middle + plain[-12:])
    photo = read_photo(Path("photo.png"))
    assert_same(photo.colour if channels == 3 else np.dstack([photo.colour, photo.alpha]), deep)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_photos_are_read_upright(orientation, suffix):
    stored = Image.fromarray(noise(3))
    stored.getexif()[ORIENTATION] = orientation
    stored.save("photo" + suffix, exif=stored.getexif())
    with Image.open("photo" + suffix) as image:
        assert_same(read_photo(Path("photo" + suffix)).colour, np.array(ImageOps.exif_transpose(image)))


def test_a_turned_photo_and_mask_give_an_upright_photo_with_its_other_metadata():
    clean, damaged = two_halves(3)
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif.update({ORIENTATION: 6, ARTIST: "someone"})
    Image.fromarray(np.rot90(damaged)).save("photo.png", exif=exif, icc_profile=profile)
    Image.fromarray(np.rot90(LOST)).save("turned.png", exif=exif)
    for mask in ("mask.png", "turned.png"):
        with Image.open(restore("photo.png", mask=mask)) as image:
            assert_same(np.array(image), clean)
            assert (dict(image.getexif()), image.info["icc_profile"]) == ({ARTIST: "someone"}, profile)


@pytest.mark.parametrize(
    ("name", "stroke", "paper"),
    [
        ("faint.png", [1], [0]),
        ("blue.png", [0, 0, 1], [0, 0, 0]),
        ("opaque.png", [255, 255, 255, 255], [0, 0, 0, 255]),
        ("white_on_clear_white.png", [255, 255, 255, 255], [255, 255, 255, 0]),
        ("black_on_clear.png", [0, 255], [0, 0]),
        ("compressed.jpg", [255], [0]),
    ],
)
def test_masks_as_editors_save_them(name, stroke, paper):
    Image.fromarray(np.where(LOST[..., None], stroke, paper).astype(np.uint8).squeeze()).save(name)
    Image.fromarray(noise()).save("photo.png")
    assert_same(inpainting.read_mask(Path(name), read_photo(Path("photo.png"))), LOST)


def test_an_empty_mask_copies_the_photo():
    Image.fromarray(noise(3)).save("photo.png")
    Image.new("L", SHAPE[::-1]).save("empty.png")
    assert_same(pixels(restore("photo.png", mask="empty.png")), noise(3))


def test_a_flat_photo_stays_flat():
    Image.fromarray(np.where(LOST, 0, 90).astype(np.uint8)).save("photo.png")
    assert (pixels(restore("photo.png")) == 90).all()


@pytest.mark.parametrize("flags", [[], ["--scheme", "C1", "--tol", "0", "--niter", "300"]])
def test_without_a_mask_pixels_are_dropped_and_restored(flags, capsys):
    Image.fromarray(two_halves(3)[0]).save("photo.png")
    inpainting.main(["photo.png", *flags])
    before, after = map(float, re.findall(r"SNR \w+: +(\S+) dB", capsys.readouterr().out))
    assert before < 2 < 10 < after
    assert pixels("output/inpainting.png").std() > 10


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("photo.png --mask turned.png", "is 10x14 pixels, but the photo is 14x10"),
        ("photo.png --mask photo.png", "every pixel"),
        ("notes.txt --mask mask.png", "notes.txt is not an image"),
        ("photo.png --mask notes.txt", "notes.txt is not an image"),
        ("cut.png --mask mask.png", "cannot read the image in cut.png"),
        ("deep.ppm --mask mask.png", "16-bit colour"),
        ("absent.png", "cannot read absent.png"),
        (". --mask mask.png", "cannot read ."),
        ("--mask mask.png", "needs the PHOTO"),
        ("photo.png --mask mask.png --out photo.png", "overwritten"),
        ("photo.png --mask mask.png --out link.png", "overwritten"),
        ("photo.png --out photo.png", "overwritten"),
        ("photo.png --mask mask.png --out folder.png", "is a folder"),
        ("photo.png --mask mask.png --out notes.txt/out.png", "cannot write notes.txt/out.png"),
        ("photo.png --mask mask.png --out out.jpg", "JPEG would not keep 8-bit RGB with alpha"),
        ("photo.png --mask mask.png --out out", "end its name"),
        ("photo.png --out figure.doc", "end its name"),
        ("photo.png --tol nan", "--tol"),
    ],
)
def test_mistakes_get_one_line_before_any_solve(arguments, words, capsys):
    Image.fromarray(noise(4)).save("photo.png")
    Image.fromarray(LOST.T).save("turned.png")
    Path("notes.txt").write_text("not a picture")
    Path("cut.png").write_bytes(Path("photo.png").read_bytes()[:200])
    Path("deep.ppm").write_bytes(b"P6 14 10 65535\n" + noise(3, dtype=np.uint16).tobytes())
    Path("folder.png").mkdir()
    os.link("mask.png", "link.png")
    files = {path: path.read_bytes() for path in Path().glob("*.*") if path.is_file()}
    assert words in refusal(*arguments.split())
    assert not capsys.readouterr().out
    assert files == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_as_a_script_it_exits_with_the_message(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["inpainting.py", "absent.png"])
    with pytest.raises(SystemExit, match="^error: cannot read absent.png"):
        runpy.run_path(EXAMPLES / "inpainting.py", run_name="__main__")
