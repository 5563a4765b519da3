"""Annotations stay as they are, and the user can choose otherwise."""

import io

import numpy as np
import pillow_heif
import pytest
import skimage.data
import tifffile
from archives import tarred, untarred, zipped
from PIL import Image
from scipy import ndimage
from support import KEY, causes, encoded, gpuwm, jpeg, manifest, mask, opened, photo, png, put, tiff, tree

from gpuwm import GpuwmWarning, Watermarker, embed_dataset, extract_dataset
from gpuwm.images.heif import HeifFile

SIZE = (176, 144)
Y, X = np.mgrid[: SIZE[1], : SIZE[0]]
BLOB = np.hypot(X - 80, Y - 70) < 45


def normals():
    slopes = np.stack([*np.gradient(np.asarray(photo(size=SIZE).convert("L")) / 20), np.ones(BLOB.shape)], 2)
    return np.round((slopes / np.linalg.norm(slopes, axis=2, keepdims=True) + 1) * 127.5).astype(np.uint8)


DATA = {
    "mask": mask(),
    "tiny": encoded(opened(mask()).resize((32, 32), Image.Resampling.NEAREST), "PNG"),
    "palette": encoded(opened(mask()).convert("P"), "GIF"),
    "matte": png((ndimage.gaussian_filter(BLOB * 255.0, 2)).astype(np.uint8)),
    "jpeg mask": encoded(Image.fromarray(BLOB), "JPEG"),
    "depth": png((1000 + 9 * Y + 3 * X - 400 * BLOB).astype(np.uint16)),
    "disparity": encoded(
        Image.fromarray(np.nan_to_num(skimage.data.stereo_motorcycle()[2], posinf=0).astype(np.uint8)), "PNG"
    ),
    "float depth": tiff((Y / 7 + BLOB).astype(np.float32)),
    "flow": tiff(np.stack([32768 + 5 * X, 32768 - 9 * Y * BLOB, np.ones_like(X)], 2).astype(np.uint16)),
    "normals": png(normals()),
    "a.pgm": encoded(opened(mask()), "PPM"),
}


def test_data_is_known_by_content_and_kept_even_under_omit_and_format(tmp_path):
    source = put(
        tmp_path / "source", DATA | {"with_mask/0.jpg": jpeg(0), "depth.d/1.png": encoded(photo("coffee"), "PNG")}
    )
    summary = embed_dataset(source, tmp_path / "out", Watermarker(KEY, format="webp"), unmarked="omit")
    assert causes(tmp_path / "out") == dict.fromkeys(DATA, "data") | {"with_mask/0.jpg": None, "depth.d/1.png": None}
    assert tree(tmp_path / "out").items() >= DATA.items() and summary.unmarked == len(DATA)


@pytest.mark.parametrize("pack", [None, tarred, zipped])
def test_context_decides_what_content_leaves_open(tmp_path, marker, pack):
    grey = encoded(photo(size=SIZE).convert("L"), "PNG")
    files = {
        "edges/7.png": grey,
        "edges/8.png": grey,
        "scans/7.png": grey,
        "z/7.jpg": encoded(photo(size=SIZE), "JPEG"),
    }
    source = put(tmp_path / "source", {"a": pack(files)} if pack else files)
    for number in range(3):
        embed_dataset(source, tmp_path / "out", marker, shard=(number, 3))
    assert [name.removeprefix("a/") for name, cause in causes(tmp_path / "out").items() if cause] == ["edges/7.png"]


def test_a_guess_is_told_and_one_flag_settles_it(tmp_path, key_file):
    files = {
        f"{kind}/{n}{suffix}": make(n)
        for kind, suffix, make in (("a", ".jpg", jpeg), ("masks", ".png", mask))
        for n in range(5)
    }
    arguments = ["embed", put(tmp_path / "source", files), tmp_path / "out", "--key", key_file]
    assert "masks/*.png" in gpuwm(*arguments, "--dry-run", code=1).stdout and not (tmp_path / "out").exists()
    for _ in range(2):
        told = gpuwm(*arguments, code=1).stderr
        assert "--skip 'masks/*.png'" in told and "--mark 'masks/*.png'" in told
    assert "5 were done before" in gpuwm(*arguments, "--skip", "masks/*.png").stderr
    assert set(causes(tmp_path / "out").values()) == {None, "skip"}
    assert "Marked 10 of 10" in gpuwm(*arguments, "--only", "*").stderr
    assert (
        "Marked 1 of 1" in gpuwm("embed", "--public-key", tmp_path / "source/masks/0.png", tmp_path / "one.png").stderr
    )


