"""Handing pieces to worker processes: in batches, and to each recipient in turn."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections import deque
from functools import partial
from typing import Any

from gpuwm.errors import GpuwmError
from gpuwm.execution.machine import Machine
from gpuwm.execution.process import Crashed, Process
from gpuwm.execution.worker import Allocation
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.serve.catalog import ServedFile
from gpuwm.serve.worker import Failure, Piece, ServeWorker

_BATCH_BYTES = {False: 3 << 20, True: 24 << 20}  # on a CPU and on a GPU
_MOST_PIECES = 256
_CALLS, _CALLS_WITH_LATENCY = 2, 8  # at once in a worker: while one marks, the others read
_SLOW_SECONDS, _FROZEN_SECONDS = 30, 120  # without a word from a busy worker; a picture of 200 MP takes 3


class _Helper:
    """One worker process. One that fails or freezes fails its calls, and the next call starts another."""

    def __init__(self, job: EmbedJob, allocation: Allocation) -> None:
        self._recipe = ServeWorker, job, allocation
        self._tickets = itertools.count()
        self._heard = 0.0
        self.calls: dict[int, asyncio.Future[Any]] = {}
        self._process: Process | None = self._launch()

    @property
    def silent_seconds(self) -> float:
        return time.monotonic() - self._heard if self.calls else 0

    def call(self, method: str, *arguments: Any) -> asyncio.Future[Any]:
        self._process = self._process or self._launch()
        if not self.calls:
            self._heard = time.monotonic()
        ticket = next(self._tickets)
        self.calls[ticket] = asyncio.get_running_loop().create_future()
        self._process.start(ticket, method, *arguments)
        return self.calls[ticket]

    def stop(self, why: str) -> None:
        if self._process:
            asyncio.get_running_loop().remove_reader(self._process.connection.fileno())
            self._process.stop()
        self._process = None
        while self.calls:
            self.calls.popitem()[1].set_result(Failure(why))

    def _launch(self) -> Process:
        process = Process()
        process.become(*self._recipe)
        asyncio.get_running_loop().add_reader(process.connection.fileno(), self._hear, process)
        return process

    def _hear(self, process: Process) -> None:
        self._heard = time.monotonic()
        try:
            kind, value = process.receive()
        except Crashed as ending:
            self.stop(f"a worker crashed, or ran out of memory ({ending})")
        except GpuwmError as error:
            self.stop(str(error))
        else:
            if kind == "result":
                self.calls.pop(value[0]).set_result(value[1])


class MarkingPool:
    def __init__(self, job: EmbedJob, machine: Machine) -> None:
        self._loop = asyncio.get_running_loop()
        allocations = machine.allocations(machine.cores)
        self._helpers = [_Helper(job, each) for each in allocations]
        self._most_calls = max(_CALLS_WITH_LATENCY if job.source.requests > 1 else _CALLS, allocations[0].streams)
        self._batch_bytes = _BATCH_BYTES[machine.gpus > 0]
        self._is_due = False
        self._waiting: dict[str, deque[tuple[Piece, asyncio.Future[bytes | Failure]]]] = {}  # by label
        self.batches = self.pieces = 0

    def piece(self, piece: Piece) -> asyncio.Future[bytes | Failure]:
        """Cancel it, and it is not made."""
        self._waiting.setdefault(piece.label, deque()).append((piece, future := self._loop.create_future()))
        if not self._is_due:
            self._is_due = True
            self._loop.call_soon(self._dispatch)  # other requests of this turn of the loop join it
        return future

    async def whole(self, label: str, file: ServedFile, path: str) -> Failure | None:
        try:
            return await asyncio.shield(self._least_busy().call("whole", label, file, path))
        finally:
            self._dispatch()

    def stop(self) -> None:
        for helper in self._helpers:
            helper.stop("the server has stopped")

    @property
    def is_well(self) -> bool:
        return all(helper.silent_seconds < _SLOW_SECONDS for helper in self._helpers)

    def replace_frozen(self) -> None:
        for helper in self._helpers:
            if helper.silent_seconds > _FROZEN_SECONDS:
                helper.stop(f"a worker said nothing for {_FROZEN_SECONDS} s, and was replaced")

    def _least_busy(self) -> _Helper:
        return min(self._helpers, key=lambda helper: (helper.silent_seconds > _SLOW_SECONDS, len(helper.calls)))

    def _dispatch(self) -> None:
        self._is_due = False
        while self._waiting and len((helper := self._least_busy()).calls) < self._most_calls:
            idle = sum(not each.calls for each in self._helpers)
            if batch := self._next_batch(-(-sum(map(len, self._waiting.values())) // max(idle, 1))):
                self.batches = self.batches + 1
                self.pieces = self.pieces + len(batch)
                call = helper.call("pieces", [piece for piece, _ in batch])
                call.add_done_callback(partial(self._hand_out, [future for _, future in batch]))

    def _next_batch(self, most: int) -> list[tuple[Piece, asyncio.Future[bytes | Failure]]]:
        batch = list[tuple[Piece, asyncio.Future[bytes | Failure]]]()
        size = 0
        while self._waiting and size < self._batch_bytes and len(batch) < min(most, _MOST_PIECES):
            queue = self._waiting.pop(label := next(iter(self._waiting)))
            piece, future = queue.popleft()
            if queue:
                self._waiting[label] = queue  # at the end of the line
            if not future.cancelled():
                batch.append((piece, future))
                size += piece.end - piece.start
        return batch

    def _hand_out(self, futures: list[asyncio.Future[bytes | Failure]], call: asyncio.Future[Any]) -> None:
        results = [call.result()] * len(futures) if isinstance(call.result(), Failure) else call.result()
        for future, result in zip(futures, results, strict=True):
            if not future.cancelled():
                future.set_result(result)
        self._dispatch()
