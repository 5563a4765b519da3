"""A child process that answers calls on an object. It cannot outlive its parent, and its crash is an exception.

It is a fresh interpreter: CUDA does not survive a fork, and `multiprocessing` would import the user's
main module again.
"""

from __future__ import annotations

import ctypes
import importlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from gpuwm.errors import GpuwmError, describe

_START = "import sys; sys.path[:] = sys.argv[2:]; from gpuwm.batch.process import serve; serve(int(sys.argv[1]))"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
Notify = Callable[[Any], None]


_early: list[Process] = []


class Crashed(Exception):
    """Its text says how the process ended."""


class Process:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (what decoders print is not for the terminal)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path],
                stdin=subprocess.PIPE,
                stdout=self._log,
                stderr=self._log,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ONE_THREAD,
            )
        self.connection = Connection(ours.detach())
        self._ready = False

    def become(self, factory: Callable[..., Any], *arguments: Any) -> None:
        """Make the object. `factory` gets the arguments, and then a function that notifies the parent."""
        self.send(factory, *arguments)

    def send(self, *call: Any) -> None:
        """Start a call: a method's name and its arguments."""
        with suppress(OSError):  # `receive` reports a process that is gone
            self.connection.send(call)

    def receive(self) -> tuple[str, Any]:
        """Return ("result", value), ("note", value) or ("ready", None)."""
        try:
            kind, value = self.connection.recv()
        except (EOFError, OSError):
            code = self._process.wait()
            ending = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            if self._ready:
                raise Crashed(ending) from None
            self._log.seek(0)
            last = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise GpuwmError(f"a worker could not start ({ending}) {last}") from None
        if kind == "error":
            raise GpuwmError(value)
        self._ready = True
        return kind, value

    def call(self, *call: Any) -> Any:
        self.send(*call)
        while (answer := self.receive())[0] != "result":
            pass
        return answer[1]

    def stop(self) -> None:
        self._process.kill()
        self._process.communicate()
        self.connection.close()
        self._log.close()


def start_early(module: str, count: int) -> None:
    """Let a few workers import their module while the command is still importing its own."""
    for _ in range(count):
        _early.append(process := Process())
        process.send(module)


def next_process() -> Process:
    return _early.pop() if _early else Process()


def serve(descriptor: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    warnings.simplefilter("ignore")
    keep_freed_memory()
    connection = Connection(descriptor)
    try:
        while isinstance((call := connection.recv())[0], str):
            importlib.import_module(call[0])
        factory, *arguments = call
        served = factory(*arguments, lambda note: connection.send(("note", note)))
        connection.send(("ready", None))
        while True:
            method, *arguments = connection.recv()
            connection.send(("result", getattr(served, method)(*arguments)))
    except GpuwmError as error:
        connection.send(("error", str(error)))
    except Exception as error:
        connection.send(("error", f"a worker failed: {type(error).__name__}: {describe(error)}"))


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def keep_freed_memory() -> None:
    """By default glibc returns each plane to the kernel, and the next one pays for fresh pages."""
    with suppress(AttributeError):
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)
