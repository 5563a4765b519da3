import itertools
import json
import math

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw, ImageFilter
from support import KEY, OTHER_KEY, PHOTOS, encoded, gpuwm, manifest, opened, photo, pixels, png, put

from gpuwm import PictureError, Watermarker, backends, embed_dataset
from gpuwm.coding.decode import chase
from gpuwm.marks.identity import reader, thresholds, tile
from gpuwm.marks.identity.mark import IdMark
from gpuwm.marks.keyed import from_bits
from gpuwm.measure import edits, metrics
from gpuwm.measure.samples import scene
from gpuwm.pipeline.attempt import Attempts


@pytest.fixture(scope="module")
def marked(marker):
    return {name: marker.embed(photo(name), name) for name in PHOTOS}


def without_stages(monkeypatch, *left_out):
    kept = [stage._replace(is_needed=lambda *_: False) if stage.name in left_out else stage for stage in reader.STAGES]
    assert set(left_out) <= {stage.name for stage in kept}
    monkeypatch.setattr(reader, "STAGES", kept)


def test_the_mark_is_faint(marked):
    assert min(metrics.psnr(np.asarray(photo(name)), np.asarray(marked[name])) for name in PHOTOS) > 39


@pytest.mark.parametrize("edit", edits.EDITS)
def test_the_id_survives(marker, marked, edit):
    findings = marker.extract([edits.EDITS[edit](marked[name]) for name in PHOTOS])
    assert [finding.id for finding in findings] == [marker.id_for(name) for name in PHOTOS]
    assert all(1 - 1e-9 < finding.confidence < 1 for finding in findings)


def test_refolding_reads_more_small_crops(monkeypatch):
    marker, fur = Watermarker(KEY), Image.fromarray(skimage.data.chelsea())
    marked = marker.embed([fur] * 3, list("abc"))
    crops = [each.crop((x, y, x + 110, y + 90)) for each in marked for x in range(3, 340, 67) for y in (5, 101, 203)]
    with_refolding = sum(map(bool, marker.extract(crops)))
    without_stages(monkeypatch, "refolding")
    assert with_refolding >= sum(map(bool, marker.extract(crops))) + 4


def test_a_faint_mark_among_lines_of_text():
    marker = Watermarker(KEY, strength=0.45)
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
    monkeypatch.setattr(IdMark, "words", lambda self, ids: tile.codewords(KEY, ids, version=2))
    finding = marker.extract(Watermarker(KEY).embed(photo()))
    assert not finding.found and "version 2, newer" in finding.note


def test_a_scan_never_tests_more_words_than_the_bound_allows():
    assert tile.MOST_WORDS / 2**tile.TAG_BITS <= 1e-9
    scan = tile.Scan(KEY)
    assert scan.first_match([from_bits(tile.codewords(OTHER_KEY, [1])[0])] * (tile.MOST_WORDS + 5)) is None
    assert scan.first_match([from_bits(tile.codewords(KEY, [1])[0])]) is None and scan.words_tested == tile.MOST_WORDS


def test_false_hits_with_a_short_tag_follow_the_formula(monkeypatch):
    """The real reader on unmarked tiles, with its gates open: each word that it tests hits with chance 2^-bits."""
    monkeypatch.setattr(thresholds, "PILOT_TO_DECODE", -math.inf)
    monkeypatch.setattr(thresholds, "SURENESS_TO_LIST", -math.inf)
    backend, bits, count = backends.on_cpu(), 6, 1500
    scans = [tile.Scan(KEY, tag_bits=bits) for _ in range(count)]
    noise = np.random.default_rng(0).integers(100, 156, (count, 64, 64), np.uint8)
    batch = reader.SearchBatch(backend, IdMark(KEY, backend).tile, backend.pack(list(noise)), scans)
    reader.run_stages(batch, range(count), slice(0, 2))
    hits, expected = sum(len(each.readings) for each in batch.states), sum(scan.false_hit_bound for scan in scans)
    assert expected > 250 and abs(hits - expected) < 3 * expected**0.5


def test_chase_decoding_corrects_more_than_three_doubtful_errors():
    sent = tile.codewords(KEY, [7])[0]
    soft = 10 - 20 * sent.astype(np.int32)
    soft[[3, 20, 41, 55, 77, 90, 101]] //= -10
    soft[[10, 110]] *= -1
    assert sent.tolist() in chase(tile.CODE, soft, np.argsort(np.abs(soft)), 4, 10)[0].tolist()


