"""Who may download from `gpuwm serve`. Secrets are worked out from the key, so the records hold none."""

from __future__ import annotations

import base64
import hmac
import json
import re
import secrets
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuwm.datasets.records.files import read_record, write_record
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.keys import Key, stream

SERVED = "serve"  # the folder, within STATE, of all that the server records
_ACCESS_KEY = re.compile("GW[A-Z2-7]{18}")


class Grant(NamedTuple):
    access_key: str
    label: str
    created: int  # seconds since 1970
    expires: int | None
    revoked: int | None
    tag: str  # by which the key vouches for the rest
    only: Sequence[str] = ()  # patterns of the files that it opens, if not all; from version 2

    @property
    def is_in_force(self) -> bool:
        return self.revoked is None and (self.expires is None or time.time() < self.expires)

    def is_under(self, key: Key) -> bool:
        return hmac.compare_digest(self.tag.encode(), _tag(key, self).encode())


class Grants:
    def __init__(self, store: Store, state: str = STATE) -> None:
        self._store = store
        self._folder = f"{state}/{SERVED}/grants".lstrip("/")

    def stamps(self) -> dict[str, str]:
        """By access key. One changes when its grant does."""
        names = (
            (entry.name.rpartition("/")[2].removesuffix(".grant"), entry) for entry in self._store.walk(self._folder)
        )
        return {name: f"{entry.size} {entry.stamp}" for name, entry in names if _ACCESS_KEY.fullmatch(name)}

    def __iter__(self) -> Iterator[Grant]:
        """One that cannot be read opens nothing, and must not stand in the way of the others."""
        for access_key in sorted(self.stamps()):
            try:
                yield from filter(None, [self.get(access_key)])
            except GpuwmError as error:
                warnings.warn(str(error), GpuwmWarning, stacklevel=2)

    def get(self, access_key: str) -> Grant | None:
        if not self._store.entry(self._file(access_key)):
            return None
        with read_record(self._store, self._file(access_key), newest=2) as (content, _):
            grant = Grant(**{field: value for field, value in content.items() if field != "version"})
            return grant._replace(access_key=access_key, label=str(grant.label), tag=str(grant.tag))

    def add(self, key: Key, label: str, expires: int | None, only: Sequence[str] = ()) -> Grant:
        start = "GW" + base64.b32encode(secrets.token_bytes(10)).decode()[:10]
        return self._write(
            key, Grant(start + _check_letters(key, start), label, int(time.time()), expires, None, "", only)
        )

    def revoke(self, key: Key, grant: Grant) -> Grant:
        """It stays in the records, since its holder has pictures."""
        return self._write(key, grant._replace(revoked=int(time.time())))

    def _write(self, key: Key, grant: Grant) -> Grant:
        grant = grant._replace(tag=_tag(key, grant))
        write_record(self._store, self._file(grant.access_key), grant._asdict(), version=2)
        return grant

    def _file(self, access_key: str) -> str:
        return f"{self._folder}/{access_key}.grant"


def is_issued(key: Key, access_key: str) -> bool:
    """Made-up access keys cost the server no look at its records."""
    return bool(_ACCESS_KEY.fullmatch(access_key)) and hmac.compare_digest(
        access_key[12:], _check_letters(key, access_key[:12])
    )


def secret_key_of(key: Key, access_key: str) -> str:
    return stream(key, f"grant/secret/{access_key}", 20).hex()


def token_of(key: Key, access_key: str) -> str:
    return f"{access_key}.{stream(key, f'grant/token/{access_key}', 20).hex()}"


def _check_letters(key: Key, start: str) -> str:
    return base64.b32encode(stream(key, f"grant/access/{start}", 5)).decode()


def _tag(key: Key, grant: Grant) -> str:
    fields = [grant.access_key, grant.label, grant.created, grant.expires, grant.revoked, *grant.only]
    return stream(key, f"grant/tag/{json.dumps(fields)}", 16).hex()
