"""The kernels through the compiler that CuPy uses. It needs no device."""

import re

import pytest

from gpuwm.backends.cuda import OPTIONS, kernel_source
from gpuwm.backends.declarations import declared_kernels

nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_every_kernel_compiles_without_spills(architecture):
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip("this NVRTC does not know that architecture")
    program = nvrtc.createProgram(kernel_source(), "gpuwm.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    pattern = r"properties for (\w+)\s.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    usage = {name: sizes for name, *sizes in re.findall(pattern, nvrtc.getProgramLog(program))}
    assert usage == {name: ["0", "0", "0"] for name in declared_kernels(kernel_source())}
    assert 16_000 < max(map(int, re.findall(r"(\d+) bytes smem", nvrtc.getProgramLog(program)))) <= 48 << 10
