"""Two devices, and their streams and events."""

import os
import time
from types import SimpleNamespace

from cupy import state
from cupy.array import Device, forwarded

__all__ = ["Device"]
MEMORY = 2 << 30
_COMPUTE_MODE = int(os.environ.get("STANDIN_COMPUTE_MODE", 0))


class Stream:
    def __init__(self, **keywords):
        state.record("cupy.cuda.Stream", (), keywords)
        self._device = state.device()

    def __enter__(self):
        assert self._device == state.device(), "a stream was used from another device"

    def __exit__(self, *_):
        pass

    def synchronize(self):
        state.record("cupy.cuda.Stream.synchronize", [self])
        state.counts["waits"] += 1


class Event:
    def __init__(self, **keywords):
        state.record("cupy.cuda.Event", (), keywords)
        self._blocks = keywords.get("block")

    def record(self):
        state.record("cupy.cuda.Event.record", [self])
        self.time = time.perf_counter()

    def synchronize(self):
        state.record("cupy.cuda.Event.synchronize", [self])
        state.counts["blocking waits"] += bool(self._blocks)
        state.counts["waits"] += 1


def _call(name, function):
    return forwarded(f"cupy.cuda.{name}", function, launches=False)


get_current_stream = _call("get_current_stream", Stream)
get_elapsed_time = _call("get_elapsed_time", lambda start, end: 1000 * (end.time - start.time))
alloc_pinned_memory = _call("alloc_pinned_memory", lambda size: bytearray(b"\xa5") * size)
nvrtc = SimpleNamespace(getVersion=_call("nvrtc.getVersion", lambda: (13, 0)))
runtime = SimpleNamespace(
    getDeviceCount=_call("runtime.getDeviceCount", lambda: len(state.visible)),
    getDeviceProperties=_call("runtime.getDeviceProperties", lambda number: {"name": b"CPU emulator"}),
    deviceGetAttribute=_call("runtime.deviceGetAttribute", lambda attribute, number: {20: _COMPUTE_MODE}[attribute]),
    driverGetVersion=_call("runtime.driverGetVersion", lambda: int(os.environ.get("STANDIN_DRIVER", 13000))),
    memGetInfo=_call("runtime.memGetInfo", lambda: (MEMORY, MEMORY)),
)
