"""Legal JPEGs that few encoders write, and faulty ones that decoders accept."""

import struct

import numpy as np
import pytest
from support import encoded, photo, pixels

from gpuwm import PictureError
from gpuwm.images import jpeg
from gpuwm.images.jpeg import DHT, DQT, SOS, Markers

SIZE = (256, 192)
ADOBE_RGB = b"\xff\xee\0\x0eAdobe\0\x64\0\0\0\0\0"


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def scan_for_each_component(samplings, qualities):
    """Three grey files, joined. Each fills the first slots with its own tables."""
    most = np.max(samplings, axis=0)
    frame = struct.pack(">BHHB", 8, SIZE[1], SIZE[0], 3)
    frame += b"".join(bytes([at + 1, across << 4 | down, 0]) for at, (across, down) in enumerate(samplings))
    parts = [b"\xff\xd8", segment(0xC0, frame)]
    for at, (plane, sampling, quality) in enumerate(
        zip(photo(size=SIZE).convert("YCbCr").split(), samplings, qualities, strict=True)
    ):
        grey = encoded(
            plane.resize(tuple(int(each) for each in np.array(SIZE) * sampling // most)), "JPEG", quality=quality
        )
        head = Markers(grey).before_scans
        parts += [grey[each.start : each.end] for each in head if each.marker in (DQT, DHT)]
        parts += [segment(SOS, bytes([1, at + 1, 0, 0, 63, 0])), grey[head[-1].end : -2]]
    return b"".join([*parts, b"\xff\xd9"])


def without_jfif(data):
    return data[:2] + data[20:]


PLAIN, PROGRESSIVE = (encoded(photo(size=SIZE), "JPEG", progressive=each) for each in (False, True))
ODD = {
    "late Adobe": without_jfif(PLAIN)[:-2] + ADOBE_RGB + b"\xff\xd9",
    "late Adobe, progressive": without_jfif(PROGRESSIVE)[:-2] + ADOBE_RGB + b"\xff\xd9",
    "one slot": scan_for_each_component([(1, 1)] * 3, (92, 70, 50)),
    "18 blocks": scan_for_each_component([(4, 4), (1, 1), (1, 1)], (90, 90, 90)),
    "12 blocks": scan_for_each_component([(2, 2)] * 3, (90, 80, 90)),
    "length 0": PLAIN[:20] + b"\xff\xe5\0\0" + PLAIN[20:],
    "length 1": PROGRESSIVE[:20] + b"\xff\xfe\0\1" + PROGRESSIVE[20:],
}


@pytest.mark.parametrize("kind", ODD)
def test_it_is_marked_and_shows_the_same_colours(marker, kind):
    marked = marker.embed(ODD[kind], "a")
    assert np.abs(pixels(marked).astype(int) - pixels(ODD[kind])).mean() < 4
    assert marker.extract(pixels(marked)).id == marker.id_for("a")


def test_an_unusual_file_whose_output_differs_is_not_called_marked(marker, monkeypatch):
    monkeypatch.setattr(jpeg.Markers, "_whole", lambda self, each: ADOBE_RGB)
    with pytest.raises(PictureError, match="does not decode alike"):
        marker.embed(ODD["length 0"])
