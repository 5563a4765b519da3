"""JPEG on its coefficients: our baseline transcoder against libjpeg, and the Pillow fallback."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from PIL import Image, JpegImagePlugin
from support import KEY, encoded, opened, photo, pixels

from gpuwm import PictureError, Watermarker, backends
from gpuwm.arrays import Table
from gpuwm.backends import cuda_jpeg
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import HostJpegs, Purpose, jpeg_library
from gpuwm.backends.libraries import cpu_levels
from gpuwm.backends.native import NativeBackend
from gpuwm.backends.planes import HEAD
from gpuwm.images import jpeg
from gpuwm.images.picture import Rounding
from gpuwm.measure.metrics import psnr
from gpuwm.pipeline import attempt

KINDS = {
    "4:2:0": {"subsampling": 2},
    "4:2:2 optimised": {"subsampling": 1, "optimize": True},
    "4:4:4 at 100": {"subsampling": 0, "quality": 100, "optimize": True},
    "coarse": {"quality": 25, "optimize": True},
    "restarts": {"restart_marker_blocks": 3, "optimize": True},
    "progressive": {"progressive": True},
    "rgb": {"keep_rgb": True, "subsampling": 0},
}
needs_library = pytest.mark.skipif(isinstance(jpeg_library(None), str), reason="the native JPEG library was not built")


@contextmanager
def decoded(data, purpose, level=None, short_way=True):
    shape = opened(data).size[::-1]
    with (
        mock.patch.object(HostJpegs, "short_way", short_way),
        decoded_jpegs(NativeBackend(level), [data], [shape], [None], purpose) as ((jpegs, _),),
    ):
        yield jpegs


def written(jpegs, optimise=False):
    return b"\xff\xd8" + jpegs.encode([0], optimise)[0]


def painted(data, rounding, level=None, short_way=True):
    """Return the luma as loaded, the luma after a fixed change, and the file that results."""
    with decoded(data, Purpose.PIXELS, level, short_way) as jpegs:
        grey = np.full(jpegs.luma.shapes[0], 128, np.uint8)
        wanted = (grey + np.random.default_rng(0).normal(0, 4, grey.shape)).astype(np.uint8)
        after = jpegs.requantise([0], *(backends.on_cpu().pack([each]) for each in (wanted, grey)), *rounding)
        return jpegs.luma[0], after[0], written(jpegs)


@needs_library
@pytest.mark.parametrize("kind", list(KINDS)[:-1])
@pytest.mark.parametrize("spread", [0, 1, 1023])
def test_heads_of_any_size_are_coded_as_they_were_given(kind, spread):
    """A spread of 0 empties them, so that runs get long, and the widest fills words with the longest codes."""
    data = encoded(photo("astronaut", (307, 203)), "JPEG", **KINDS[kind])
    files = set()
    for level in cpu_levels():
        with decoded(data, Purpose.HEADS, level) as jpegs:
            heads = jpegs.heads.planes.data.copy()
            lines = jpegs.heads.lines(0, heads)[:26, :, :39]
            lines[:, 1:HEAD] = np.random.default_rng(0).integers(-spread, spread + 1, lines[:, 1:HEAD].shape)
            jpegs.set_heads([0], heads)
            files |= {written(jpegs, optimise) for optimise in (False, True)}
            shown = jpegs.render([0])[0]
    assert len(files) <= 2
    for file in files:
        with decoded(file, Purpose.HEADS) as again:
            assert np.array_equal(again.heads.lines(0, again.heads.planes.data)[:26, : HEAD + 2, :39], lines[:, :-1])
            assert np.array_equal(again.render([0])[0], shown)


@needs_library
def test_pixels_are_rendered_only_for_small_pictures_and_in_doubt(marker):
    plain, small = (encoded(photo("chelsea", size), "JPEG", quality=90) for size in ((451, 300), (150, 100)))
    large = encoded(photo("chelsea", (1353, 900)), "JPEG", quality=90)
    burnt = encoded(photo("chelsea").point(lambda level: 3 * level), "JPEG", quality=90)
    with mock.patch.object(HostJpegs, "render", autospec=True, side_effect=HostJpegs.render) as render:
        marked = marker.embed([plain, small, large, burnt], range(4))
    assert {member for call in render.call_args_list for member in call.args[1]} == {1, 3}
    assert [marker.extract(pixels(each)).id for each in marked] == list(map(marker.id_for, range(4)))


@needs_library
@pytest.mark.parametrize("size", [(400, 320), (1000, 800)])
@pytest.mark.parametrize("colour", [(255, 128, 128), (128, 255, 255), (128, 0, 0)])
def test_a_mark_that_clipping_would_hide_does_not_count(marker, size, colour):
    """Coefficients can say what no viewer shows: a white past white, or a colour in which every channel clips."""
    data = encoded(Image.new("YCbCr", size, colour), "JPEG", quality=90)
    at = data.index(b"\xff\xdb") + 5
    data = data[:at] + bytes([2 * data[at]]) + data[at + 1 :]  # twice luma's DC
    marked = marker.embed(data, unmarked="copy")
    assert marked == data or marker.extract(pixels(marked)).id == marker.id_for()


@needs_library
@pytest.mark.parametrize("size", [(451, 300), (902, 600), (1900, 1300)])
def test_the_forecast_is_near_what_pixels_show(size):
    source = encoded(photo("chelsea", size), "JPEG", quality=85)
    with (
        mock.patch.object(attempt, "is_sure", side_effect=lambda sums, words: np.zeros(1, bool)) as forecast,
        mock.patch.object(attempt, "shortfalls", side_effect=attempt.shortfalls) as read,
    ):
        Watermarker(KEY).embed(source)
    assert np.corrcoef(forecast.call_args.args[0][0, 0, :127], read.call_args.args[0][0, 0, :127])[0, 1] > 0.98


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
        with decoded(data, Purpose.PIXELS, short_way=short_way) as jpegs:
            files.append(written(jpegs))
    assert files[0] != files[1] and opened(files[0]).info["progressive"]
    assert np.array_equal(pixels(files[0]), pixels(data))
    with decoded(files[0], Purpose.PIXELS) as again:  # that is strict about lost data
        assert again.is_loaded.all()


@needs_library
@pytest.mark.parametrize("subsampling", [0, 1, 2])
def test_luma_is_rendered_as_libjpeg_shows_it_where_colours_clip(subsampling):
    patches = np.random.default_rng(0).choice(np.uint8([0, 4, 128, 250, 255]), (19, 27, 3))
    data = encoded(
        Image.fromarray(patches).resize((161, 115), Image.Resampling.NEAREST), "JPEG", subsampling=subsampling
    )
    for level in cpu_levels():
        with decoded(data, Purpose.READING, level) as jpegs:
            errors = jpegs.luma[0].astype(int) - np.asarray(opened(data).convert("L"))
        assert np.abs(errors).max() <= 2 and abs(errors.mean()) < 0.05


@needs_library
def test_fill_bytes_before_markers_do_not_bar_the_short_way(marker):
    plain = encoded(photo(), "JPEG", restart_marker_rows=1)
    filled = plain[:-2].replace(b"\xff\xd1", b"\xff\xff\xff\xd1") + b"\xff\xff\xd9"
    with decoded(filled, Purpose.HEADS) as jpegs:
        assert jpegs.ends.tolist() == [len(filled)]
    assert marker.embed(filled) == marker.embed(plain)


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
        for module in (cuda_jpeg, jpeg):
            monkeypatch.setattr(module, "jpeg_library", lambda level: "not built")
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
    if not isinstance(jpeg_library(None), str):
        assert marker.extract(marked[: len(marked) * 4 // 5]).found
