"""Marking changes luma and nothing else, in every format."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin
from support import KEY, encoded, opened, photo, pixels, tiff

from gpuwm import PictureError, Watermarker
from gpuwm.images import png
from gpuwm.measure.metrics import psnr

SIZE = (259, 193)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><note>kept</note></x:xmpmeta>'
KINDS = [
    *(("PNG", mode, {}) for mode in ("L", "LA", "RGB", "RGBA", "P")),
    *(("TIFF", mode, {"compression": "tiff_lzw"}) for mode in ("L", "RGB", "RGBA", "CMYK")),
    *(("TIFF", "RGB", {"compression": each}) for each in ("raw", "jpeg", "packbits")),
    *(("BMP", mode, {}) for mode in ("L", "RGB", "P")),
    *(("WEBP", mode, {"lossless": each, "exact": True}) for mode in ("RGB", "RGBA") for each in (False, True)),
    *((format, mode, {}) for format in ("AVIF", "HEIF") for mode in ("RGB", "RGBA")),
    *(("JPEG", mode, {}) for mode in ("L", "RGB", "CMYK")),
    ("GIF", "P", {}),
]
pillow_heif.register_heif_opener()


def picture(mode):
    image = photo("coffee", SIZE).convert("RGB" if mode == "P" else mode)
    if mode.endswith("A"):
        image.putalpha(Image.linear_gradient("L").resize(SIZE))
    return image.quantize() if mode == "P" else image


def exif(orientation=1):
    tags = Image.Exif()
    tags[ExifTags.Base.Artist], tags[ExifTags.Base.Orientation] = "Example Images", orientation
    return tags.tobytes()


@pytest.mark.parametrize(("format", "mode", "options"), KINDS)
def test_only_luma_changes(marker, format, mode, options):
    metadata = {} if format in ("BMP", "GIF") else {"exif": exif(), "icc_profile": PROFILE, "xmp": XMP}
    source = encoded(picture(mode), format, **options, **metadata)
    before, after = opened(source), opened(marked := marker.embed(source))
    assert (after.format, after.size) == (before.format, before.size)
    assert after.mode == ("RGB" if mode == "P" and format != "GIF" else before.mode)
    for field in ("icc_profile", "xmp"):
        assert after.info.get(field) == before.info.get(field)
    assert after.getexif().get(ExifTags.Base.Artist) == before.getexif().get(ExifTags.Base.Artist)
    old, new = pixels(source, "RGBA"), pixels(marked, "RGBA")
    assert np.array_equal(old[..., 3], new[..., 3]) and psnr(old[..., :3], new[..., :3]) > 33
    assert marker.extract(new[..., :3]).id == marker.extract(marked).id == marker.id_for()
    if options.get("lossless") or format == "PNG":
        change = new[..., :3].astype(int) - old[..., :3]
        unclipped = ((new[..., :3] > 0) & (new[..., :3] < 255)).all(axis=2)
        assert not np.ptp(change, axis=2)[unclipped].any()


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF", "HEIF"])
@pytest.mark.parametrize("orientation", [3, 6, 7])
def test_an_oriented_photo_reads_as_stored_and_as_shown(marker, format, orientation):
    source = encoded(picture("RGB"), format, exif=exif(orientation))
    before, after = (ImageOps.exif_transpose(opened(data)) for data in (source, marker.embed(source)))
    assert psnr(np.asarray(before), np.asarray(after)) > 33
    assert marker.extract(after).found and marker.extract(marker.embed(source)).found


@pytest.mark.parametrize("kind", ["png", "tiff", "tiled big-endian tiff"])
def test_sixteen_bit_colour_keeps_its_low_bytes(marker, kind):
    samples = np.asarray(picture("RGBA")).astype(np.uint16) << 8 | np.random.default_rng(0).integers(
        0, 256, (*SIZE[::-1], 4), np.uint16
    )
    tiled = {"tile": (64, 64), "byteorder": ">", "compression": "zlib", "predictor": True} if "tiled" in kind else {}
    marked = marker.embed(
        bytes(imagecodecs.png_encode(samples)) if kind == "png" else tiff(samples, photometric="rgb", **tiled)
    )
    after = imagecodecs.png_decode(marked) if kind == "png" else tifffile.imread(io.BytesIO(marked))
    assert np.array_equal(after & 255, samples & 255) and np.array_equal(after[..., 3], samples[..., 3])
    assert marker.extract(after).found


def test_ten_bit_avif_and_heic_stay_so(marker):
    samples = np.asarray(picture("RGB")).astype(np.uint16)
    avif = marker.embed(bytes(imagecodecs.avif_encode(samples << 2, level=85, bitspersample=10)))
    assert 900 < imagecodecs.avif_decode(avif).max() < 1024 and marker.extract(pixels(avif)).found
    pillow_heif.from_bytes("RGB;16", SIZE, (samples << 8).tobytes()).save(buffer := io.BytesIO(), quality=70)
    heic = marker.embed(buffer.getvalue())
    assert opened(heic).info["bit_depth"] == 10 and marker.extract(pixels(heic)).found


def test_an_interlaced_png_stays_so_and_keeps_its_text(marker):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "kept")
    chunks, _ = png._split(encoded(picture("RGB"), "PNG", pnginfo=text))
    interlaced = zlib.compress(png.filtered(np.asarray(picture("RGB")), True))
    source = png._join([(b"IHDR", bytes(chunks[0][1][:12]) + b"\1"), chunks[1], (b"IDAT", interlaced), (b"IEND", b"")])
    assert np.array_equal(pixels(source), np.asarray(picture("RGB")))
    after = opened(marker.embed(source))
    assert (after.info["interlace"], after.info["Title"]) == (1, "kept") and marker.extract(after).found


def test_a_transparent_colour_stays_transparent(marker):
    image = picture("RGB")
    image.paste((200, 100, 50), (0, 0, 40, 40))
    source = encoded(image, "PNG", transparency=(200, 100, 50))
    assert np.array_equal(pixels(marker.embed(source), "RGBA")[..., 3], pixels(source, "RGBA")[..., 3])


@pytest.mark.parametrize(("format", "options"), [("TIFF", {}), ("PNG", {}), ("WEBP", {"lossless": True}), ("GIF", {})])
def test_further_frames_stay(marker, format, options):
    source = encoded(picture("RGB"), format, save_all=True, append_images=[photo("rocket", SIZE)], **options)
    before, after = opened(source), opened(marker.embed(source))
    assert marker.extract(after.convert("RGB")).found and after.n_frames == 2
    before.seek(1), after.seek(1)
    assert np.array_equal(np.asarray(before.convert("RGB")), np.asarray(after.convert("RGB")))


@pytest.mark.parametrize("target", ["png", "jpeg", "webp"])
@pytest.mark.parametrize(
    ("format", "mode"),
    [("PNG", "RGBA"), ("JPEG", "RGB"), ("JPEG", "CMYK"), ("TIFF", "L"), ("HEIF", "RGB"), ("GIF", "P")],
)
def test_converting_keeps_the_mark_and_the_metadata(marker, format, mode, target):
    source = encoded(picture(mode), format, **({} if format == "GIF" else {"exif": exif()}))
    after = opened(Watermarker(KEY, format=target, quality=None if target == "png" else 80).embed(source))
    assert (after.format.lower(), after.size) == (target, SIZE) and marker.extract(after).found
    assert format == "GIF" or after.getexif()[ExifTags.Base.Artist] == "Example Images"
    assert ("A" in after.mode) == (mode == "RGBA" and target != "jpeg")


@pytest.mark.parametrize(("format", "mode", "options"), KINDS[2::3])
def test_damaged_files_give_a_picture_error_and_nothing_else(marker, format, mode, options):
    source, random = encoded(picture(mode).resize((96, 80)), format, **options), np.random.default_rng(0)
    with pytest.raises(PictureError):
        marker.embed(source[: len(source) // 2])
    for _ in range(12):
        mutated = np.frombuffer(source, np.uint8).copy()
        mutated[random.integers(0, 120, 2)] ^= np.uint8(1 << random.integers(0, 4))
        result = marker.embed(mutated.tobytes(), unmarked="copy")
        assert result == mutated.tobytes() or marker.extract(result).found


def claiming(format, side):
    data = encoded(picture("RGB"), format)
    if format == "JPEG":
        at = data.index(b"\xff\xc0") + 5
        return data[:at] + struct.pack(">HH", side, side) + data[at + 4 :]
    if format == "PNG":
        header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
        return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]
    return data[:18] + struct.pack("<ii", side, side) + data[26:]


@pytest.mark.parametrize("format", ["JPEG", "PNG", "BMP"])
def test_a_claim_of_too_many_pixels_is_refused(marker, format):
    for work in (marker.embed, marker.extract):
        with pytest.raises(PictureError, match="60000x60000 pixels is past the limit"):
            work(claiming(format, 60_000))


def test_too_many_scans_are_refused(marker):
    data = encoded(picture("RGB"), "JPEG", progressive=True)
    with pytest.raises(PictureError, match="256 JPEG scans"):
        marker.embed(data[:-2] + data[data.rindex(b"\xff\xda") : -2] * 300 + data[-2:])
