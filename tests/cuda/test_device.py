"""The cuda backend on a device. test_emulated.py runs this same file on the CPU emulator."""

import importlib

import numpy as np
import pytest
from support import KEY, encoded, photo, photos

from gpuwm import Watermarker, backends, embed_dataset, extract_dataset
from gpuwm.backends import selftest
from gpuwm.measure.bench import stages
from gpuwm.measure.bench.workload import Workload
from gpuwm.measure.edits import EDITS

pytestmark = pytest.mark.gpu
MARKS = [{}, {"message": "on the device"}, {"message": "both", "id": 7, "scheme": "codeword", "code": (31, 16, 3)}]


@pytest.fixture(scope="module", autouse=True)
def cuda():
    if isinstance(backend := backends.probe("cuda"), str):
        pytest.skip(f"no CUDA device: {backend}")
    return backend


@pytest.fixture
def standin(cuda):
    if cuda.xp.__version__ != "stand-in":
        pytest.skip("only the stand-in counts calls and runs out of memory on demand")
    state = importlib.import_module("cupy.state")
    yield state
    state.largest_array[0] = None


def stack(count, side=160):
    return np.stack([np.asarray(photo("coffee", (side, side)))] * count)


@pytest.mark.parametrize("seed", range(2))
def test_parity(cuda, seed):
    with cuda.lane(seed % cuda.devices):
        assert selftest.differences(cuda, seed=seed) == []


@pytest.mark.parametrize("mark", MARKS)
def test_files_of_mixed_sizes_get_the_bytes_of_numpy(mark):
    files = [
        encoded(photo("astronaut", (200, 171)), "JPEG"),
        encoded(photo("coffee", (701, 685)), "JPEG"),
        encoded(photo("camera", (99, 130)), "PNG"),
    ]
    marker = Watermarker(KEY, backend="cuda", **mark)
    marked = marker.embed(files)
    assert marked == Watermarker(KEY, backend="numpy", **mark).embed(files)
    assert [(each.id, each.message) for each in marker.extract(marked)] == [(marker.id_for(), mark.get("message"))] * 3


def test_the_search_runs_on_the_device():
    marker, original = Watermarker(KEY, backend="cuda"), photo("astronaut", (384, 384))
    marked = marker.embed(original)
    edited = [EDITS[name](marked) for name in ("rotate 30°", "mirror", "Gaussian noise, variance 0.01")]
    findings = marker.extract([encoded(each, "BMP") for each in (*edited, original)])
    assert [each.id for each in findings] == [marker.id_for()] * 3 + [None]


def test_a_turned_message_reads():
    marker = Watermarker(KEY, backend="cuda", message="sideways")
    assert marker.extract(np.rot90(marker.embed(stack(1)[0]))).message == "sideways"


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_device_arrays_stay_on_the_device(cuda, dtype):
    levels = stack(3).transpose(0, 3, 1, 2)
    host = (levels / 255 if dtype == np.float32 else levels.astype(dtype) * (np.iinfo(dtype).max // 255)).astype(dtype)
    marker = Watermarker(KEY, backend="cuda")
    marked = marker.embed(cuda.xp.asarray(host), ["a", "b", "c"])
    assert isinstance(marked, cuda.xp.ndarray)
    assert np.array_equal(marked.get(), Watermarker(KEY, backend="numpy").embed(host, ["a", "b", "c"]))
    assert [each.id for each in marker.extract(marked)] == [marker.id_for(name) for name in "abc"]


def test_a_dataset_goes_through_gpu_workers(tmp_path):
    source = photos(tmp_path / "source", 5)
    for backend in ("cuda", "numpy"):
        assert embed_dataset(source, tmp_path / backend, Watermarker(KEY, backend=backend), workers=2).marked == 5
    for path in source.iterdir():
        assert (tmp_path / "cuda" / path.name).read_bytes() == (tmp_path / "numpy" / path.name).read_bytes()
    assert [row["found"] for row in extract_dataset(tmp_path / "cuda", Watermarker(KEY, backend="cuda"))] == [True] * 5


def test_the_benchmark_times_kernels_and_transfers(cuda, monkeypatch):
    load, original = Workload(None, quick=True), Workload.stack
    monkeypatch.setattr(Workload, "stack", lambda self, side, count: original(self, 64, 2))
    monkeypatch.setattr(stages, "_COPIED_BYTES", 1 << 20)
    load.budget = 0
    rows = list(stages.measure(load, [cuda]))
    assert {row["work"]: row["correct"] for row in rows if not row["correct"]} == {
        "transfer to the device": None,
        "transfer to the host": None,
    }


@pytest.mark.parametrize("mark", MARKS[:2])
def test_launches_and_waits_do_not_grow_with_the_batch(standin, mark):
    marker, counted = Watermarker(KEY, backend="cuda", **mark), []
    files = [encoded(photo("coffee", (256 + 8 * size, 200)), "PNG") for size in range(3)]
    for copies in (1, 1, 4):  # the first run uploads the tables
        standin.counts.clear()
        assert all(marker.extract(marker.embed(files * copies)))
        counted.append(dict(standin.counts))
    assert counted[1] == counted[2]
    assert counted[1]["launches"] > 0


def test_a_full_device_halves_the_batch(standin):
    marker, pixels = Watermarker(KEY, backend="cuda", message="fits"), stack(8)
    files = [encoded(photo("coffee", (160, 160)), "PNG")] * 16
    expected = marker.embed(pixels), marker.embed(files)
    standin.largest_array[0] = pixels.nbytes // 3
    assert np.array_equal(marker.embed(pixels), expected[0])
    assert marker.embed(files) == expected[1]
