"""Which threads do what in a worker."""

import errno
import hashlib
import io
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from support import KEY

from gpuwm import Watermarker
from gpuwm.api import parts_of
from gpuwm.datasets.blobs import CHUNK, Written
from gpuwm.execution.worker import Allocation
from gpuwm.serve import worker
from gpuwm.serve.layouts import VERBATIM, Slot


def test_the_server_marks_only_on_its_streams(monkeypatch):
    marking = set()
    source = SimpleNamespace(requests=1)
    job = SimpleNamespace(key=KEY, settings=parts_of(Watermarker(KEY))[1], source=source, names_are_fixed=False)
    served = worker.ServeWorker(job, Allocation("numpy", streams=2), print)
    slot = Slot(1, "a.jpg", VERBATIM, 0, 1, "", False)
    monkeypatch.setattr(served, "_load", lambda piece: [(slot, range(1), b"x")])
    monkeypatch.setattr(served, "_joined", lambda parts, marked: b"x")
    monkeypatch.setattr(worker, "mark_files", lambda *_: marking.add(threading.get_ident()) or [None])
    all_there = threading.Barrier(12)

    def request(number):
        all_there.wait()
        return served.pieces([worker.Piece("alice", None, 0, 1)])

    with ThreadPoolExecutor(12) as callers:
        assert list(callers.map(request, range(12))) == [[b"x"]] * 12
    assert 1 <= len(marking) <= 2


class Target(io.BytesIO):
    def __init__(self, room):
        super().__init__()
        self.room, self.threads = room, set()

    def write(self, data):
        self.threads.add(threading.get_ident())
        if self.tell() + len(data) > self.room:
            raise OSError(errno.ENOSPC, "full")
        return super().write(data)


def test_a_large_file_is_written_and_hashed_beside_its_maker():
    pieces, target = [bytes([number]) * 100_000 for number in range(120)], Target(room=99 * CHUNK)
    with closing(Written(target)) as written:
        written.file.writelines(pieces)
    assert target.getvalue() == b"".join(pieces) and written.sha256() == hashlib.sha256(b"".join(pieces)).hexdigest()
    assert len(target.threads) == 2


def test_a_write_that_fails_on_its_thread_fails_the_file():
    with pytest.raises(OSError, match="full"), closing(Written(Target(room=6 * CHUNK))) as written:
        written.file.writelines([bytes(CHUNK // 2)] * 13)
