"""The native JPEG path under ASan, LeakSanitizer and UBSan. GPUWM_FUZZ_ROUNDS makes it run longer."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import SANITIZE, encoded, needs_sanitizers, photo

from gpuwm.backends.jpeg import jpeg_library
from gpuwm.backends.libraries import cpu_levels

KINDS = [
    ("RGB", {}),
    ("RGB", {"subsampling": 0, "optimize": True, "quality": 98}),
    ("RGB", {"subsampling": 1, "restart_marker_blocks": 2, "optimize": True}),
    ("RGB", {"progressive": True}),
    ("L", {"optimize": True, "quality": 40}),
    ("L", {"progressive": True, "quality": 100}),
    ("CMYK", {}),
]


@needs_sanitizers
@pytest.mark.skipif(isinstance(jpeg_library(None), str), reason="the native JPEG library was not built")
def test_mutated_files_give_no_crash_hang_or_leak(tmp_path):
    flags = ["-mavx2"] if "avx2" in cpu_levels() else []
    for archive in Path(sys.prefix, "jpeg").rglob("libjpeg.a"):  # where scripts/setup unpacks one
        flags += [f"-I{sys.prefix}/jpeg/usr/include", f"-L{archive.parent}", f"-Wl,-rpath,{archive.parent}"]
    subprocess.run(
        [*SANITIZE, *flags, Path(__file__).with_name("jpeg.cpp"), "-ljpeg", "-o", tmp_path / "fuzz"], check=True
    )
    for index, (mode, options) in enumerate(KINDS):
        image = photo("coffee", (139, 27) if index % 2 else (75, 43))  # over and under one vector of blocks
        (tmp_path / f"{index}.jpg").write_bytes(encoded(image.convert(mode), "JPEG", **options))
    rounds = int(os.environ.get("GPUWM_FUZZ_ROUNDS", 1000))
    command = [tmp_path / "fuzz", str(rounds), *sorted(tmp_path.glob("*.jpg"))]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300 + rounds)
    assert run.returncode == 0, run.stderr[:4000]
    assert min(map(int, run.stdout.split())) > rounds // 2  # many were written, and many refused
