"""The cuda backend on a device. test_emulated.py runs this same file on the CPU emulator."""

import importlib
import os
import re
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from slow_store import most_in_flight
from support import COMMAND, KEY, encoded, gpuwm, photo, photos

from gpuwm import GpuwmError, PictureError, Watermarker, backends, dct, embed_dataset, extract_dataset
from gpuwm.arrays import Table
from gpuwm.backends import selftest
from gpuwm.backends.base import FOR_READING, MARKING, SEARCH
from gpuwm.backends.cuda import CudaBackend, fft_library, padded_count
from gpuwm.bch import BCH
from gpuwm.coding import flips
from gpuwm.coding.codes import bch
from gpuwm.datasets.stores.locations import open_store
from gpuwm.execution import machine, ray_pool
from gpuwm.execution.worker import Allocation
from gpuwm.jobs.extract import ExtractJob, ExtractWorker
from gpuwm.marks.identity import thresholds
from gpuwm.measure.bench import stages
from gpuwm.measure.bench.workload import Workload
from gpuwm.measure.edits import EDITS, HARDER_EDITS
from gpuwm.pipeline.batches import is_out_of_memory

pytestmark = pytest.mark.gpu
MARKS = [{}, {"message": "on the device"}, {"message": "both", "id": 7, "scheme": "codeword", "code": (31, 16, 3)}]


@pytest.fixture(scope="module", autouse=True)
def cuda():
    if isinstance(backend := backends.probe("cuda"), str):
        pytest.skip(f"no CUDA device: {backend}")
    return backends.select("cuda", FOR_READING)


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
    with cuda.stream(seed % cuda.devices):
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
    marker, original = Watermarker(KEY, backend="cuda"), photo("coffee", (448, 448))
    marked = marker.embed(original)
    edited = [EDITS[name](marked) for name in ("rotate 30°", "mirror", "JPEG 50")]
    edited.append(HARDER_EDITS["bend"](marked))  # this one is read only by tracking
    edited.append(HARDER_EDITS["perspective, strong"](marked))
    findings = marker.extract([encoded(each, "BMP") for each in (*edited, original)])
    assert [each.id for each in findings] == [marker.id_for()] * 5 + [None]


def test_refolding_runs_on_the_device(monkeypatch):
    monkeypatch.setattr(thresholds, "SURENESS_TO_LIST", np.inf)
    marker = Watermarker(KEY, backend="cuda")
    crop = marker.embed(photo("coffee", (300, 200))).crop((21, 9, 200, 140))
    assert marker.extract(crop).id == marker.id_for()


def test_small_pictures_get_the_same_bytes():
    pictures = [np.asarray(photo("coffee", size)) for size in ((32, 32), (17, 40), (90, 64))]
    pictures.append(encoded(photo("rocket", (64, 64)), "JPEG", quality=75))
    ours, wanted = (Watermarker(KEY, small=True, backend=name).embed(pictures, "abcd") for name in ("cuda", "numpy"))
    assert all(np.array_equal(*pair) for pair in zip(ours, wanted, strict=True))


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
    rows = list(stages.time_stages(load, [cuda]))
    assert {row["work"]: row["correct"] for row in rows if not row["correct"]} == {
        "transfer to the device": None,
        "transfer to the host": None,
    }


def test_the_benchmark_times_each_jpeg_stage(cuda, monkeypatch):
    monkeypatch.setattr(stages, "_PIXELS_ON_GPU", 1)
    load = Workload(None, quick=True)
    load.budget = 0
    rows = [row for row in stages.time_jpeg(load, [cuda]) if row["backend"] == "cuda"]
    assert [row["correct"] for row in rows] == [True, None, None, None, None]


def test_the_benchmark_counts_launches_and_bytes(cuda, monkeypatch):
    load, original = Workload(None, quick=True), Workload.stack
    monkeypatch.setattr(Workload, "stack", lambda self, side, count: original(self, side, 2))
    monkeypatch.setattr(stages, "_SIDE", 192)
    for name, (work, pixels) in stages._works(load, cuda, 2).items():
        meter = cuda.metered(work)
        assert 0 < meter.bytes_down < pixels and meter.bytes_up and 0 < meter.waited < meter.seconds, name
        assert "stack_luma" in "".join(meter.by_kernel()) and len(meter.launches) > 3


