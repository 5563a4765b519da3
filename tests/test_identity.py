import math

import numpy as np
import pytest
from PIL import Image, ImageDraw
from support import KEY, OTHER_KEY, PHOTOS, encoded, photo, pixels

from gpuwm import PictureError, Watermarker, backends
from gpuwm.bch.chase import chase
from gpuwm.marks.identity import reader, word
from gpuwm.marks.identity.mark import IdMark
from gpuwm.measure import edits, metrics
from gpuwm.measure.scenes import scene


@pytest.fixture(scope="module")
def marked(marker):
    return {name: marker.embed(photo(name), name) for name in PHOTOS}


def test_the_mark_is_faint(marked):
    assert min(metrics.psnr(np.asarray(photo(name)), np.asarray(marked[name])) for name in PHOTOS) > 39


@pytest.mark.parametrize("edit", edits.EDITS)
def test_the_id_survives(marker, marked, edit):
    findings = marker.extract([edits.EDITS[edit](marked[name]) for name in PHOTOS])
    assert [finding.id for finding in findings] == [marker.id_for(name) for name in PHOTOS]
    assert all(1 - 1e-9 < finding.confidence < 1 for finding in findings)


def test_a_faint_mark_among_lines_of_text():
    marker = Watermarker(KEY, strength=0.38)
    page = Image.new("RGB", (700, 500), "white")
    for top in range(0, 500, 17):
        ImageDraw.Draw(page).text((3, top), "the same words on every line " * 9, "black", font_size=12)
    page.paste(edits.resized(marker.embed(photo("coffee")), 0.7), (140, 110))
    assert marker.extract(page).geometry.scale == pytest.approx(0.7, abs=0.01)


def test_an_enlarged_detail(marker, marked):
    assert marker.extract(edits.resized(marked["coffee"].crop((150, 100, 350, 260)), 3.2)).id == marker.id_for("coffee")


def test_geometry_is_reported(marker, marked):
    picture = marked["astronaut"]
    turned = marker.extract(
        picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT).rotate(20, Image.Resampling.BICUBIC)
    ).geometry
    assert turned.mirrored and turned.rotation == pytest.approx(20, abs=0.3)
    squeezed = marker.extract(edits.resized(picture, 0.8, 1.2)).geometry
    assert (squeezed.scale, squeezed.aspect) == pytest.approx((0.8, 1.5), abs=0.01) and not squeezed.mirrored
    assert marker.extract(picture.crop((70, 21, 500, 480))).geometry.offset == pytest.approx((6, 21), abs=0.5)


def test_ids_depend_on_key_label_and_name():
    ids = {
        Watermarker(key, label=label).id_for(name)
        for key in (KEY, OTHER_KEY)
        for label, name in (("a", "bc"), ("ab", "c"), ("a", "b"))
    }
    assert len(ids) == 6
    assert Watermarker(KEY, id="0xAB").id_for("any") == "00000000000000ab"


@pytest.mark.parametrize("size", [(64, 64), (88, 48), (150, 100), (1500, 90), (90, 1500), (4000, 700), (2100, 1400)])
def test_thumbnails_banners_and_panoramas(marker, size):
    assert marker.extract(marker.embed(photo("coffee", size))).id == marker.id_for()


def test_a_large_picture_keeps_its_id_when_shrunk(marker):
    assert marker.extract(edits.fitted(marker.embed(scene(1, (1800, 2400))), 500)).id == marker.id_for()


def test_too_small_is_reported(marker):
    with pytest.raises(PictureError, match=r"too small for an ID: 63x63 .* 64x64"):
        marker.embed(photo("coffee", (63, 63)))


@pytest.mark.parametrize("format", ["PNG", "JPEG"])
@pytest.mark.parametrize("colour", ["white", "black", "red"])
def test_pure_colours(marker, colour, format):
    assert marker.extract(marker.embed(encoded(Image.new("RGB", (300, 200), colour), format))).id == marker.id_for()


def test_strength_trades_quality():
    original = np.asarray(photo())
    faint, strong = (metrics.psnr(original, Watermarker(KEY, strength=each).embed(original)) for each in (0.5, 2))
    assert faint - strong == pytest.approx(12, abs=2)


def test_id_and_message_share_a_picture(marker):
    finding = marker.extract(pixels(Watermarker(KEY, id=5, message="both").embed(encoded(photo(), "JPEG"))))
    assert (finding.id, finding.message) == ("0000000000000005", "both")


@pytest.mark.parametrize("edit", ["none", "JPEG 75", "crop to half", "mirror"])
def test_marking_again_is_refused(marker, marked, edit):
    with pytest.raises(PictureError, match=f"already carries ID {marker.id_for('coffee')}"):
        marker.embed(edits.EDITS[edit](marked["coffee"]), "another name")


def test_marking_a_resized_copy_again_leaves_the_new_id_first(marker, marked):
    assert marker.extract(marker.embed(edits.resized(marked["coffee"], 0.8), "new")).id == marker.id_for("new")


def test_two_owners(marker, marked):
    other = Watermarker(OTHER_KEY)
    assert not other.extract(marked["coffee"])
    twice = other.embed(marked["coffee"])
    assert (marker.extract(twice).id, other.extract(twice).id) == (marker.id_for("coffee"), other.id_for())


def test_a_newer_version_is_named(marker, monkeypatch):
    monkeypatch.setattr(IdMark, "words", lambda self, ids: word.codewords(KEY, ids, version=2))
    finding = marker.extract(Watermarker(KEY).embed(photo()))
    assert not finding.found and "version 2, newer" in finding.note


def test_a_scan_never_tests_more_words_than_the_bound_allows():
    assert word.MOST_WORDS / 2**word.TAG_BITS <= 1e-9
    scan = word.Scan(KEY)
    assert scan.first_match(np.repeat(word.codewords(OTHER_KEY, [1]), word.MOST_WORDS + 5, axis=0)) is None
    assert scan.first_match(word.codewords(KEY, [1])) is None and scan.words_tested == word.MOST_WORDS


def test_false_hits_with_a_short_tag_follow_the_formula(monkeypatch):
    """The real reader on unmarked tiles, with its gates open: each word that it tests hits with chance 2^-bits."""
    monkeypatch.setattr(reader, "_LEAST_PILOT", -math.inf)
    monkeypatch.setattr(reader, "_CHASED_PILOT", -math.inf)
    backend, bits, count = backends.on_cpu(), 8, 1500
    scans = [word.Scan(KEY, tag_bits=bits) for _ in range(count)]
    scanner = reader.Reader(backend, IdMark(KEY, backend).tile, scans)
    noise = np.random.default_rng(0).integers(100, 156, (count, 64, 64), np.uint8)
    scanner.read_unscaled(backend.pack(list(noise)))
    hits, expected = sum(map(bool, scanner.readings)), sum(scan.false_hit_bound for scan in scans)
    assert expected > 250 and abs(hits - expected) < 3 * expected**0.5


def test_chase_decoding_corrects_more_than_three_doubtful_errors():
    sent = word.codewords(KEY, [7])[0]
    soft = (1 - 2.0 * sent).astype(np.float32)
    soft[[3, 20, 41, 55, 77, 90, 101]] *= -0.1
    soft[[10, 110]] *= -1
    assert sent.tolist() in chase(word.CODE, soft[None], 10, 32)[0].tolist()