def test_patterns_reach_into_shards(tmp_path, marker):
    members = {"./0.jpg": jpeg(0), "./0.png": mask(), "./1.jpg": jpeg(1), "./secret/2.jpg": jpeg(2)}
    source = put(tmp_path / "source", {"a.tar": tarred(members), "b.tar": tarred(members, "gz")})
    with pytest.warns(GpuwmWarning, match="--exclude nothing matches nothing") as warned:
        choice = {"only": ["a.tar", "!1.jpg"], "skip": "a.tar/*.png", "exclude": ["a.tar/secret/", "nothing"]}
        summary = embed_dataset(source, tmp_path / "out", marker, **choice)
    after = untarred(tree(tmp_path / "out")["a.tar"])
    assert len(warned) == 1 and (summary.marked, summary.unmarked, summary.let_off) == (1, 0, 7)
    assert {name: data == members[name] for name, data in after.items()} == {
        "./0.jpg": False,
        "./0.png": True,
        "./1.jpg": True,
    }
    assert tree(tmp_path / "out")["b.tar"] == tree(source)["b.tar"]


@pytest.mark.parametrize(("scale", "offset"), [(16, 0), (4, 0), (8, 31_000)])
def test_strength_follows_the_range_in_use(tmp_path, scale, offset):
    scan = np.asarray(photo("camera")).astype(np.uint16) * scale + offset
    marker = Watermarker(KEY, label="a", message="in range")
    embed_dataset(put(tmp_path / "source", {"a.tif": tiff(scan)}), tmp_path / "out", marker)
    for marked in (tifffile.imread(tmp_path / "out/a.tif"), marker.embed(scan, "a.tif")):
        psnr = 10 * np.log10((255 * scale) ** 2 / np.mean((marked - scan.astype(float)) ** 2))
        assert abs(psnr - manifest(tmp_path / "out")["a.tif"]["psnr"]) < 0.5 and psnr > 33.5
        assert marker.extract(marked).message == "in range"
    assert [(row["id"], row["message"]) for row in extract_dataset(tmp_path / "out", marker)] == [
        (marker.id_for("a.tif"), "in range")
    ]


def test_marks_in_the_high_byte_of_a_narrow_range_still_read():
    marker = Watermarker(KEY, label="a", message="old")
    scan = np.asarray(photo("camera")).astype(np.uint16) * 16 + 2048
    old = marker.embed((scan >> 8).astype(np.uint8)).astype(np.uint16) << 8 | scan & 255  # as version 1 wrote it
    finding = marker.extract(tiff(old))
    assert (finding.id, finding.message) == (marker.id_for(), "old")


@pytest.mark.parametrize(("kind", "value"), [(np.uint8, 0), (np.uint8, 120), (np.uint16, 9999)])
def test_no_data_stays_in_place(marker, kind, value):
    scene = np.asarray(photo("camera")).astype(kind) * (1 if kind is np.uint8 else 16)
    scene[:90, :200] = value
    marked = tifffile.imread(io.BytesIO(marker.embed(tiff(scene, extratags=[(42113, "s", 0, str(value))]))))
    assert np.array_equal(marked == value, scene == value) and marker.extract(marked)


@pytest.mark.skipif(not hasattr(pillow_heif.options, "GRID_TILE_SIZE"), reason="this pillow-heif writes no tiles")
def test_a_profile_that_lies_on_the_tiles_is_kept():
    def still(**options):
        pillow_heif.from_pillow(photo(size=(256, 256))).save(buffer := io.BytesIO(), **options)
        return HeifFile(buffer.getvalue())

    tiled = still(tile_size=128)
    assert tiled.coded is not tiled.primary
    tiled.coded.properties.append(((b"colr", b"prof" + bytes(128)), True))
    tiled.exchange_primary(still().primary, cropped=True)
    assert HeifFile(tiled.encode()).primary.get(b"colr", b"prof") == b"prof" + bytes(128)
