"""`--only`, `--mark`, `--skip` and `--exclude`: patterns as in .gitignore, matched against the manifest's `source`."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Sequence
from typing import Any

from gpuwm.causes import EXCLUDE, SKIP
from gpuwm.errors import GpuwmError

ONLY, MARK = "only", "mark"
Globs = str | Sequence[str]


class Patterns:
    def __init__(self, only: Globs = (), skip: Globs = (), exclude: Globs = (), mark: Globs = ()) -> None:
        given = {EXCLUDE: exclude, SKIP: skip, MARK: mark, ONLY: only}  # the first that matches holds
        self._given = {flag: [each] if isinstance(each, str) else list(each) for flag, each in given.items() if each}
        self._specs = {flag: _compiled(flag, globs) for flag, globs in self._given.items()}
        self.as_typed = {f"--{flag} {pattern}" for flag, globs in self._given.items() for pattern in globs}

    def __reduce__(self) -> tuple[type, tuple[Globs, ...]]:
        return Patterns, tuple(self._given.get(flag, ()) for flag in (ONLY, SKIP, EXCLUDE, MARK))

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
        if is_container and self._given:
            return hashlib.sha256(json.dumps(self._given).encode()).hexdigest()[:16]
        return self.rule(name) or ""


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
