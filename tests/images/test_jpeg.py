"""JPEG on its coefficients: our baseline transcoder against libjpeg, and the Pillow fallback."""

import numpy as np
import pytest
from PIL import Image, JpegImagePlugin
from support import KEY, encoded, opened, photo, pixels

from gpuwm import PictureError, Watermarker
from gpuwm.arrays import Table
from gpuwm.backends.libraries import cpu_levels
from gpuwm.images.jpeg import coefficients
from gpuwm.images.jpeg.coefficients import Jpeg, library
from gpuwm.images.picture import Rounding
from gpuwm.measure.metrics import psnr

KINDS = {
    "4:2:0": {"subsampling": 2},
    "4:2:2 optimised": {"subsampling": 1, "optimize": True},
    "4:4:4 at 100": {"subsampling": 0, "quality": 100, "optimize": True},
    "coarse": {"quality": 25, "optimize": True},
    "restarts": {"restart_marker_blocks": 3, "optimize": True},
    "progressive": {"progressive": True},
    "rgb": {"keep_rgb": True, "subsampling": 0},
}
needs_library = pytest.mark.skipif(isinstance(library(), str), reason="the native JPEG library was not built")


def painted(data, rounding, level=None, short_way=True):
    """Return the luma as loaded, the luma after a fixed change, and the file that results."""
    picture = Jpeg(data, library(level))
    picture.short_way = short_way
    before, after = np.empty((2, *picture.shape), np.uint8)
    picture.load(before, 0)
    grey = np.full(picture.shape, 128, np.uint8)
    wanted = (grey + np.random.default_rng(0).normal(0, 4, grey.shape)).astype(np.uint8)
    picture.apply(wanted, grey, rounding, after)
    return before, after, picture.encode()


@needs_library
@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("kind", list(KINDS)[:5])
@pytest.mark.parametrize(
    "rounding",
    [Rounding(14, Table(np.tile(np.arange(1024).reshape(8, 16, 8) % 256, 2), np.uint8)), Rounding(15), Rounding(31)],
)
def test_the_short_way_writes_the_coefficients_that_libjpeg_writes(kind, mode, rounding):
    data = encoded(photo("astronaut", (307, 203)).convert(mode), "JPEG", **KINDS[kind])
    ours = [painted(data, rounding, level) for level in cpu_levels()]
    theirs = painted(data, rounding, short_way=False)
    assert ours[0][2] != theirs[2] or "optimize" not in KINDS[kind], "the short way was not taken"
    assert np.array_equal(pixels(ours[0][2]), pixels(theirs[2]))
    for mine, reference in zip(ours[0][:2], theirs[:2], strict=True):
        assert np.abs(mine.astype(int) - reference).max() <= 2
    assert all(np.array_equal(each[1], ours[0][1]) and each[2] == ours[0][2] for each in ours)


@needs_library
@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("size", [(307, 203), (65, 73), (1600, 1400)])
@pytest.mark.parametrize("options", [{"subsampling": 0, "quality": 100}, {"subsampling": 1}, {"quality": 30}])
def test_our_progressive_scans_hold_what_libjpegs_hold(mode, size, options):
    image = Image.new("RGB", size, "grey")  # the largest has more empty blocks in a row than one symbol can count
    image.paste(photo("astronaut", (307, 203)).crop((0, 0, 307, 40 if size[0] > 1000 else 203)))
    data = encoded(image.convert(mode), "JPEG", progressive=True, **options)
    files = []
    for short_way in (True, False):
        picture = Jpeg(data, library())
        picture.short_way = short_way
        picture.load(np.empty(picture.shape, np.uint8), 0)
        files.append(picture._encode(False))
    assert files[0] != files[1] and opened(files[0]).info["progressive"]
    assert np.array_equal(pixels(files[0]), pixels(data))
    Jpeg(files[0], library()).load(np.empty(picture.shape, np.uint8), 0)  # it is strict about lost data


