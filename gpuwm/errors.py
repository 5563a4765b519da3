"""The errors that gpuwm raises on purpose. Their text is written for the person at the terminal."""

from __future__ import annotations

import importlib
import re
from types import ModuleType

from gpuwm import causes


class GpuwmError(Exception):
    """The job cannot be done as asked."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


class PictureError(GpuwmError):
    """One picture cannot be opened or marked. The others are not affected."""

    def __init__(self, reason: str, temporary: bool = False, cause: str = causes.UNMARKABLE) -> None:
        super().__init__(reason)
        self.temporary = temporary  # the fault is not in the file, so a later run should try again
        self.cause = cause  # one word for programs, as in the manifest
        self.index: int | None = None  # of the picture in a call of `Watermarker`
        self.name: str | None = None


class GpuwmWarning(UserWarning):
    """The job goes on, but may not be what was meant."""


def install_hint(extra: str) -> str:
    return f"in the gpuwm checkout, run: pip install '.[{extra}]'"


def require(module: str, extra: str, purpose: str, for_one_picture: bool = False) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as cause:
        text = f"{purpose} needs the '{extra}' extra; {install_hint(extra)}"
        raise (PictureError(text, temporary=True) if for_one_picture else GpuwmError(text)) from cause


def describe(error: BaseException) -> str:
    """Return the cause of an error without Python's decoration."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error) or type(error).__name__


def own_fault(error: BaseException) -> GpuwmError:
    cause = f"{type(error).__name__}: {describe(error)}"
    return GpuwmError(f"gpuwm itself failed, and no file is to blame ({cause}); please report that")


def without_secrets(text: str) -> str:
    """Take the password and the signature out of each URL in a text."""
    if "://" not in text:
        return text
    text = re.sub(r"(?<=://)[^/\s:@]*:[^/\s]*@", "", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*[^\s'\":,;)]", r"\1", text)


def printable(text: str) -> str:
    """Escape all that could steer a terminal or pose as another line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