@pytest.mark.parametrize("edit", edits.HARDER_EDITS)
def test_harder_edits(marker, marked, edit):
    read = [marker.extract(edits.HARDER_EDITS[edit](marked[name])).id == marker.id_for(name) for name in PHOTOS]
    assert sum(read) >= (2 if edit in ("perspective, strong, with the border cut off", "160 pixels square") else 3)


@pytest.mark.parametrize(("backgrounds", "least"), [(("black", "white"), 6), (("astronaut", "grass", "brick"), 6)])
def test_an_outline_gives_the_perspective_away(marker, marked, monkeypatch, backgrounds, least):
    """On a plain fill it always does. A busy background may have straighter lines than the picture's border."""
    without_stages(monkeypatch, "lattice", "windows", "local pilot", "halves", "thirds")
    scales = []
    for behind, name in itertools.product(backgrounds, set(PHOTOS) - {"astronaut"}):  # half of its edge is black too
        warped = edits.in_perspective(marked[name].convert("RGBA"), 0.15)
        is_plain = behind in ("black", "white")
        page = Image.new("RGB", (1, 1), behind) if is_plain else Image.fromarray(getattr(skimage.data, behind)())
        page = Image.alpha_composite(page.resize(warped.size).convert("RGBA"), warped).convert("RGB")
        if (finding := marker.extract(edits.recoded(page, "JPEG", 90))).id == marker.id_for(name):
            scales.append(finding.geometry.scale)
    assert len(scales) >= least and 0.8 < min(scales) <= max(scales) < 0.92


def test_noise_in_each_channel_is_read_through_an_even_mix(marker, marked):
    noisy = [edits.noisy(marked[name], variance) for name in PHOTOS for variance in (0.02, 0.03, 0.04, 0.05, 0.06)]
    assert sum(map(bool, marker.extract(noisy))) > sum(map(bool, marker.extract([each.convert("L") for each in noisy])))