@needs_library
@pytest.mark.parametrize("subsampling", [0, 1, 2])
def test_luma_is_rendered_as_libjpeg_shows_it_where_colours_clip(subsampling):
    patches = np.random.default_rng(0).choice(np.uint8([0, 4, 128, 250, 255]), (19, 27, 3))
    data = encoded(
        Image.fromarray(patches).resize((161, 115), Image.Resampling.NEAREST), "JPEG", subsampling=subsampling
    )
    for level in cpu_levels():
        Jpeg(data, library(level)).read(luma := np.empty((115, 161), np.uint8))
        errors = luma.astype(int) - np.asarray(opened(data).convert("L"))
        assert np.abs(errors).max() <= 2 and abs(errors.mean()) < 0.05


@needs_library
def test_tables_that_lack_symbols_are_widened():
    flat = encoded(Image.new("RGB", (200, 120), (90, 120, 150)), "JPEG", optimize=True)
    ours, theirs = (painted(flat, Rounding(31), short_way=way)[2] for way in (True, False))
    assert np.array_equal(pixels(ours), pixels(theirs))


@needs_library
@pytest.mark.parametrize("kind", list(KINDS)[:-1])
def test_chroma_and_tables_are_exact(marker, kind):
    source = encoded(photo("coffee", (333, 250)), "JPEG", **KINDS[kind])
    before, after = opened(source), opened(marked := marker.embed(source))
    assert after.quantization == before.quantization
    assert JpegImagePlugin.get_sampling(after) == JpegImagePlugin.get_sampling(before)
    assert after.info.get("progressive") == before.info.get("progressive")
    for image in (before, after):
        image.draft("YCbCr", image.size)
    assert np.array_equal(np.asarray(after)[..., 1:], np.asarray(before)[..., 1:])
    assert len(marked) <= 1.2 * len(source) + 1000
    assert marker.extract(pixels(marked)).id == marker.id_for()


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("kind", [*KINDS, "cmyk", "quality 50"])
def test_both_marks_hold_with_and_without_the_native_library(monkeypatch, kind, native):
    if not native:
        monkeypatch.setattr(coefficients, "library", lambda: "not built")
    image = photo("chelsea").convert("CMYK" if kind == "cmyk" else "RGB")
    source = encoded(image, "JPEG", **KINDS.get(kind, {"quality": 50 if kind != "cmyk" else 90}))
    for marker in (Watermarker(KEY), Watermarker(KEY, message="kept")):
        marked = marker.embed(source)
        finding = marker.extract(pixels(marked))
        assert finding.found and finding.id == marker.id_for()
        assert opened(marked).mode == image.mode and psnr(pixels(source), pixels(marked)) > 33


def test_a_tiny_file_with_very_coarse_tables_gets_finer_ones(marker):
    source = encoded(photo("astronaut", (128, 128)), "JPEG", quality=10)
    marked = marker.embed(source)
    assert marker.extract(pixels(marked)).id == marker.id_for()
    assert opened(marked).quantization[1] == opened(source).quantization[1]
    assert psnr(pixels(source), pixels(marked)) > 33


def test_markers_and_trailing_data_are_copied(marker):
    plain = encoded(photo("coffee", (200, 150)), "JPEG")
    segments = b"\xff\xed\x00\x10Photoshop 3.0\0" + b"\xff\xfe\x00\x07hello"
    marked = marker.embed(plain[:20] + segments + plain[20:] + b"a motion photo's video")
    assert marked[:20] == plain[:20] and segments in marked and marked.endswith(b"a motion photo's video")


def test_further_frames_of_an_mpo_stay(marker):
    source = encoded(photo("coffee", (200, 150)), "MPO", save_all=True, append_images=[photo("rocket", (200, 150))])
    before, after = opened(source), opened(marker.embed(source))
    assert marker.extract(np.asarray(after)).found
    before.seek(1), after.seek(1)
    assert np.array_equal(np.asarray(before), np.asarray(after))


@pytest.mark.parametrize("kind", ["4:2:0", "progressive"])
def test_a_truncated_file_is_not_marked_but_is_still_read(marker, kind):
    marked = marker.embed(encoded(photo(), "JPEG", **KINDS[kind]))
    with pytest.raises(PictureError, match="truncated"):
        marker.embed(marked[: len(marked) * 4 // 5])
    if not isinstance(library(), str):
        assert marker.extract(marked[: len(marked) * 4 // 5]).found
