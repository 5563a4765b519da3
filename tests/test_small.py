"""Pictures that cannot hold an ID get the fingerprint alone, and are traced by it."""

import itertools

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageOps
from support import KEY, PHOTOS, encoded, gpuwm, manifest, opened, photo, pixels, png, put

from gpuwm import GpuwmError, PictureError, Watermarker, backends, embed_dataset, trace_leaks
from gpuwm.measure import edits, metrics
from gpuwm.pipeline import attempt

SUSPECTS = ["alice", "bob", *map(str, range(30))]


def thumbnails(count, side):
    """Squares from a few photos, so that many look alike."""
    random, made = np.random.default_rng(side), []
    for _, source in zip(range(count), itertools.cycle(map(photo, PHOTOS))):
        reach = int(min(source.size) * random.uniform(0.6, 1))
        left, top = (int(random.integers(whole - reach + 1)) for whole in source.size)
        made.append(source.resize((side, side), box=(left, top, left + reach, top + reach)))
    return made


def marker_for(label, **settings):
    return Watermarker(KEY, label=label, small=True, **settings)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    put(folder / "source", {f"{number}.png": encoded(each, "PNG") for number, each in enumerate(thumbnails(200, 32))})
    embed_dataset(folder / "source", folder / "bob", marker_for("bob"), workers=1)
    return folder


LEAKS = {
    "as it is": lambda image: image,
    "JPEG 75": lambda image: edits.recoded(image, "JPEG", 75),
    "enlarged": lambda image: edits.recoded(image.resize((224, 224)), "JPEG", 90),
    "mirrored and shifted": lambda image: ImageOps.mirror(ImageOps.expand(image, 4)).crop((7, 1, 39, 33)),
    "turned": lambda image: image.rotate(90),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_few_pictures_name_their_holder(dataset, tmp_path, leak):
    names = [f"{number}.png" for number in range(0, 200, 25)]
    put(tmp_path, {name: encoded(LEAKS[leak](Image.open(dataset / "bob" / name)), "PNG") for name in names})
    verdict = trace_leaks(tmp_path, dataset / "source", Watermarker(KEY), labels=SUSPECTS, workers=1)
    assert verdict.named == ["bob"]
    assert sum(each.source == name for each, name in zip(verdict.pictures, sorted(names), strict=True)) >= 7


def test_the_originals_name_nobody(dataset):
    leaks = [dataset / "source" / f"{number}.png" for number in range(20)]
    assert not trace_leaks(leaks, dataset / "source", Watermarker(KEY), labels=SUSPECTS, workers=1)


def test_the_command_its_rows_and_its_summary(tmp_path, key_file):
    files = {"a.jpg": encoded(photo("coffee", (64, 64)), "JPEG", quality=75), "large.jpg": encoded(photo(), "JPEG")}
    source, owner = (
        put(tmp_path / "source", files | {"b.png": encoded(photo("rocket", (16, 200)), "PNG")}),
        ["--key", key_file],
    )
    assert "With --small" in gpuwm("embed", source, tmp_path / "plain", *owner, code=1).stderr
    assert "started with small" in gpuwm("embed", source, tmp_path / "plain", *owner, "--small", code=2).stderr
    command = ["embed", source, tmp_path / "copies", *owner, "--small", "--label", "alice", "--label", "bob"]
    for _ in ("at first", "and when all is done"):
        assert "bob: 2 of them got the fingerprint alone" in gpuwm(*command).stderr
    rows = manifest(tmp_path / "copies/bob")
    assert {name: (row["status"], row["id"] is None, row["fingerprint"]) for name, row in rows.items()} == {
        "a.jpg": ("marked", True, 1),
        "b.png": ("marked", True, 1),
        "large.jpg": ("marked", False, 1),
    }
    copy = (tmp_path / "copies/bob/a.jpg").read_bytes()
    assert opened(copy).quantization == opened(files["a.jpg"]).quantization
    assert copy == marker_for("bob").embed(files["a.jpg"], "a.jpg") != (tmp_path / "copies/alice/a.jpg").read_bytes()
    gpuwm("verify", tmp_path / "copies/bob", *owner, "--deep")
    traced = gpuwm(
        "trace", tmp_path / "copies/bob/a.jpg", "--source", source, *owner, "--manifest", tmp_path / "copies"
    )
    assert "the copy of bob" in traced.stdout


def test_a_large_picture_is_marked_as_without_the_option():
    original = encoded(photo("coffee", (200, 150)), "JPEG")
    assert marker_for("bob").embed(original) == Watermarker(KEY, label="bob").embed(original)


def test_a_larger_picture_that_holds_no_id_gets_the_fingerprint():
    noise = png(np.random.default_rng(0).integers(64, 192, (13, 25), np.uint8).repeat(4, 0).repeat(4, 1))
    with pytest.raises(PictureError, match="the ID does not read back"):
        Watermarker(KEY).embed(noise)
    assert 36 < metrics.psnr(pixels(noise), pixels(marker_for("bob").embed(noise))) < 45


def test_every_backend_gives_a_batch_the_same_bytes():
    batch = np.stack(thumbnails(60, 28))
    marked = [marker_for("bob", backend=name).embed(batch, range(60)) for name in ("numpy", backends.on_cpu().name)]
    assert np.array_equal(*marked)
    assert min(map(metrics.psnr, batch, marked[0])) > 38 and metrics.psnr(batch, marked[0]) < 43


def test_a_black_background_stays_black():
    digit = Image.new("L", (112, 112))
    ImageDraw.Draw(digit).text((25, -5), "3", 230, font_size=100, stroke_width=4)
    before = np.asarray(digit.resize((28, 28)))
    after = marker_for("bob").embed(before)
    assert (before == 0).mean() > 0.5 and not after[before == 0].any() and (after != before).any()
    with pytest.raises(PictureError, match="fingerprint does not read back"):
        marker_for("bob").embed(np.zeros_like(before))


def test_a_fingerprint_that_the_encoder_loses_is_not_called_marked(monkeypatch):
    monkeypatch.setattr(attempt, "_MOST_ATTEMPTS_ALONE", 1)
    original = encoded(photo("coffee", (48, 48)), "WEBP", quality=5)
    with pytest.raises(PictureError, match="fingerprint does not read back"):
        marker_for("bob", strength=0.25).embed(original)


def test_masks_and_icons_are_left_alone(tmp_path):
    mask, icon = np.zeros((32, 32), np.uint8), Image.new("RGBA", (128, 128))
    mask[5:20, 8:25] = 3
    icon.paste(
        photo("coffee", (128, 128)),
        mask=ImageOps.invert(Image.radial_gradient("L")).resize((128, 128)).point(lambda v: 255 * (v > 100)),
    )
    files = {"mask.png": png(mask), "icon.png": encoded(icon.resize((32, 32)), "PNG")}
    summary = embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker_for("bob"))
    assert summary.marked == 0 and {row["cause"] for row in manifest(tmp_path / "out").values()} == {"data"}
    assert all((tmp_path / "out" / name).read_bytes() == data for name, data in files.items())


def test_another_holders_id_is_refused_and_so_are_bad_settings():
    theirs = Watermarker(KEY, label="alice").embed(photo("coffee", (90, 90)))
    with pytest.raises(PictureError, match="already carries ID"):
        marker_for("bob").embed(theirs)
    with pytest.raises(PictureError, match="15x40 pixels, where the least is 16x16"):
        marker_for("bob").embed(photo("coffee", (15, 40)))
    for settings in ({"message": "hello"}, {"fingerprint": False}):
        with pytest.raises(GpuwmError, match="rules out"):
            marker_for("bob", **settings)
