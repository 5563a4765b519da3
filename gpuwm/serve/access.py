"""The grants that are in force while the server runs."""

from __future__ import annotations

import asyncio
import time

from gpuwm.datasets.records.grants import Grant, Grants
from gpuwm.datasets.stores.store import Store
from gpuwm.errors import GpuwmError
from gpuwm.keys import Key
from gpuwm.serve.s3 import Refusal

_LONGEST_BLIND = 60  # seconds without word from the records, after which a revocation may have been missed


class Access:
    def __init__(self, records: Store, key: Key) -> None:
        self._grants = Grants(records)
        self._key = key
        self._refreshed = time.monotonic()
        self._known: dict[str, tuple[str | None, Grant | None]] = {}  # by access key; no stamp if it could not be read

    def refresh(self, is_logging: bool) -> None:
        """It runs on a thread. Revocations count even while downloads cannot be recorded."""
        known = self._known
        self._known = {
            name: known[name] if name in known and known[name][0] == stamp else self._read(name, stamp)
            for name, stamp in self._grants.stamps().items()
        }
        if is_logging:
            self._refreshed = time.monotonic()

    @property
    def is_current(self) -> bool:
        return time.monotonic() - self._refreshed < _LONGEST_BLIND

    async def grant_of(self, access_key: str) -> Grant:
        """Raise a Refusal unless it is in force."""
        if (known := self._known.get(access_key)) is None:  # it may be a moment old
            known = self._known[access_key] = await asyncio.to_thread(self._read, access_key, "")
        stamp, grant = known
        if not self.is_current or stamp is None:
            raise Refusal(503, "ServiceUnavailable", "The server cannot read its records.")
        if grant is None or not grant.is_in_force:
            raise Refusal(403, "AccessDenied", "The grant has expired, or was revoked.")
        return grant

    def _read(self, access_key: str, stamp: str) -> tuple[str | None, Grant | None]:
        try:
            grant = self._grants.get(access_key)
        except GpuwmError:
            return None, None
        return stamp, grant if grant and grant.is_under(self._key) else None
