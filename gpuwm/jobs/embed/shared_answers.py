"""Marking a picture for several copies at once, though the copies are written one after another."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gpuwm.datasets.blobs import Spool
from gpuwm.errors import PictureError
from gpuwm.execution.streams import Item, Subject
from gpuwm.jobs.embed.annotations import Request, Screened

Ask = Callable[[Iterable[Item[Any, Request]]], Iterator[tuple[Any, list[Screened] | PictureError | None]]]
_LENGTH_BYTES = 8


class SharedAnswers:
    """The first copy asks for all. The answers for the others wait in TMPDIR."""

    def __init__(self, ask: Ask, copies: tuple[int, ...]) -> None:
        self._ask, self._copies = ask, copies
        self._waiting, self._starts = Spool(), dict[int, int]()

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
        self._starts[hash(request)] = self._waiting.size
        pickles = [pickle.dumps(answer) for answer in answers]
        self._waiting.file.write(b"".join(len(each).to_bytes(_LENGTH_BYTES, "little") for each in pickles))
        for each in pickles:
            self._waiting.file.write(each)

    def _recalled(
        self, items: Iterable[Item[Subject, Request]], copy: int
    ) -> Iterator[tuple[Subject, Screened | PictureError | None]]:
        position = self._copies.index(copy) - 1
        with self._waiting.open() as file:
            for item in items:
                if item.request is None:
                    yield item.subject, None
                elif (start := self._starts.get(hash(item.request))) is None:  # it crashed, or has changed since
                    yield from self._asked([item], (copy,))
                else:
                    file.seek(start)
                    lengths = [int.from_bytes(file.read(_LENGTH_BYTES), "little") for _ in self._copies[1:]]
                    file.seek(sum(lengths[:position]), io.SEEK_CUR)
                    yield item.subject, pickle.loads(file.read(lengths[position]))
