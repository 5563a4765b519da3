"""The real cuda backend and its unmodified kernels on the CPU, under ASan and UBSan, through a stand-in for CuPy."""

import importlib
import inspect
import json
import os
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest
from support import KERNELS, SANITIZE, needs_sanitizers, sanitized_environment

from gpuwm.backends.cuda import SOURCES, kernel_source

HERE = Path(__file__).parent
pytestmark = needs_sanitizers


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emulator")
    lines = [f'#include "{path}"' for path in (HERE / "emulator.h", *(KERNELS / name for name in SOURCES))]
    lines += [f"EMULATE({name})" for name in re.findall(r"^KERNEL (\w+)", kernel_source(), re.MULTILINE)]
    (folder / "all.cpp").write_text("\n".join(lines))
    subprocess.run([*SANITIZE, "-shared", "-fPIC", "all.cpp", "-o", "libcuda.so.1"], cwd=folder, check=True)
    environment = sanitized_environment() | {
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, (str(folder), os.environ.get("LD_LIBRARY_PATH")))),
        "PYTHONPATH": str(HERE / "standin"),
        "CUPY_CACHE_DIR": str(folder / "cache"),
        "STANDIN_CALLS": str(folder / "calls"),
    }
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-m",
        "gpu",
        "-q",
        "-s",
        "-p",
        "no:cacheprovider",
        *sorted(HERE.glob("test_device*.py")),
    ]
    return subprocess.run(command, env=environment, capture_output=True, text=True), folder / "calls"


def test_the_device_suite_passes(emulated):
    run, _ = emulated
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-3000:]
    assert "passed" in run.stdout and "skipped" not in run.stdout


def test_every_call_fits_the_real_cupy(emulated):
    pytest.importorskip("cupy")
    importlib.import_module("cupyx.scipy.fft")
    calls = [json.loads(line) for line in emulated[1].read_text().splitlines()]
    assert len(calls) > 50
    for name, count, keywords in calls:
        root, *path = name.split(".")
        real = reduce(getattr, path, sys.modules[root])
        try:
            inspect.signature(real).bind(*range(count), **dict.fromkeys(keywords))
        except ValueError:  # compiled without a signature, which its text then gives
            assert all(keyword in (real.__doc__ or "") for keyword in keywords), name
        except TypeError as error:
            pytest.fail(f"{name}: {error}")


MISUSES = {
    "if (threadIdx.x) __syncthreads();": "miss a barrier",
    "if (threadIdx.x % 2) out[0] = __shfl_up_sync(~0U, 1, 1);": "miss a barrier or a shuffle",
    "__shared__ int few[4]; __syncthreads(); few[threadIdx.x] = 1; out[0] = few[0];": "out of bounds",
    "__shared__ int all[64]; all[threadIdx.x] = threadIdx.x; __syncthreads();"
    "out[threadIdx.x] = __shfl_down_sync(~0U, all[63 - threadIdx.x], 1);": "first 62 last 32",
}


@pytest.mark.parametrize(("body", "said"), MISUSES.items())
def test_the_emulator_shares_memory_and_catches_misuse(tmp_path, body, said):
    (tmp_path / "a.cpp").write_text(
        f'#include "{HERE / "emulator.h"}"\nvoid kernel(int* out) {{ {body} }}\nEMULATE(kernel)\n'
        "int main() { static int out[64]; long long word = (long long)out; launch_kernel(1, 1, 64, &word);"
        'std::fprintf(stderr, "first %d last %d", out[0], out[31]); }'
    )
    subprocess.run([*SANITIZE, "a.cpp"], cwd=tmp_path, check=True)
    assert said in subprocess.run(["./a.out"], cwd=tmp_path, capture_output=True, text=True).stderr