def test_a_contact_sheet_gives_all_nine_ids(marker, monkeypatch):
    names, sheet = list("abcdefghi"), Image.new("RGB", (1260, 930), "white")
    for number, name in enumerate(names):
        part = marker.embed(photo(PHOTOS[(number + 3) % 4]).resize((560, 410)), name)
        sheet.paste(part.resize((410 - 9 * number, 300 - 9 * number)), (420 * (number % 3), 310 * (number // 3)))
    finding = marker.extract(sheet)
    assert {finding.id, *finding.other_ids} == set(map(marker.id_for, names))
    without_stages(monkeypatch, "thirds")
    assert len(marker.extract(sheet).other_ids) < 8


def test_a_collage_gives_every_id(marker, marked, tmp_path, key_file):
    collage = Image.new("RGB", (900, 620), "white")
    for number, name in enumerate(PHOTOS):
        part = edits.resized(marked[name], 1 - number / 12).crop((10, 0, 450, 300))
        collage.paste(part, (450 * (number % 2), 310 * (number // 2)))
    finding = marker.extract(collage)
    assert {finding.id, *finding.other_ids} == set(map(marker.id_for, PHOTOS)) and len(finding.other_ids) == 3
    assert marker.extract(marked["coffee"]).other_ids == ()

    collage.save(tmp_path / "collage.png")
    rows = [json.dumps({"version": 1, "id": marker.id_for(name), "label": name, "source": name}) for name in PHOTOS]
    (tmp_path / "rows.jsonl").write_text("\n".join(rows))
    said = gpuwm("extract", tmp_path / "collage.png", "--key", key_file, "--manifest", tmp_path / "rows.jsonl").stdout
    assert all(f"label {name}" in said for name in PHOTOS)


@pytest.mark.parametrize(
    ("size", "box"), [((3200, 2400), (1203, 901, 1715, 1413)), ((600, 9000), (0, 5001, 600, 6001))]
)
def test_a_small_part_of_a_large_picture_reads(marker, size, box):
    large = Image.fromarray(np.pad(np.asarray(photo("coffee")), [(0, size[1]), (0, size[0]), (0, 0)], "symmetric"))
    copy = marker.embed(encoded(large.crop((0, 0, *size)), "JPEG"))
    assert marker.extract(opened(copy).crop(box)).id == marker.id_for()


@pytest.mark.parametrize(
    ("ink", "paper", "width"), [("black", "white", 30), ("white", "black", 30), ("black", "white", 1)]
)
def test_art_on_transparency_reads_as_it_is_shown(marker, tmp_path, ink, paper, width):
    art = Image.new("RGBA", (500, 400))
    for radius in (60, 130, 190) if width > 1 else (40,):
        ImageDraw.Draw(art).circle((250, 200), radius, outline=ink, width=width)
    embed_dataset(put(tmp_path / "source", {"a.png": encoded(art, "PNG")}), tmp_path / "out", marker, only=["*"])
    copy = Image.open(tmp_path / "out" / "a.png")
    shown = Image.alpha_composite(Image.new("RGBA", art.size, paper), copy).convert("RGB")
    assert marker.extract(shown).id == marker.extract(copy).id == marker.id_for("a.png")
    moved = np.abs(np.asarray(copy, int) - np.asarray(art))[..., 3].max()
    assert manifest(tmp_path / "out")["a.png"]["alpha_changed"] == (moved > 0) == (width == 1) and moved <= 6


@pytest.mark.parametrize("format", ["PNG", "WEBP"])
def test_a_cut_out_keeps_its_alpha_and_reads_with_or_without_it(marker, format):
    cut_out, alpha = photo("astronaut").resize((256, 256)), Image.new("L", (256, 256))
    ImageDraw.Draw(alpha).circle((128, 128), 90, fill=255)
    cut_out.putalpha(alpha.filter(ImageFilter.GaussianBlur(4)))
    copy = opened(marker.embed(encoded(cut_out, format), "a"))
    shown = Image.alpha_composite(Image.new("RGBA", copy.size, "white"), copy)
    assert copy.getchannel("A").tobytes() == cut_out.getchannel("A").tobytes()
    assert marker.extract(shown.convert("RGB")).id == marker.extract(copy.convert("RGB")).id == marker.id_for("a")


@pytest.mark.parametrize(("scale", "shift"), [(1.06, -0.03), (2, -1), (2.1, -1.05), (4.4, -2.1), (255, 0)])
def test_floats_of_any_usual_range_are_read(marker, marked, scale, shift):
    assert marker.extract(np.asarray(marked["astronaut"], np.float32) / 255 * scale + shift).id == marker.id_for(
        "astronaut"
    )


def textured(name, size):
    """Grass, gravel and brick come with scikit-image too."""
    return Image.fromarray(getattr(skimage.data, name)()).crop((0, 0, *size))


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_a_busy_picture_gets_the_strength_to_outlast_edits(marker, name):
    original = textured(name, (480, 320)).convert("RGB")
    copy = marker.embed(original)
    assert metrics.ssim(np.asarray(original), np.asarray(copy)) > 0.985
    assert all(marker.extract([edits.EDITS[edit](copy) for edit in ("crop to half", "rotate 2°", "JPEG 50")]))


def test_a_picture_with_more_repeats_gets_a_fainter_mark(marker):
    tile = np.asarray(photo("coffee", (300, 200)))
    small, large = tile, np.pad(tile, [(0, 250), (0, 330), (0, 0)], "symmetric")
    assert metrics.psnr(large, marker.embed(large)) > metrics.psnr(small, marker.embed(small)) + 3


def test_busy_and_coarse_files_hold_at_the_first_attempt(marker, monkeypatch):
    sizes, run = [], Attempts.run
    monkeypatch.setattr(Attempts, "run", lambda *given, **how: sizes.append(len(given[2])) or run(*given, **how))
    pictures = [*(photo(name, (460, 310)) for name in PHOTOS), *(textured(n, (460, 310)) for n in ("grass", "gravel"))]
    marker.embed([encoded(picture, "JPEG", quality=75) for picture in pictures])
    assert sizes == [len(pictures)]


def test_the_advice_for_a_picture_that_holds_no_mark_works(tmp_path, key_file):
    noise = np.random.default_rng(0).integers(48, 208, (16, 16), np.uint8).repeat(4, 0).repeat(4, 1)
    source = put(tmp_path / "source", {"a.png": png(noise)})
    command = ["embed", "--key", key_file, "--only", "*", source]
    assert "try a higher --strength, with a new destination" in gpuwm(*command, tmp_path / "first", code=1).stderr
    gpuwm(*command, tmp_path / "second", "--strength", 4)


def test_a_bend_is_read_where_no_lattice_shows(marker, marked, monkeypatch):
    without_stages(monkeypatch, "lattice", "outline", "windows", "halves", "thirds")
    findings = marker.extract([edits.HARDER_EDITS["bend"](marked[name]) for name in PHOTOS])
    assert [finding.id for finding in findings] == list(map(marker.id_for, PHOTOS))
