"""Pictures in .npy, .npz and HDF5: marked once --mark names them, with all else as it was."""

import io
import zlib

import h5py
import numpy as np
import pytest
from PIL import Image
from support import KEY, PHOTOS, causes, gpuwm, jpeg, manifest, photo, png, put, saved

from gpuwm import Watermarker, embed_dataset, extract_dataset, trace_leaks, verify_copy
from gpuwm.measure import metrics

MARKER = Watermarker(KEY, label="bob", small=True)
LABELS = np.arange(4)


def stack(size=(40, 32)):
    return np.stack([photo(name, size) for name in PHOTOS])


def embedded(tmp_path, files, marker=MARKER, **options):
    return embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker, workers=1, **options)


def hdf5(fill, **options):
    with h5py.File(buffer := io.BytesIO(), "w", **options) as file:
        fill(file)
    return buffer.getvalue()


ARRAYS = {
    "NHWC": (stack(), 1),
    "NCHW": (stack().transpose(0, 3, 1, 2).copy(), 1),
    "grey": (stack()[..., 1], 1),
    "one picture": (stack()[0], 1),
    "clips": (stack().reshape(2, 2, 32, 40, 3), 1),
    "Fortran's order": (np.asfortranarray(stack()), 1),
    "floats to 1": (stack() / np.float32(255), 255),
    "halves": ((stack() / 255).astype(np.float16), 255),
    "floats to 255": (stack().astype(">f8"), 1),
    "wide integers": (stack().astype(np.int64), 1),
    "16 bits": (stack().astype(">u2") * 257, 1 / 257),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_an_array_keeps_its_header(tmp_path, kind):
    array, to_levels = ARRAYS[kind]
    source = saved(np.save, array)
    summary = embedded(tmp_path, {"a.npy": source}, mark="a.npy")
    copy = (tmp_path / "out/a.npy").read_bytes()
    assert (summary.marked, summary.unmarked) == (1 if kind == "one picture" else 4, 0)
    assert (len(copy), copy[:128]) == (len(source), source[:128])
    before, after = (np.load(io.BytesIO(each)).astype(float) * to_levels for each in (source, copy))
    assert 39 < metrics.psnr(before, after) < 50


def test_an_array_is_reported_until_it_is_named(tmp_path, key_file):
    files = {"a.npz": saved(np.savez, x=stack(), y=LABELS), "b.h5": hdf5(lambda file: file.update(x=stack()))}
    source = put(tmp_path / "source", files)
    said = gpuwm("embed", source, tmp_path / "out", "--key", key_file, "--small", "--mark", "other", code=1).stderr
    assert all(f"if they are photos, --mark /{name} marks them" in said for name in files)
    assert all((tmp_path / "out" / name).read_bytes() == data for name, data in files.items())
    gpuwm("embed", source, tmp_path / "out", "--key", key_file, "--small", "--mark", "/a.npz", "--mark", "/b.h5")
    assert all((tmp_path / "out" / name).read_bytes() != data for name, data in files.items())


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_only_the_named_array_of_an_npz_changes(tmp_path, save):
    arrays = {"x": stack(), "depth": stack()[..., 0], "y": LABELS, "names": np.array([{"a": 1}], object)}
    embedded(tmp_path, {"a.npz": saved(save, **arrays)}, mark="a.npz/x.npy")
    with np.load(tmp_path / "out/a.npz", allow_pickle=True) as copy:
        assert [name for name in copy if not np.array_equal(copy[name], arrays[name])] == ["x"] and len(copy) == 4
    assert causes(tmp_path / "out") == {f"a.npz/x.npy/{n}": None for n in range(4)} | {"a.npz/depth.npy": "container"}


def test_large_pictures_get_ids_that_extract_and_verify_read(tmp_path):
    files = {"a.npy": saved(np.save, stack((200, 150))), "b.h5": hdf5(lambda f: f.update({"g/x": stack((200, 150))}))}
    marker = Watermarker(KEY, label="bob", format="png")
    embedded(tmp_path, files, marker, mark="*")
    names = [f"{array}/{number}" for array in ("a.npy", "b.h5/g/x") for number in range(4)]
    assert [row["id"] for row in extract_dataset(tmp_path / "out", marker)] == list(map(marker.id_for, names))
    assert verify_copy(tmp_path / "out", marker, deep=True)
    copy = np.load(tmp_path / "out/a.npy")
    np.save(tmp_path / "out/a.npy", copy[[0, 1, 3, 3]])
    assert "a.npy/2" in [each.path for each in verify_copy(tmp_path / "out", marker).differences]


def test_leaks_are_traced_from_arrays_and_to_them(tmp_path):
    embedded(tmp_path, {"a.npz": saved(np.savez, x=stack())}, mark="a.npz")
    pictures = np.load(tmp_path / "out/a.npz")["x"][::-1]
    put(tmp_path / "files", {f"{number}.png": png(each) for number, each in enumerate(pictures)})
    put(tmp_path / "array", {"found.h5": hdf5(lambda file: file.update(data=pictures))})
    for leak in ("files", "array"):
        verdict = trace_leaks(tmp_path / leak, tmp_path / "source", MARKER, labels=["alice", "bob"], previews=True)
        assert verdict.named == ["bob"] and verdict.pictures[0].source == "a.npz/x.npy/3"
        assert all(Image.open(io.BytesIO(each)).size == (40, 32) for pair in verdict.previews.values() for each in pair)


STORAGE = {
    "contiguous": {},
    "chunks": {"chunks": (3, 20, 16, 3), "maxshape": (None, 32, 40, 3)},
    "gzip": {"chunks": (3, 32, 40, 3), "compression": "gzip", "compression_opts": 2},
    "lzf": {"chunks": (1, 20, 16, 1), "compression": "lzf", "shuffle": True, "fletcher32": True},
}


@pytest.mark.parametrize("version", ["earliest", "latest"])
@pytest.mark.parametrize("storage", STORAGE)
def test_hdf5_keeps_all_but_the_pictures(tmp_path, storage, version):
    def fill(file):
        images = file.create_dataset("train/images", data=stack(), **STORAGE[storage])
        file.update({"train/labels": LABELS, "names": ["cat", "dog"], "same": images, "scalar": 3})
        file.update(soft=h5py.SoftLink("/train"), outside=h5py.ExternalLink("missing.h5", "/x"))
        file["train/labels"].make_scale("class")
        images.dims[0].attach_scale(file["train/labels"])
        images.attrs.update(units="levels", mean=[0.4, 0.5])
        file.attrs["first"] = images.ref

    summary = embedded(tmp_path, {"a.h5": (source := hdf5(fill, libver=version))}, mark="a.h5")
    assert (summary.marked, summary.unmarked, summary.unknown) == (4, 0, 0)
    with h5py.File(tmp_path / "out/a.h5") as copy, h5py.File(io.BytesIO(source)) as original:
        ours, theirs = copy["train/images"], original["train/images"]
        for name in (
            "shape",
            "dtype",
            "maxshape",
            "chunks",
            "compression",
            "compression_opts",
            "shuffle",
            "fletcher32",
        ):
            assert getattr(ours, name) == getattr(theirs, name)
        assert 39 < metrics.psnr(theirs[:], ours[:]) < 50
        assert copy["same"] == copy[copy.attrs["first"]] == copy["soft/images"] == ours and set(copy) == set(original)
        assert (ours.attrs["units"], list(ours.dims[0][0]), list(copy["names"])) == (
            "levels",
            [0, 1, 2, 3],
            [b"cat", b"dog"],
        )
        old_chunk = theirs.id.read_direct_chunk((0, 0, 0, 0))[1] if theirs.chunks else theirs[0].tobytes()
    assert old_chunk[40:300] in source and old_chunk[40:300] not in (tmp_path / "out/a.h5").read_bytes()


def test_what_else_an_hdf5_file_may_hold_is_reported(tmp_path):
    def fill(file):
        file["x"] = stack()
        file.create_dataset("jpegs", (1,), h5py.vlen_dtype(np.uint8))[0] = np.frombuffer(jpeg(0), np.uint8)
        file.create_dataset("elsewhere", (9, 32, 32, 3), np.uint8, external=[("other.bin", 0, 9 * 3072)])

    embedded(tmp_path, {"a.h5": hdf5(fill)}, mark="a.h5")
    assert {name for name, cause in causes(tmp_path / "out").items() if cause} == {"a.h5/elsewhere"}
    assert manifest(tmp_path / "out")["a.h5/jpegs/0"]["id"]


def test_a_picture_that_is_left_out_turns_black(tmp_path):
    embedded(tmp_path, {"a.npy": saved(np.save, stack() / np.float32(255))}, mark="*", exclude="a.npy/2")
    assert [bool(each.any()) for each in np.load(tmp_path / "out/a.npy")] == [True, True, False, True]


def test_an_array_of_an_unknown_range_is_marked_only_once_that_is_stated(tmp_path):
    files = {"a.npy": saved(np.save, stack() / np.float32(64) - 2)}
    assert not embedded(tmp_path / "first", files, mark="*").marked
    assert embedded(tmp_path / "second", files, mark="*", value_range="-2:2").marked == 4


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_odd_and_damaged_files_are_reported_and_never_unpickled(tmp_path):
    plain, packed = saved(np.save, stack()), hdf5(lambda f: f.create_dataset("x", data=stack(), compression="gzip"))
    objects = np.empty(2, object)
    objects[:] = stack(), Trap()
    files = {
        "objects.npy": saved(np.save, objects),
        "flat.npy": saved(np.save, stack((32, 32)).reshape(4, -1)),
        "two.npy": plain + plain,
        "cut.npy": plain[:-9],
        "cut.h5": packed[:-900],
        "spoilt.h5": packed[:-900] + zlib.compress(b"x").ljust(900, b"\1"),
    }
    assert embedded(tmp_path, files, mark="*").marked == 0
    assert causes(tmp_path / "out") == {
        name: "damaged" if "cut" in name or "spoilt" in name else "container" for name in files
    }
