"""A TIFF keeps its planes, its tiles and the order of its parts, and all its bytes are accounted for."""

import io
import struct
import zlib

import numpy as np
import PIL
import pytest
import tifffile
from support import KEY, encoded, photo, tiff

from gpuwm import PictureError, Watermarker
from gpuwm.images.formats import open_picture
from gpuwm.images.inside import unmarked_inside

RGB = np.asarray(photo(size=(420, 330)))
NOISE = np.random.default_rng(0).bytes(40_000)
ZSTD = pytest.param("zstd", marks=pytest.mark.skipif(int(PIL.__version__.split(".")[0]) < 12, reason="needs Pillow 12"))
GEO = [(33550, 12, 3, (30.0, 30.0, 0.0)), (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0))]


def page_of(data):
    return tifffile.TiffFile(io.BytesIO(data)).pages[0]


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits", ZSTD, "jpeg"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 48}, {"tile": (64, 128)}])
@pytest.mark.parametrize("planes", [False, True])
def test_layout_stays(marker, compression, layout, planes):
    samples = RGB.transpose(2, 0, 1) if planes else RGB
    options = {"planarconfig": "separate" if planes else "contig", "compression": compression, "extratags": GEO}
    source = tiff(samples, photometric="rgb", **options, **layout)
    if planes and compression == "jpeg":
        with pytest.raises(PictureError):
            marker.embed(source)
        return
    before, after = page_of(source), page_of(marked := marker.embed(source))
    for field in ("shape", "chunks", "planarconfig", "compression", "offset"):
        assert getattr(after, field) == getattr(before, field)
    assert list(after.dataoffsets) == sorted(after.dataoffsets) and after.tags[33922].value == GEO[1][3]
    assert np.abs(after.asarray().astype(int) - before.asarray()).mean() < 4
    assert marker.extract(marked).found and unmarked_inside(open_picture(marked)) == 0


def test_coordinates_are_not_converted_away():
    with pytest.raises(PictureError, match="coordinates"):
        Watermarker(KEY, format="png").embed(tiff(RGB, extratags=GEO))


def with_level(side):
    with tifffile.TiffWriter(buffer := io.BytesIO()) as file:
        file.write(np.asarray(photo(size=(1200, 900))), subifds=1, tile=(256, 256))
        file.write(np.asarray(photo(size=(side, side * 3 // 4))), subfiletype=1)
    return buffer.getvalue()


def with_chunk(name):
    data, chunk = encoded(photo(size=(300, 200)), "PNG"), name + NOISE
    return data[:33] + struct.pack(">I", len(NOISE)) + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:]


def with_segment(body=NOISE):
    data = encoded(photo(), "JPEG")
    return data[:2] + b"\xff\xe9" + struct.pack(">H", len(body) + 2) + body + data[2:]


PARTS = {
    "a level": (lambda: with_level(600), 1),
    "a thumbnail": (lambda: with_level(128), 0),
    "frames with no directory": (lambda: tiff(np.stack([RGB[..., 0]] * 3), imagej=True, truncate=True), 1),
    "layers": (lambda: tiff(RGB, extratags=[(37724, 7, len(NOISE), NOISE)]), 1),
    "a profile": (lambda: tiff(RGB, extratags=[(34675, 7, len(NOISE), NOISE)]), 0),
    "a trailer": (lambda: encoded(photo(), "JPEG") + NOISE, 1),
    "padding": (lambda: encoded(photo(), "JPEG") + bytes(40_000), 0),
    "a private segment": (with_segment, 1),
    "text under a private name": (lambda: with_segment(b"XMP\0" + "<a>café</a>\n".encode() * 3000), 0),
    "a private chunk": (lambda: with_chunk(b"mkBT"), 1),
}


@pytest.mark.parametrize("part", PARTS)
def test_parts_that_could_hold_a_copy_are_counted(part):
    make, count = PARTS[part]
    assert unmarked_inside(open_picture(make())) == count