@pytest.mark.parametrize("mark", MARKS[:2])
def test_launches_and_waits_do_not_grow_with_the_batch(cuda, standin, mark):
    marker, counted = Watermarker(KEY, backend="cuda", **mark), []
    files = [encoded(photo("coffee", (256 + 8 * size, 200)), "PNG") for size in range(3)]
    for copies in (3, 2, 4):  # the first run uploads the key's tables, and none meets launch tables that are kept
        cuda._local.tables = {}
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


def test_a_list_of_device_arrays_is_one_batch(cuda, standin):
    marker, counted = Watermarker(KEY, backend="cuda"), []
    arrays = [np.array(photo("coffee", (200 + 3 * size, 150 + size))) for size in range(3)]
    for copies in (1, 1, 4):
        given = [cuda.xp.asarray(each) for each in arrays * copies]
        standin.counts.clear()
        marked = marker.embed(given)
        counted.append((standin.counts["launches"], standin.counts["waits"]))
    assert counted[1] == counted[2]
    assert all(map(np.array_equal, (each.get() for each in marked), Watermarker(KEY, backend="numpy").embed(arrays)))


def test_a_subclass_of_a_tensor_comes_back_as_itself(cuda, standin, monkeypatch):
    class Tensor:
        __module__ = "tensors"

        def __init__(self, array):
            self.array = array

        def __dlpack__(self):
            return self.array

        def __dlpack_device__(self):
            return self.array.__dlpack_device__()

        def as_subclass(self, kind):
            return kind(self.array)

    class Picture(Tensor):
        pass

    monkeypatch.setitem(sys.modules, "tensors", SimpleNamespace(from_dlpack=Tensor))
    assert type(Watermarker(KEY, backend="cuda").embed(Picture(cuda.xp.asarray(stack(1))))) is Picture


def test_results_are_not_in_pinned_memory():
    result = Watermarker(KEY, backend="cuda").embed(stack(1))
    assert (result if result.base is None else result.base).flags.owndata


def test_a_marked_picture_is_refused_on_the_device_too():
    marker = Watermarker(KEY, backend="cuda")
    with pytest.raises(PictureError, match="already carries"):
        marker.embed(np.rot90(marker.embed(np.asarray(photo("coffee", (320, 256))), "a"))[5:, 9:].copy(), "b")


def test_each_worker_keeps_to_its_own_gpu_and_the_parent_to_none(standin, tmp_path, key_file):
    command = [*COMMAND, "embed", photos(tmp_path / "source", 4), tmp_path / "out", "--key", key_file]
    environment = os.environ | {"STANDIN_CONTEXTS": str(tmp_path / "contexts")}
    with subprocess.Popen([*command, "--backend", "cuda", "--workers", "2"], env=environment) as parent:
        assert parent.wait() == 0
    processes, gpus = zip(*map(str.split, (tmp_path / "contexts").read_text().splitlines()), strict=True)
    assert (
        len(set(processes)) == 2 and str(parent.pid) not in processes
    )  # the kernels are tested, so no probe needs one
    assert sorted(gpus) == ["0", "1"]


def test_an_exclusive_gpu_gets_one_process(standin, tmp_path, key_file):
    command = ["embed", photos(tmp_path / "source", 8), tmp_path / "out", "--key", key_file, "--backend", "cuda"]
    mode = {"STANDIN_CONTEXTS": str(tmp_path / "contexts"), "STANDIN_COMPUTE_MODE": "3"}
    assert gpuwm(*command, "--workers", "8", env=os.environ | mode).returncode == 0
    assert sorted((tmp_path / "contexts").read_text().split()[1::2]) == ["0", "1"]


def test_requests_to_a_slow_store_overlap(tmp_path):
    assert most_in_flight(tmp_path, "cuda") >= 32


def test_a_picture_too_large_for_the_device_is_marked_on_the_cpu(standin):
    marker, file = Watermarker(KEY, backend="cuda"), encoded(photo("coffee", (640, 480)), "PNG")
    expected = marker.embed(file)
    standin.largest_array[0] = 640 * 480 // 2
    assert marker.embed(file) == expected and marker.extract(expected).id == marker.id_for()


def test_the_self_test_launches_every_kernel(cuda):
    assert set(cuda.metered(lambda: selftest.differences(cuda, thorough=False)).by_kernel()) == set(cuda.kernels)


