"""A child process that answers calls on an object. It cannot outlive its parent, and its crash is an exception.

It is a fresh interpreter, since CUDA and threads do not survive a fork, and `multiprocessing` would import the user's
main module again. Only the command forks, where it has neither: that spares each worker its imports.
"""

from __future__ import annotations

import ctypes
import fcntl
import gc
import logging
import mmap
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import IO, Any, NoReturn

from gpuwm.errors import GpuwmError, describe, own_fault

_START = (
    "import signal, sys; signal.signal(signal.SIGTERM, signal.SIG_IGN); sys.path[:] = sys.argv[2:]; "
    "from gpuwm.execution.process import serve; serve(int(sys.argv[1]))"
)
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
Notify = Callable[[Any], None]

_HEAP_PIECE = 31 << 20  # glibc takes no more from its heap at once
_MOST_CALLS = 64  # at once; the parent starts far fewer
_may_fork = False


class Crashed(Exception):
    """Its text says how the process ended."""


class _Fork:
    """As much of `subprocess.Popen` as a Process needs."""

    def __init__(self, descriptor: int, lifeline: int, log: IO[bytes]) -> None:
        self._code: int | None = None
        gc.freeze()  # the child must finalise nothing of ours
        self._id = os.fork()
        if not self._id:
            _serve_as_fork(descriptor, lifeline, log.fileno())

    def wait(self) -> int:
        if self._code is None:
            self._code = os.waitstatus_to_exitcode(os.waitpid(self._id, 0)[1])
        return self._code

    def kill(self) -> None:
        if self._code is None:
            os.kill(self._id, signal.SIGKILL)


class Process:
    def __init__(self) -> None:
        (ours, theirs), (lifeline, held) = socket.socketpair(), socket.socketpair()
        self._held, self._log = held, tempfile.TemporaryFile()  # noqa: SIM115 (what decoders print is not for the terminal)
        self._process: _Fork | subprocess.Popen[bytes]
        with theirs, lifeline:
            if _may_fork and _is_safe_to_fork():
                self._process = _Fork(theirs.fileno(), lifeline.fileno(), self._log)
            else:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path],
                    stdin=lifeline.fileno(),
                    stdout=self._log,
                    stderr=self._log,
                    pass_fds=[theirs.fileno()],
                    env=os.environ | _ONE_THREAD,
                )
        self.connection = Connection(ours.detach())
        self._ready = False

    def become(self, factory: Callable[..., Any], *arguments: Any) -> None:
        """Make the object. `factory` gets the arguments, and then a function that notifies the parent."""
        self._send(factory, *arguments)

    def start(self, ticket: int, method: str, *arguments: Any) -> None:
        """Start a call, on a thread of its own."""
        self._send(ticket, method, *arguments)

    def _send(self, *message: Any) -> None:
        with suppress(OSError):  # `receive` reports a process that is gone
            self.connection.send(message)

    def receive(self) -> tuple[str, Any]:
        """Return ("result", (ticket, value)), ("note", value), ("log", (level, text)) or ("ready", None)."""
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
        if kind == "log":
            logging.getLogger("gpuwm").log(*value)
        else:
            self._ready = True
        return kind, value

    def call(self, method: str, *arguments: Any) -> Any:
        self.start(0, method, *arguments)
        while (answer := self.receive())[0] != "result":
            pass
        return answer[1][1]

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        for each in (self.connection, self._held, self._log):
            each.close()


def allow_forks() -> None:
    """For a program that is all ours."""
    global _may_fork
    _may_fork = sys.platform == "linux" and signal.getsignal(signal.SIGCHLD) != signal.SIG_IGN


def _is_safe_to_fork() -> bool:
    try:
        return "cupy" not in sys.modules and len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _serve_as_fork(descriptor: int, lifeline: int, log: int) -> NoReturn:
    """The parent's locks and files are let go, as if this were a new program."""
    try:
        descriptor, lifeline, log = (fcntl.fcntl(each, fcntl.F_DUPFD, 4) for each in (descriptor, lifeline, log))
        for target, source in enumerate((lifeline, log, log, descriptor)):
            os.dup2(source, target)
        os.closerange(4, max(map(int, os.listdir("/proc/self/fd"))) + 1)
        os.environ.update(_ONE_THREAD)
        serve(3)
    finally:
        os._exit(0)


def serve(descriptor: int) -> None:
    for each in (signal.SIGINT, signal.SIGTERM):  # sent to the whole group, they are for the parent to act on
        signal.signal(each, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    warnings.simplefilter("ignore")
    keep_freed_memory()
    connection = Connection(descriptor)
    sending = threading.Lock()
    calls = ThreadPoolExecutor(_MOST_CALLS)

    def send(kind: str, value: Any) -> None:
        with sending:
            connection.send((kind, value))

    class ToParent(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            send("log", (record.levelno, record.getMessage()))

    logging.getLogger("gpuwm").handlers = [ToParent()]

    def answer(ticket: int, method: str, *arguments: Any) -> None:
        with _errors_sent(send):
            send("result", (ticket, getattr(served, method)(*arguments)))

    with _errors_sent(send):
        factory, *arguments = connection.recv()
        served = factory(*arguments, lambda note: send("note", note))
        send("ready", None)
        while True:
            calls.submit(answer, *connection.recv())


@contextmanager
def _errors_sent(send: Callable[[str, Any], None]) -> Iterator[None]:
    try:
        yield
    except GpuwmError as error:
        send("error", str(error))
    except (MemoryError, OSError) as error:
        send("error", f"a worker failed: {describe(error)}")
    except BaseException as error:
        send("error", str(own_fault(error)))


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def keep_freed_memory() -> None:
    """By default glibc returns each plane to the kernel, and the next one pays for fresh pages, and small ones."""
    with suppress(AttributeError):
        libc = ctypes.CDLL(None)
        trim_threshold = -1
        mmap_threshold = -3
        most_arenas = -8
        libc.mallopt(most_arenas, 1)  # a thread's own arena would keep none of it
        libc.mallopt(mmap_threshold, _HEAP_PIECE + (1 << 20))
        libc.mallopt(trim_threshold, 3 * _HEAP_PIECE)
        libc.malloc.restype = ctypes.c_void_p
        for piece in [libc.malloc(_HEAP_PIECE) or 0 for _ in range(2)]:
            libc.madvise(
                ctypes.c_void_p(piece - piece % mmap.PAGESIZE), ctypes.c_size_t(_HEAP_PIECE), mmap.MADV_HUGEPAGE
            )
            libc.free(ctypes.c_void_p(piece))
