"""Photos, keys and the command, for all tests."""

import io
import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

from gpuwm import Key

ROOT = Path(__file__).parents[1]
KERNELS = ROOT / "kernels"
KEY, OTHER_KEY = Key(bytes(range(32))), Key(bytes(range(1, 33)))
PHOTOS = ("astronaut", "coffee", "chelsea", "rocket")  # these, and camera, come inside the scikit-image package
COMMAND = [sys.executable, "-m", "gpuwm"]
SANITIZE = ["g++", "-std=c++17", "-O1", "-g", "-Wno-psabi", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SANITIZE += ["-DGPUWM_ASSERTS"]

needs_sanitizers = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux")


def sanitized_environment():
    """Python itself is not built with ASan, so its runtime is loaded first."""
    names = ("libasan.so", "libstdc++.so")
    paths = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names]
    return os.environ | {"LD_PRELOAD": " ".join(paths), "ASAN_OPTIONS": "detect_leaks=0"}


@cache
def _original(name):
    return Image.fromarray(getattr(skimage.data, name)())


def photo(name="astronaut", size=None):
    return _original(name).resize(size or _original(name).size, Image.Resampling.LANCZOS)


def encoded(image, format, **options):
    buffer = io.BytesIO()
    image.save(buffer, format, **({"quality": 90} | options if format == "JPEG" else options))
    return buffer.getvalue()


def opened(data):
    return Image.open(io.BytesIO(data))


def pixels(data, mode="RGB"):
    return np.asarray(opened(data).convert(mode))


def jpeg(number):
    """A small photo that differs for each number."""
    return encoded(photo(PHOTOS[number % len(PHOTOS)], (176 + number % 97, 144)), "JPEG")


def photos(folder, count):
    folder.mkdir(parents=True)
    for number in range(count):
        (folder / f"{number}.jpg").write_bytes(jpeg(number))
    return folder


def tree(folder):
    """Return every file's bytes by its name, the manifest aside."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and ".gpuwm" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def state(folder):
    """Return the .gpuwm folder of a copy, or of a folder of records."""
    folder = Path(folder)
    places = [folder, Path(f"{folder}.records"), Path(f"{folder.parent}.records", folder.name)]
    return next((place / ".gpuwm" for place in places if (place / ".gpuwm/job.json").exists()), places[1] / ".gpuwm")


def manifest(folder):
    """Return the rows by source, and make sure that no picture has two."""
    lines = [line for path in state(folder).rglob("*.jsonl") for line in path.read_text().splitlines()]
    rows = {row["source"]: row for row in map(json.loads, lines)}
    assert len(rows) == len(lines)
    return rows


def gpuwm(*arguments, code=0, **options):
    run = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in run.stderr and run.returncode == code, run.stderr
    return run


def mask(number=0, size=(176, 144), format="PNG"):
    classes = np.zeros(size[::-1], np.uint8)
    classes[20:80, 10 + number : 100], classes[90:130, 60:150] = 7, 12
    return encoded(Image.fromarray(classes), format)


def put(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def causes(folder):
    return {name: row["cause"] for name, row in manifest(folder).items()}


def saved(save, *arguments, **options):
    """Return what a library's writer puts into the file that is its first argument."""
    save(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def png(array):
    return encoded(Image.fromarray(array), "PNG")


def tiff(array, **options):
    return saved(tifffile.imwrite, array, **options)
