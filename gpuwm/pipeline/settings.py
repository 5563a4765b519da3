"""What a job writes into its pictures."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from gpuwm.errors import GpuwmError
from gpuwm.keys import Key, tag
from gpuwm.marks.identity.tile import derive_id
from gpuwm.marks.message.payload import Payload
from gpuwm.marks.message.scheme import Scheme

FORMATS = ("keep", "png", "jpeg", "webp")
LEAST_STRENGTH, MOST_STRENGTH = 0.25, 4.0
AUTO = "auto"


@dataclass(frozen=True)
class Settings:
    id: str | None  # 16 hex digits, AUTO for one ID a picture, or None for no ID mark
    label: str
    payload: Payload | None
    scheme: Scheme
    strength: float
    format: str
    quality: int | None
    fingerprint: bool = True  # beside each ID
    small: bool = False  # a picture that cannot hold an ID gets the fingerprint alone

    def __post_init__(self) -> None:
        if not LEAST_STRENGTH <= self.strength <= MOST_STRENGTH:
            raise GpuwmError(f"strength must be from {LEAST_STRENGTH} to {MOST_STRENGTH:g}, not {self.strength}")
        if self.format not in FORMATS:
            raise GpuwmError(f"unknown format {self.format!r}; choose from {', '.join(FORMATS)}")
        if self.quality is not None and not (isinstance(self.quality, int) and 1 <= self.quality <= 100):
            raise GpuwmError(f"quality must be a whole number from 1 to 100, not {self.quality}")
        if self.small and (self.payload or not self.fingerprint):
            raise GpuwmError(
                "small pictures get a fingerprint alone, so --small rules out a message and --no-fingerprint"
            )
        if self.quality is not None and self.format == "png":
            raise GpuwmError("PNG is lossless, so it takes no quality")

    @property
    def converts(self) -> bool:
        return self.format != "keep" or self.quality is not None

    @property
    def has_fixed_id(self) -> bool:
        """One `--id` may serve several recipients, so there the label must enter the fingerprint by itself."""
        return self.id not in (None, AUTO)

    def binding(self, key: Key, label: str) -> str | None:
        return binding_of(key, int(self.id or "", 16), label, self.fingerprint) if self.has_fixed_id else None

    def id_for(self, key: Key, name: str) -> int | None:
        if self.id is None:
            return None
        return derive_id(key, self.label, name) if self.id == AUTO else int(self.id, 16)

    def describe(self, key: Key) -> dict[str, object]:
        """Return all that decides the output, in a form that gives away neither key nor message."""
        payload = self.payload
        content = payload and payload.kind.encode() + payload.length.to_bytes(3, "big") + payload.body
        return {
            "key": key.fingerprint,
            "id": self.id,
            "label": self.label,
            "message": f"{tag(key, 'job/message', content):016x}" if content else None,
            "scheme": payload and self.scheme.name,
            "code": payload and ",".join(map(str, self.scheme.parameters)),
            "strength": self.strength,
            "format": self.format,
            "quality": self.quality,
            "fingerprint": self.fingerprint or self.id is None,
            "binding": self.binding(key, self.label),
            "small": self.small or None,
        }


def label_text(label: object) -> str:
    """A number or a UUID stands for its text. José is one recipient, however the é is composed."""
    return unicodedata.normalize("NFC", "" if label is None else str(label))


def binding_of(key: Key, mark_id: int, label: str, has_fingerprint: bool) -> str:
    """Return the tag by which the key vouches that a chosen ID went to this recipient."""
    content = mark_id.to_bytes(8, "big") + bytes([has_fingerprint]) + label.encode(errors="surrogatepass")
    return f"{tag(key, 'manifest/binding', content):016x}"


def parse_id(given: int | str) -> str:
    text = f"{given:x}" if isinstance(given, int) else given.strip().lower().removeprefix("0x")
    if text != AUTO and not re.fullmatch("[0-9a-f]{1,16}", text):
        raise GpuwmError(f"an ID is 'auto' or up to 16 hex digits, not {given!r}")
    return text if text == AUTO else text.zfill(16)
