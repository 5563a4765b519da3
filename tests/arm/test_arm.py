"""The native kernels, built for aarch64 by the project's own CMake file, against the reference under qemu."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import KERNELS

from gpuwm.backends import native, selftest

COMPILER, EMULATOR, LIBRARIES = "aarch64-linux-gnu-g++", "qemu-aarch64", "/usr/aarch64-linux-gnu"
pytestmark = pytest.mark.skipif(not os.environ.get("GPUWM_TEST_ARM"), reason="set GPUWM_TEST_ARM=1, as .ci/run does")


class Emulated(native.NativeBackend):
    """Each call copies its arrays into the shared file, and back."""

    def __init__(self, caller, shared):
        self._caller, self._shared, self._base = caller, shared, int(caller.stdout.readline())
        self._placed, self._used = {}, 0
        self.kernels = native.NativeBackend().kernels

    def _address(self, array):
        if (which := (array.ctypes.data, array.nbytes)) not in self._placed:
            self._placed[which] = array, self._used
            self._shared[self._used :][: array.nbytes] = array.reshape(-1).view(np.uint8)
            self._used += array.nbytes + 64 - array.nbytes % 64
        return self._base + self._placed[which][1]

    def _launch(self, name, planes, threads, arguments):
        self._call(name, len(planes), planes.table, *arguments)

    def _launch_step(self, name, rows, items, arguments):
        self._call(name, rows, items, *arguments)

    def _call(self, name, *arguments):
        values = [each if isinstance(each, int) else self._address(each) for each in arguments]
        print(name, *values, *[0] * (12 - len(values)), file=self._caller.stdin, flush=True)
        assert self._caller.stdout.readline() == "done\n"
        for array, start in self._placed.values():
            array.reshape(-1).view(np.uint8)[...] = self._shared[start:][: array.nbytes]
        self._placed, self._used = {}, 0


def test_parity_with_neon(tmp_path):
    assert shutil.which(COMPILER) and shutil.which(EMULATOR), "install g++-aarch64-linux-gnu and qemu-user"
    cmake = shutil.which("cmake", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    target = {"SYSTEM_NAME": "Linux", "SYSTEM_PROCESSOR": "aarch64", "CXX_COMPILER": COMPILER}
    target["C_COMPILER"] = COMPILER.replace("g++", "gcc")
    settings = ["-DGPUWM_JPEG=OFF", *(f"-DCMAKE_{name}={value}" for name, value in target.items())]
    subprocess.run([cmake, "-S", KERNELS, "-B", tmp_path, *settings], check=True)
    subprocess.run([cmake, "--build", tmp_path, "-j2"], check=True)
    subprocess.run([COMPILER, Path(__file__).with_name("caller.cpp"), "-ldl", "-o", tmp_path / "caller"], check=True)
    library = tmp_path / "libkernels_baseline.so"
    assert ".8h" in subprocess.check_output([COMPILER.replace("g++", "objdump"), "-d", library], text=True)  # NEON

    shared = np.memmap(tmp_path / "shared", np.uint8, "w+", shape=16 << 20)
    command = [EMULATOR, "-L", LIBRARIES, tmp_path / "caller", library, tmp_path / "shared"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as caller:
        backend = Emulated(caller, shared)
        assert [selftest.differences(backend, seed=seed) for seed in range(2)] == [[], []]
