"""The grants that are in force while the server runs, and the record of what was downloaded."""

from __future__ import annotations

import asyncio
import datetime
import json
import os
import secrets
import threading
import time
from contextlib import suppress

from gpuwm.datasets.records.grants import SERVED, Grant, Grants
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError
from gpuwm.keys import Key
from gpuwm.serve.s3 import Refusal

_LONGEST_BLIND = 60  # seconds without word from the records, after which a revocation may have been missed
_REMOTE_LOG_SECONDS = 10  # an object store cannot append, so each write is a file
LOG_VERSION = 1


class Access:
    def __init__(self, records: Store, key: Key) -> None:
        self._grants, self._key, self._refreshed = Grants(records), key, time.monotonic()
        self._known: dict[str, tuple[str, Grant | None]] = {}  # by access key, each after its stamp

    def refresh(self) -> None:
        """It runs on a thread."""
        stamps, known = self._grants.stamps(), self._known
        self._known = {
            name: known[name] if known.get(name, ("",))[0] == stamp else (stamp, self._read(name))
            for name, stamp in stamps.items()
        }
        self._refreshed = time.monotonic()

    @property
    def is_current(self) -> bool:
        return time.monotonic() - self._refreshed < _LONGEST_BLIND

    async def label_of(self, access_key: str) -> str:
        """Raise a Refusal unless its grant is in force."""
        if access_key not in self._known:  # it may be a moment old
            self._known[access_key] = "", await asyncio.to_thread(self._read, access_key)
        if not self.is_current:
            raise Refusal(503, "ServiceUnavailable", "The server cannot reach its records.")
        if (grant := self._known.get(access_key, ("", None))[1]) is None or not grant.is_in_force:
            raise Refusal(403, "AccessDenied", "The grant has expired, or was revoked.")
        return grant.label

    def _read(self, access_key: str) -> Grant | None:
        with suppress(GpuwmError):
            if (grant := self._grants.get(access_key)) and grant.is_under(self._key):
                return grant
        return None


class DownloadLog:
    """Each server process writes files of its own, so replicas need no lock."""

    def __init__(self, records: Store) -> None:
        self._records, self._name, self._lines, self._written = records, secrets.token_hex(6), list[str](), 0.0
        self._lock = threading.Lock()

    def add(self, **fields: object) -> None:
        now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="milliseconds")
        self._lines.append(json.dumps({"version": LOG_VERSION, "time": now, **fields}) + "\n")

    def flush(self, is_last: bool = False) -> None:
        """It runs on a thread. Lines that could not be written wait for the next time."""
        with self._lock:
            self._flush(is_last)

    def _flush(self, is_last: bool) -> None:
        count, is_local = len(self._lines), isinstance(self._records, LocalStore)
        if not count or not (is_local or is_last or time.time() - self._written > _REMOTE_LOG_SECONDS):
            return
        self._written, text = time.time(), "".join(self._lines[:count]).encode()
        name = f"{STATE}/{SERVED}/downloads/{time.strftime('%Y-%m-%d', time.gmtime())}/{self._name}"
        if is_local:
            self._records.make_folder(os.path.dirname(name))
            try:
                with open(self._records.locate(f"{name}.jsonl"), "ab") as file:
                    file.write(text)
            except OSError as error:
                raise self._records.cannot_write(f"{name}.jsonl", error) from error
        else:
            self._records.write(f"{name}-{time.time_ns()}.jsonl", text)
        del self._lines[:count]
