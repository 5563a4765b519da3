"""Recipients' labels: reading a list of them, and using them as names of folders."""

from __future__ import annotations

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable

from gpuwm.errors import GpuwmError, GpuwmWarning, describe
from gpuwm.keys import encoding_of

_LARGEST_LIST, _LONGEST_NAME = 16 << 20, 255  # bytes
_UNSEEN = "\ufeff\u200b\u200e\u200f\u2060\x1a\0"
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def read_labels(path: str | os.PathLike[str]) -> list[str]:
    """One on each line, in UTF-8, UTF-16 or UTF-32. Blank lines, comments and space around a label do not count."""
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_LIST + 1)
    except OSError as error:
        raise GpuwmError(f"{path}: {describe(error)}") from error
    if len(content) > _LARGEST_LIST:
        raise GpuwmError(f"{path}: a list of labels may take {_LARGEST_LIST >> 20} MiB at most")
    try:
        text = content.decode(encoding_of(content))
    except UnicodeError:
        raise GpuwmError(f"{path}: it is not Unicode text; save it as UTF-8") from None
    labels = []
    for number, line in enumerate(text.splitlines(), 1):
        label = unicodedata.normalize("NFC", re.sub(f"^[\\s{_UNSEEN}]+|[\\s{_UNSEEN}]+$", "", line))
        if _CONTROL.search(label) or "gpuwm-key" in label.lower():
            raise GpuwmError(f"{path}: line {number} is no label; put one on each line, and nothing else")
        if label and not label.startswith("#"):
            labels.append(label)
    if not labels:
        raise GpuwmError(f"{path}: it lists no labels")
    return labels


def warn_if_in_source(path: str | os.PathLike[str], source: str | os.PathLike[str]) -> None:
    if os.path.realpath(path).startswith(f"{os.path.realpath(source)}/"):
        text = f"{path}: it lies in the source, so each recipient gets the list of all; move it, or --exclude it"
        warnings.warn(text, GpuwmWarning, stacklevel=3)


def spellings_of(label: str) -> list[str]:
    """Labels are marked in NFC, but earlier releases marked them as they were typed."""
    return list(dict.fromkeys([unicodedata.normalize("NFC", label), label, unicodedata.normalize("NFD", label)]))


def as_labels(given: object) -> list[str]:
    """One or several, each by its text."""
    return list(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else [str(given)]


def check_folder_names(labels: Iterable[str]) -> None:
    """Each must name one folder, and one of its own even where letter case and Unicode forms are not told apart."""
    seen: dict[str, str] = {}
    for label in labels:
        is_plain = label.strip() and not label.startswith(".") and not re.search(r"[/\\]", label)
        if not is_plain or _CONTROL.search(label) or len(label.encode(errors="replace")) > _LONGEST_NAME:
            raise GpuwmError(
                f"the label {label!r} cannot name a folder: it must not be empty, start with a dot, "
                f"hold a slash or a control character, or take over {_LONGEST_NAME} bytes"
            )
        try:
            os.fsencode(label)
        except UnicodeError:
            raise GpuwmError(f"the label {label!r} cannot name a folder in this locale; set LANG=C.UTF-8") from None
        folded = unicodedata.normalize("NFD", unicodedata.normalize("NFD", label).casefold())
        if seen.setdefault(folded, label) != label:
            raise GpuwmError(f"the labels {seen[folded]!r} and {label!r} would share a folder on a Mac")