def test_memory_can_be_capped_and_released(cuda, standin, monkeypatch):
    marker = Watermarker(KEY, backend="cuda")
    standin.pooled_bytes[0] = 100 << 20
    marked = marker.embed(stack(2))
    assert standin.pooled_bytes[0]
    marker.release_memory()
    assert not standin.pooled_bytes[0]

    monkeypatch.setenv("GPUWM_GPU_MEMORY", "1.5M")
    standin.pooled_bytes[0] = 100 << 20
    assert cuda.batch_pixels() < marked.size // 3 and np.array_equal(marker.embed(stack(2)), marked)
    assert not standin.pooled_bytes[0]
    monkeypatch.setenv("GPUWM_GPU_MEMORY", "plenty")
    with pytest.raises(GpuwmError, match="GPUWM_GPU_MEMORY"):
        marker.embed(stack(1))


def test_stacks_of_similar_counts_share_an_fft_plan():
    assert len({padded_count(count, (64, 64)) for count in range(1, 100)}) == 1
    assert all(count <= padded_count(count, (512, 512)) <= 1.5 * count for count in range(2, 999))


def test_a_reused_ray_worker_moves_to_its_new_gpu(standin, tmp_path, monkeypatch):
    monkeypatch.setenv("STANDIN_CONTEXTS", str(tmp_path / "contexts"))
    for gpu in "100":
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", gpu)
        monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / gpu))  # where no self-test is noted, so one runs
        job = ExtractJob([KEY], [open_store(tmp_path)], None)
        ray_pool._run_unit(ExtractWorker, job, "job", Allocation("cuda"), [], False)
    ray_pool._current.pop("child").stop()
    ray_pool._current.clear()
    assert (tmp_path / "contexts").read_text().split()[1::2] == ["1", "0"]


@pytest.mark.parametrize("library", ["cublas", "cufft"])
def test_a_missing_library_is_never_blamed_on_a_picture(standin, monkeypatch, library):
    marker = Watermarker(KEY, backend="cuda")
    bent = encoded(HARDER_EDITS["bend"](marker.embed(photo("coffee", (256, 256)))), "PNG")  # its search needs both
    monkeypatch.setattr(standin, "missing_libraries", {library})
    monkeypatch.setenv("STANDIN_DRIVER", str(len(library)))
    fresh = CudaBackend()
    assert library in fresh.fault_in(SEARCH) and fresh.fault_in(MARKING) is None
    with pytest.raises(GpuwmError, match=f"the GPU failed: lib{library}") as raised:
        marker.extract(bent)
    assert not isinstance(raised.value, PictureError)


def test_auto_races_the_backends(standin, monkeypatch):
    monkeypatch.setattr(machine, "_PICTURES", 2)  # the emulator is slow
    chosen, reason = machine.Probe().choose("auto", cores=1000)
    assert not chosen.gpus and re.fullmatch(rf"Using {chosen.backend}: .* a second on cuda, and .*", reason)


