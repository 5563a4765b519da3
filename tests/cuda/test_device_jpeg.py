"""JPEG on a device against the CPU. test_emulated.py runs this same file on the emulator, under ASan and UBSan."""

import os

import numpy as np
import pytest
from PIL import Image
from support import KEY, encoded, photo

from gpuwm import Watermarker, backends
from gpuwm.backends import cuda_jpeg
from gpuwm.backends.jpeg import HostJpegs, Purpose, jpeg_library

pytestmark = pytest.mark.gpu
KINDS = [
    {"subsampling": 2, "quality": 75},
    {"subsampling": 1, "optimize": True, "restart_marker_blocks": 1},
    {"subsampling": 0, "quality": 100, "optimize": True},
    {"subsampling": 2, "quality": 20, "optimize": True, "restart_marker_rows": 1},
]


@pytest.fixture(scope="module", autouse=True)
def cuda():
    for found in (backend := backends.probe("cuda"), jpeg_library(None)):
        if isinstance(found, str):
            pytest.skip(found)
    return backend


def files_of_each_kind(size):
    colour = [encoded(photo("astronaut", size), "JPEG", **options) for options in KINDS]
    return [*colour, encoded(photo("camera", size), "JPEG", optimize=True)]


def decoded(backend, files):
    """Return the luma and the unchanged scan of each file that the backend's own decoder takes, by its place."""
    headers = dict(enumerate(jpeg_library(None).read_headers(files)))
    places = [at for at, each in headers.items() if each and each.fits_device and each.height * each.width < 500_000]
    chosen, headers, library = [files[at] for at in places], [headers[at] for at in places], jpeg_library(None)
    with library.workspace() as handle:
        if backend.devices:
            jpegs = cuda_jpeg.DeviceJpegs(backend, library, handle, chosen, headers, Purpose.PIXELS)
        else:
            shapes = [(header.height, header.width) for header in headers]
            ends = HostJpegs(backend, library, handle, chosen, shapes, Purpose.READING).ends
            places, chosen, shapes = ([each[at] for at in np.flatnonzero(ends)] for each in (places, chosen, shapes))
            jpegs = HostJpegs(backend, library, handle, chosen, shapes, Purpose.PIXELS)
        rows = np.flatnonzero(jpegs.is_loaded).tolist()
        lumas = backend.unpack(jpegs.luma) if rows else []
        scans = jpegs.encode(rows, optimise=False) if rows else []
        return {places[row]: (lumas[row].tobytes(), bytes(scan)) for row, scan in zip(rows, scans, strict=True)}


@pytest.mark.parametrize("size", [(1, 1), (9, 17), (203, 131)])
def test_each_kind_is_decoded_and_coded_on_the_device(cuda, size):
    files = files_of_each_kind(size)
    on_device = decoded(cuda, files)
    assert len(on_device) == len(files) and on_device == decoded(backends.on_cpu(), files)


@pytest.mark.parametrize("mark", [{}, {"message": "in JPEG", "id": 3}])
def test_a_batch_with_odd_and_damaged_files_gets_the_bytes_of_the_cpu(mark):
    files = files_of_each_kind((200, 160))
    files += [
        encoded(Image.new("RGB", (400, 300), "white"), "JPEG", optimize=True),  # it grows, so its tables are fitted
        encoded(photo("astronaut", (64, 64)), "JPEG", quality=10),  # it needs retries, and the last resort
        encoded(photo("coffee", (200, 160)), "JPEG", progressive=True),
        encoded(photo("coffee", (900, 600)), "JPEG"),  # it is marked at half its size
        encoded(photo("coffee", (200, 160)).convert("CMYK"), "JPEG"),
        files[0][:-900],
        files[0] + b"a trailer",
    ]
    ours, theirs = (Watermarker(KEY, backend=name, **mark).embed(files, unmarked="copy") for name in ("cuda", "numpy"))
    assert ours == theirs and ours[-2] == files[-2] and ours[0] != files[0]


def test_a_file_that_does_not_synchronise_in_time_takes_the_cpus_path(cuda, monkeypatch):
    monkeypatch.setattr(cuda_jpeg, "MOST_ROUNDS", 1)
    short_intervals = encoded(photo("rocket", (200, 160)), "JPEG", quality=50, restart_marker_blocks=1)
    files = [short_intervals, encoded(photo("astronaut", (200, 160)), "JPEG")]
    assert list(decoded(cuda, files)) == [0]
    assert Watermarker(KEY, backend="cuda").embed(files) == Watermarker(KEY, backend="numpy").embed(files)


@pytest.mark.parametrize("options", [{}, {"subsampling": 0}, {"subsampling": 1, "optimize": True}, {"optimize": True}])
def test_a_photo_on_a_white_canvas_settles_in_a_few_rounds_or_is_declined_at_once(cuda, monkeypatch, options):
    monkeypatch.setattr(cuda_jpeg, "MOST_ROUNDS", 10)  # its top margin alone has more subsequences
    (canvas := Image.new("RGB", (400, 1200), "white")).paste(photo("coffee", (120, 90)), (150, 600))
    files, found = [encoded(canvas, "JPEG", **options)], []
    launched = cuda.metered(lambda: found.append(decoded(cuda, files))).by_kernel()
    assert found[0] == decoded(backends.on_cpu(), files) or (options.get("optimize") and not launched)


def test_long_scans_with_and_without_restarts_span_blocks_of_threads(cuda):
    noise = Image.fromarray(np.random.default_rng(0).integers(90, 160, (200, 301, 3), np.uint8))
    picture = Image.blend(photo("astronaut", noise.size), noise, 0.3)
    files = [encoded(picture, "JPEG", quality=97, subsampling=0, restart_marker_rows=rows) for rows in (0, 1, 9)]
    assert min(map(len, files)) > 3 * 128 * 128 and decoded(cuda, files) == decoded(backends.on_cpu(), files)


def mutated(data, random):
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at = random.integers(2, len(data) if random.random() < 0.7 else min(len(data), 650))
        kind = random.integers(4)
        if kind == 0:
            del data[at : min(at + random.integers(1, 300), len(data) - 2)]
        elif kind == 1:
            data[at:at] = random.bytes(random.integers(1, 9))
        else:
            data[at] ^= 1 << random.integers(8)
    return bytes(data)


def test_mutated_files_are_declined_or_decoded_as_on_the_cpu(cuda):
    random, count = np.random.default_rng(0), int(os.environ.get("GPUWM_FUZZ_ROUNDS", 1000)) // 5
    for original in files_of_each_kind((75, 43)):
        files = [mutated(original, random) for _ in range(count)]
        on_device, on_cpu = decoded(cuda, files), decoded(backends.on_cpu(), files)
        assert 0 < len(on_device) < count and on_device.items() <= on_cpu.items()
