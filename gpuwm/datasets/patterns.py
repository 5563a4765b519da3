"""`--only`, `--mark`, `--skip` and `--exclude`: patterns as in .gitignore, matched against the manifest's `source`."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from gpuwm.causes import EXCLUDE, SKIP
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff

ONLY = "only"
MARK = "mark"
AXES = "axes"
RANGE = "range"
Globs = str | Sequence[str]
_AXES = re.compile(r"[nhwc]+|(n|[hwc]|([nhwc]\d+)+)(,(n|[hwc]|([nhwc]\d+)+))+")


class ArrayFormat(NamedTuple):
    """What the user has said of an array of pictures."""

    axes: str | None = None  # such as "hwcn", or "n,c3h32w32" where one axis holds several
    range: tuple[float, float] | None = None  # the values of black and of white


class Patterns:
    def __init__(
        self,
        only: Globs = (),
        skip: Globs = (),
        exclude: Globs = (),
        mark: Globs = (),
        axes: Globs = (),
        value_range: Globs = (),
    ) -> None:
        self._arguments = only, skip, exclude, mark, axes, value_range
        given = {EXCLUDE: exclude, SKIP: skip, MARK: mark, ONLY: only}  # the first that matches holds
        self._given = {flag: _listed(each) for flag, each in given.items() if each}
        self._specs = {flag: _compiled(flag, globs) for flag, globs in self._given.items()}
        self.as_typed = {f"--{flag} {pattern}" for flag, globs in self._given.items() for pattern in globs}
        self._stated = {flag: _listed(each) for flag, each in {AXES: axes, RANGE: value_range}.items() if each}
        self._formats = [_array_format(flag, text) for flag, texts in self._stated.items() for text in texts]

    def __reduce__(self) -> tuple[type, tuple[Globs, ...]]:
        return Patterns, self._arguments

    def __bool__(self) -> bool:
        return bool(self._given)

    def has(self, flag: str) -> bool:
        return flag in self._given

    def rule(self, source: str) -> str | None:
        """Return the flag that decides about a file. What `--only` does not name is skipped."""
        if not self._specs:
            return None
        source = _plain(source)
        flags = [flag for flag, spec in self._specs.items() if spec.match_file(source)]
        return flags[0] if flags else SKIP if ONLY in self._specs else None

    def marks_itself(self, source: str) -> bool:
        """Tell whether `--mark` or `--only` names this, and not merely what holds it."""
        source = _plain(source)
        outer = source.rpartition("/")[0]
        patterns = (pattern for flag in (MARK, ONLY) if flag in self._specs for pattern in self._specs[flag].patterns)
        return any(
            each.include and each.match_file(source) and not (outer and each.match_file(outer)) for each in patterns
        )

    def array_format(self, source: str) -> ArrayFormat:
        """The last that matches holds."""
        return ArrayFormat(**{flag: value for flag, spec, value in self._formats if spec.match_file(_plain(source))})

    def skips(self, source: str) -> bool:
        """Tell whether `--skip` itself names a file."""
        return SKIP in self._specs and self._specs[SKIP].match_file(_plain(source))

    def matching(self, source: str, known: set[str]) -> set[str]:
        """Return the patterns that match a source, but for those that are known to match something."""
        return {
            shown
            for flag, spec in self._specs.items()
            for text, pattern in zip(self._given[flag], spec.patterns, strict=True)
            if (shown := f"--{flag} {text}") not in known and pattern.match_file(_plain(source))
        }

    def stamp(self, name: str, is_container: bool) -> str:
        """Return what changes when the rule for a file does."""
        if self._given and (is_container or (self._stated and not sniff.has_picture_name(name))):
            return hashlib.sha256(json.dumps(self._given | self._stated).encode()).hexdigest()[:16]
        return self.rule(name) or ""


def _listed(given: Globs) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _array_format(flag: str, text: str) -> tuple[str, Any, Any]:
    """Take VALUE, or GLOB=VALUE."""
    glob, _, stated = text.rpartition("=")
    spec = _compiled(flag, [glob or "*"])
    if flag == AXES:
        axes = stated.lower()
        if not _AXES.fullmatch(axes) or (axes.count("h"), axes.count("w")) != (1, 1) or axes.count("c") > 1:
            raise GpuwmError(f"--axes {text}: give a letter for each axis, as in hwcn, or for flat rows n,c3h32w32")
        return flag, spec, axes
    with suppress(ValueError):
        black, white = map(float, stated.split(":"))
        if -math.inf < black < white < math.inf:
            return flag, spec, (black, white)
    raise GpuwmError(f"--range {text}: give the values of black and white, as in -1:1")


def _plain(source: str) -> str:
    """`tar cf a.tar .` names its members ./0.jpg."""
    return source.replace("/./", "/")


def _compiled(flag: str, globs: list[str]) -> Any:
    from pathspec import GitIgnoreSpec

    for pattern in globs:
        if not pattern.strip() or pattern.startswith("#"):
            raise GpuwmError(f"--{flag} {pattern!r}: that is no pattern; write \\# for a name that starts with #")
    try:
        return GitIgnoreSpec.from_lines([re.sub(r"^(!?)\./", r"\1/", _plain(pattern)) for pattern in globs])
    except (ValueError, re.error) as error:
        raise GpuwmError(f"--{flag}: {error}") from None
