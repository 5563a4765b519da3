"""Keys, their files, and the streams and tags derived from them."""

from __future__ import annotations

import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from gpuwm.errors import GpuwmError, describe

FORMAT_VERSION = 1
SECRET_BYTES = 32
LARGEST_KEY_FILE = 4096
_PREFIX = "gpuwm-key-"


@dataclass(frozen=True)
class Key:
    """The secret that writes and reads marks. It never shows in a repr."""

    secret: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.secret, bytes) or len(self.secret) != SECRET_BYTES:
            raise GpuwmError(f"a key is {SECRET_BYTES} bytes; use Key.generate() or Key.load(path)")

    @classmethod
    def generate(cls) -> Key:
        return cls(secrets.token_bytes(SECRET_BYTES))

    @classmethod
    def public(cls) -> Key:
        """Return the key that everyone has: anyone can read, and forge, its marks."""
        return cls(hashlib.sha256(b"gpuwm public key").digest())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Key:
        if holds_key(os.fsencode(path)):
            raise GpuwmError("a key was given in place of its file's name; put it in GPUWM_KEY, or use Key.from_text")
        try:
            with open(path, "rb") as file:
                content = file.read(LARGEST_KEY_FILE + 1)
        except OSError as error:
            raise GpuwmError(f"{path}: cannot read the key file: {describe(error)}") from error
        try:
            return cls(_parse(content))
        except ValueError as error:
            raise GpuwmError(f"{path}: {error}") from None

    @classmethod
    def from_text(cls, text: str | bytes) -> Key:
        """Take what a key file holds, as a secrets manager hands it over."""
        try:
            return cls(_parse(text.encode(errors="replace") if isinstance(text, str) else text))
        except ValueError as error:
            raise GpuwmError(f"the key's text: {error}") from None

    @classmethod
    def from_environment(cls, name: str = "GPUWM_KEY") -> Key:
        """Take that text from a variable."""
        if not (text := os.environ.get(name)):
            raise GpuwmError(f"{name} is not set; it should hold the line of a key file")
        try:
            return cls(_parse(os.fsencode(text)))
        except ValueError as error:
            raise GpuwmError(f"{name}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a key file that only its owner can read. An existing file is never replaced."""
        line = f"{_PREFIX}{FORMAT_VERSION}:{self.secret.hex()}:{_checksum(self.secret)}\n"
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except OSError as error:
            cause = "it exists, and is never overwritten" if os.path.lexists(path) else describe(error)
            raise GpuwmError(f"{path}: cannot write the key file: {cause}") from error
        try:
            with os.fdopen(descriptor, "w") as file:
                file.write(line)
                file.flush()
                os.fsync(descriptor)
        except OSError as error:
            os.unlink(path)
            raise GpuwmError(f"{path}: cannot write the key file: {describe(error)}") from error

    @property
    def fingerprint(self) -> str:
        """A public name for the key, from which nothing else can be derived."""
        return stream(self, "fingerprint", 8).hex()


def stream(key: Key, purpose: str, length: int) -> bytes:
    """Return keyed bytes. Each purpose has a stream of its own, and a longer one extends a shorter."""
    return hashlib.shake_256(f"gpuwm/{FORMAT_VERSION}/{purpose}\0".encode() + key.secret).digest(length)


def tag(key: Key, purpose: str, data: bytes) -> int:
    """Return 64 bits that only a holder of the key can compute from `data`."""
    hasher = _hasher(key.secret, purpose).copy()
    hasher.update(data)
    return int.from_bytes(hasher.digest(), "big")


def tags(key: Key, purpose: str, messages: Iterable[bytes]) -> bytes:
    """Return the tag of each, end to end, with its highest byte first."""
    keyed = _hasher(key.secret, purpose)
    digests = []
    for message in messages:
        hasher = keyed.copy()
        hasher.update(message)
        digests.append(hasher.digest())
    return b"".join(digests)


@lru_cache(64)
def _hasher(secret: bytes, purpose: str) -> hashlib.blake2b:
    return hashlib.blake2b(key=stream(Key(secret), purpose, 32), digest_size=8)


def is_key_file(content: bytes) -> bool:
    """Tell whether some bytes are a key file in any form that `Key.load` takes, or a small file with a key in it."""
    if len(content) > LARGEST_KEY_FILE:
        return False
    return holds_key(content.translate(None, b"\0 \t\r\n").lower())


def holds_key(content: bytes) -> bool:
    return _PREFIX.encode() in content and bool(re.search(_PREFIX.encode() + rb"\d+:\w{64}", content))


def _checksum(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()[:8]


def encoding_of(content: bytes) -> str:
    """Tell how an editor saved some text that starts in ASCII: as UTF-8, UTF-16 or UTF-32."""
    return json.detect_encoding(content)


def _parse(content: bytes) -> bytes:
    lines = (
        line
        for line in content.decode(encoding_of(content), "replace").lower().splitlines()
        if not line.lstrip().startswith("#")
    )
    text = re.sub("[\\s\0\x1a\u200b\ufeff]", "", "".join(lines))
    start = re.match(_PREFIX + r"(\d{1,4}):", text)
    if len(content) > LARGEST_KEY_FILE or not start:
        raise ValueError("not a gpuwm key file, or a damaged one; 'gpuwm keygen FILE' makes a new key")
    if int(start[1]) > FORMAT_VERSION:
        raise ValueError(f"key file version {start[1]} is newer than this gpuwm reads; upgrade gpuwm")
    body = re.fullmatch(r"([0-9a-f]{64}):([0-9a-f]{8})", text[start.end() :])
    if not body or _checksum(bytes.fromhex(body[1])) != body[2]:
        raise ValueError("the key file is damaged (its checksum does not match); restore it from a backup")
    return bytes.fromhex(body[1])
