"""Marking a picture for several copies at once, though the copies are written one after another."""

from __future__ import annotations

import itertools
import pickle
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gpuwm.datasets.blobs import Spool
from gpuwm.errors import PictureError
from gpuwm.execution.streams import Item, Subject
from gpuwm.jobs.embed.annotations import Request, Screened

Ask = Callable[[Iterable[Item[Any, Request]]], Iterator[tuple[Any, list[Screened] | PictureError | None]]]


class SharedAnswers:
    """The first copy asks for all. The answers for the others wait in TMPDIR."""

    def __init__(self, ask: Ask, copies: tuple[int, ...]) -> None:
        self._ask, self._copies = ask, copies
        self._waiting, self._starts = Spool(), dict[int, int]()
        self._bounds = struct.Struct(f"{len(copies)}q")

    def answers(
        self, copy: int, items: Iterable[Item[Subject, Request]]
    ) -> Iterator[tuple[Subject, Screened | PictureError | None]]:
        if copy == self._copies[0]:
            return self._asked(items, self._copies)
        return self._recalled(items, copy)

    def _asked(
        self, items: Iterable[Item[Subject, Request]], copies: tuple[int, ...]
    ) -> Iterator[tuple[Subject, Screened | PictureError | None]]:
        tagged = (Item(item, item.request and item.request._replace(copies=copies), item.size) for item in items)
        for item, answers in self._ask(tagged):
            if isinstance(answers, list) and len(answers) > 1:
                self._keep(item.request, answers[1:])
            yield item.subject, answers[0] if isinstance(answers, list) else answers

    def _keep(self, request: Request, answers: list[Screened]) -> None:
        """A picture's record has the bounds of its pickles, and then those."""
        start = self._starts[hash(request)] = self._waiting.size
        pickles = [pickle.dumps(answer) for answer in answers]
        bounds = itertools.accumulate(map(len, pickles), initial=start + self._bounds.size)
        self._waiting.file.write(b"".join([self._bounds.pack(*bounds), *pickles]))

    def _recalled(
        self, items: Iterable[Item[Subject, Request]], copy: int
    ) -> Iterator[tuple[Subject, Screened | PictureError | None]]:
        position = self._copies.index(copy) - 1
        for item in items:
            if item.request is None:
                yield item.subject, None
            elif (start := self._starts.get(hash(item.request))) is None:  # it crashed, or has changed since
                yield from self._asked([item], (copy,))
            else:
                bounds = self._bounds.unpack(self._waiting.read_at(start, self._bounds.size))
                first, end = bounds[position : position + 2]
                yield item.subject, pickle.loads(self._waiting.read_at(first, end - first))
