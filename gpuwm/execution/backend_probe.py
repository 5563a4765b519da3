"""Choosing a job's backend. A GPU is tried in a child, since a context here would keep workers off an exclusive one."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from gpuwm import backends
from gpuwm.backends.libraries import has_nvidia_driver
from gpuwm.errors import GpuwmError
from gpuwm.execution.process import Crashed, Notify, Process
from gpuwm.pipeline.backend_choice import for_files


class JobBackend(NamedTuple):
    name: str
    devices: int
    reason: str = ""  # if there was a choice


@cache
def backend_for_job(wanted: str) -> JobBackend:
    if wanted not in ("auto", "cuda") or not has_nvidia_driver():
        return _Probe().choose(wanted)
    child = Process()
    try:
        child.become(_Probe)
        return child.call("choose", wanted)
    except Crashed as ending:
        raise GpuwmError(f"trying the GPU crashed ({ending}); see 'gpuwm doctor', or use --backend native") from None
    finally:
        child.stop()


class _Probe:
    def __init__(self, notify: Notify | None = None) -> None:
        pass

    def choose(self, wanted: str) -> JobBackend:
        backend, reason = for_files() if wanted == "auto" else (backends.select(wanted), "")
        return JobBackend(backend.name, backend.devices, reason)
