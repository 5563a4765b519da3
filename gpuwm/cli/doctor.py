from __future__ import annotations

import importlib.util
import platform

import click

from gpuwm import __version__
from gpuwm.cli.options import Command
from gpuwm.errors import install_hint

_EXTRAS = {
    "formats": ("HEIC, AVIF over 8 bits, and Zstandard", ("pillow_heif", "imagecodecs")),
    "parquet": ("Parquet and Arrow files", ("pyarrow",)),
    "s3": ("s3:// URLs", ("s3fs",)),
    "trace": ("tracing leaks", ("cv2", "faiss")),
    "ray": ("--ray", ("ray",)),
}


@click.command(cls=Command)
def doctor() -> int:
    """Show what works on this machine, and check each backend against the reference.

    \b
    Example:
      gpuwm doctor
    """
    from gpuwm import backends
    from gpuwm.backends import selftest
    from gpuwm.backends.base import FOR_READING
    from gpuwm.backends.jpeg import jpeg_library
    from gpuwm.execution.machine import Probe, usable_cores

    click.echo(f"gpuwm {__version__}, Python {platform.python_version()}, {platform.machine()}, {usable_cores()} cores")
    sound = True
    for name in backends.NAMES:
        backend = backends.probe(name)
        fault = backend if isinstance(backend, str) else next(filter(None, map(backend.fault_in, FOR_READING)), None)
        if isinstance(backend, str) or fault:
            _line(name, f"cannot {'run' if fault is backend else 'do all its work'}: {fault}")
            sound &= fault is backend
            continue
        wrong = []
        if name != "numpy":
            for device in range(max(backend.devices, 1)):
                with backend.stream(device):
                    wrong += selftest.differences(backend)
        verdict = f"DIFFERS from numpy in {', '.join(wrong)}" if wrong else "same bytes as numpy"
        _line(name, f"{backend.detail}; {'the reference' if name == 'numpy' else verdict}")
        sound &= not wrong
    choice = Probe().choose("auto", usable_cores())
    _line(
        "auto",
        f"takes {backends.select().name} for many arrays, and {choice.machine.backend} for many files",
    )
    if choice.reason:
        _line("", choice.reason)
    jpeg = jpeg_library(None)
    slow = f"through Pillow, which is slower and loses a generation; the coefficient path cannot run: {jpeg}"
    _line("JPEG", slow if isinstance(jpeg, str) else "on its coefficients, through libjpeg-turbo")
    for extra, (purpose, modules) in _EXTRAS.items():
        present = all(importlib.util.find_spec(module) for module in modules)
        _line(extra, f"installed, for {purpose}" if present else f"missing, for {purpose}; {install_hint(extra)}")
    return 0 if sound else 1


def _line(subject: str, text: str) -> None:
    click.echo(f"{subject:8} {text}")