def test_with_no_home_the_kernels_are_still_kept_once(standin, tmp_path, key_file):
    (tmp_path / "file").touch()
    (tmp_path / "tmp").mkdir()
    environment = {name: value for name, value in os.environ.items() if name != "CUPY_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path / "tmp")}
    command = ["embed", "--key", key_file, "--backend", "cuda", photos(tmp_path / "source", 1)]
    first, second = (gpuwm(*command, tmp_path / name, env=environment).stderr for name in "ab")
    assert re.search("Marked 1 .* on cuda", first) and first.count("Compiling") == 1 and "Compiling" not in second
    assert [path.name for path in (tmp_path / "tmp").iterdir()] == [f"gpuwm-{os.getuid()}-kernels"]


def test_the_compiler_is_loaded_before_streams_can_race_for_it(cuda, standin, monkeypatch):
    loaders = []
    monkeypatch.setattr(cuda.xp.cuda.nvrtc, "getVersion", lambda: loaders.append(threading.current_thread()))
    CudaBackend()
    assert loaders == [threading.current_thread()]


def test_a_family_is_tested_once_for_a_device_and_a_build(standin, monkeypatch):
    tested = []
    monkeypatch.setattr(selftest, "differences", lambda backend, thorough, family: tested.append(family) or [])
    for driver in ("1", "1", "2"):
        monkeypatch.setenv("STANDIN_DRIVER", driver)
        assert CudaBackend().fault_in(MARKING) is None
    assert tested == [MARKING, MARKING]


def test_a_float_that_differs_forbids_only_the_search(cuda, standin, monkeypatch):
    monkeypatch.setenv("STANDIN_DRIVER", "3")
    monkeypatch.setattr(cuda, "_faults", {})
    monkeypatch.setattr(cuda, "align_tiles", lambda tiles, *_: cuda.xp.zeros((len(tiles), 4), np.float32))
    marker = Watermarker(KEY, backend="cuda")
    marked = marker.embed(np.asarray(photo("coffee", (320, 256))), "a")
    with pytest.raises(PictureError, match="already carries"):
        marker.embed(marked[5:, 9:].copy(), "b")
    with pytest.raises(GpuwmError, match="differs from numpy in align_tiles"):
        marker.extract(marked)
    assert backends.select("auto") is cuda and backends.select("auto", FOR_READING) is backends.on_cpu()


def test_auto_leaves_a_small_job_to_the_cpu(standin, tmp_path, key_file):
    environment = os.environ | {"STANDIN_CONTEXTS": str(tmp_path / "contexts")}
    run = gpuwm("embed", photos(tmp_path / "source", 4), tmp_path / "out", "--key", key_file, env=environment)
    assert "cuda" not in run.stderr and not (tmp_path / "contexts").exists()


def test_auto_takes_the_gpu_once_enough_work_has_come(standin, monkeypatch):
    monkeypatch.setattr(backends, "GPU_START_SECONDS", 0.005)
    marker, launches = Watermarker(KEY), []
    for pictures in (stack(1, 1000), stack(1, 1000), stack(1)):
        standin.counts.clear()
        marker.embed(pictures)
        launches.append(standin.counts["launches"] > 0)
    assert launches == [False, True, False]


def test_a_batch_takes_one_round_and_every_wait_blocks(standin):
    files = [encoded(photo(name, (320, 240)), "JPEG", quality=90) for name in ("coffee", "astronaut", "chelsea")] * 4
    files += [encoded(photo("astronaut", (64, 64)), "JPEG", quality=10)]  # it needs many attempts
    expected = Watermarker(KEY, backend="numpy").embed(files, range(13), unmarked="copy")
    marker = Watermarker(KEY, backend="cuda")
    marker.embed(files, range(13), unmarked="copy")
    standin.counts.clear()
    assert marker.embed(files, range(13), unmarked="copy") == expected
    assert standin.counts["launches"] <= 30 and standin.counts["blocking waits"] == standin.counts["waits"] <= 10


def test_a_table_that_its_cache_drops_lasts_until_the_stream_is_waited_for(cuda, standin):
    copy = weakref.ref(Table(range(9)).on(cuda.xp))
    assert copy() is not None
    cuda.download(cuda.xp.zeros(1, np.int32))
    assert copy() is None


def test_a_table_of_flips_that_is_replaced_lasts_too(cuda, standin):
    first = weakref.ref(flips.solution_table(bch(15, 1), cuda.xp))
    flips._solution_table.cache_clear()
    assert first() is not None


def test_fft_plans_have_a_limit_in_bytes(cuda):
    fft_library(cuda.xp)
    assert cuda.xp.fft.config.get_plan_cache().get_memsize() >= 32 * 2 * cuda.transform_pixels()


def test_the_drivers_lack_of_memory_counts_as_such():
    assert is_out_of_memory(RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory"))


def test_threads_that_race_for_a_table_get_the_same_copy(cuda, monkeypatch):
    table, both, upload = Table(range(9)), threading.Barrier(2), cuda.xp.asarray
    monkeypatch.setattr(cuda.xp, "asarray", lambda *given, **how: (upload(*given, **how), both.wait())[0])
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(table.on, [cuda.xp] * 2)
    assert first is second


def test_the_papers_pieces_stay_on_the_device(cuda):
    dice = np.random.default_rng(0)
    planes = dice.integers(0, 256, (2, 16, 24), np.uint8)
    coefficients = dct.forward(cuda.upload(planes))
    assert np.array_equal(coefficients.get(), dct.forward(planes))
    assert np.array_equal(dct.inverse(coefficients).get(), dct.inverse(dct.forward(planes)))
    code = BCH(15, 7)
    words = dice.integers(0, 2, (2, 50, 15), np.uint8)
    on_device = cuda.upload(words)
    for roots in ("table", "chien"):
        for ours, theirs in zip(code.decode(on_device, roots), code.decode(words), strict=True):
            assert np.array_equal(ours.get(), theirs)
    assert np.array_equal(code.syndromes(on_device).get(), code.syndromes(words))
    assert np.array_equal(code.encode(on_device[..., :7]).get(), code.encode(words[..., :7]))
    assert np.array_equal(code.extract(code.embed(on_device, on_device[..., :8])).get(), words[..., :8])
