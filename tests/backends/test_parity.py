"""The native backend at each CPU level against the reference. tests/cuda runs the same suite for CUDA."""

import numpy as np
import pytest
import scipy.fft
from support import KEY, encoded, photo

from gpuwm import GpuwmError, Watermarker, backends
from gpuwm.backends import libraries, native, selftest
from gpuwm.backends.base import Stack
from gpuwm.backends.tables import ZIGZAG


def backend_at(level):
    if isinstance(reason := backends.probe("native"), str):
        pytest.skip(reason)
    if level not in libraries.cpu_levels():
        pytest.skip(f"this processor has no {level}")
    return native.NativeBackend(level)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("level", libraries.LEVELS)
def test_parity(level, seed):
    assert selftest.differences(backend_at(level), thorough=seed > 0, seed=seed) == []


def test_the_suite_notices_one_wrong_value():
    backend = backend_at("baseline")
    fold = backend.fold

    def wrong_fold(planes, parts):
        tiles = fold(planes, parts)
        tiles[-1, 0, 5, 7] += 1
        return tiles

    backend.fold = wrong_fold
    assert selftest.differences(backend) == ["fold"]


@pytest.mark.parametrize("mark", [{}, {"message": "same bytes"}, {"id": 1, "message": "both", "code": (31, 21, 2)}])
def test_whole_files_are_the_same_on_every_backend_and_in_any_batch(mark):
    backend_at("baseline")
    files = [
        encoded(photo("coffee", (1001, 700)), "JPEG"),
        encoded(photo("astronaut", (97, 131)), "PNG"),
        encoded(photo("rocket"), "JPEG"),
    ]
    together = Watermarker(KEY, backend="native", **mark).embed(files)
    assert together == [Watermarker(KEY, backend="numpy", **mark).embed(each) for each in files]


def test_the_fixed_point_dct_is_the_orthonormal_one():
    block, backend = np.random.default_rng(0).integers(0, 256, (8, 8), np.uint8), backends.select("numpy")
    exact = scipy.fft.dctn(block.astype(float), norm="ortho").ravel()[ZIGZAG]
    assert np.abs(backend.carriers(backend.pack([block]))[:, 0] / 16 - exact).max() < 0.15


def test_a_kernel_refuses_an_array_of_the_wrong_type():
    with pytest.raises(TypeError, match="stack_luma"):
        backend_at("baseline").stack_luma([Stack(np.zeros((1, 8, 8, 3), np.int16), planar=False)])


def test_without_the_native_library_auto_falls_back_and_native_says_what_to_install(monkeypatch):
    monkeypatch.setattr(libraries, "package_file", lambda name: None)
    monkeypatch.setattr(libraries, "load_library", libraries.load_library.__wrapped__)
    monkeypatch.setattr(backends, "probe", backends.probe.__wrapped__)
    assert backends.on_cpu().name == "numpy"
    with pytest.raises(GpuwmError, match="install a C"):
        backends.select("native")
