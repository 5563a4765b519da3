"""Web archives, which are only read. A member's name is when it was seen, and then its URL."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

from warcio.archiveiterator import WARCIterator
from warcio.exceptions import ArchiveLoadFailed
from warcio.statusandheaders import StatusAndHeadersParserException

from gpuwm.datasets.blobs import CHUNK, Spool
from gpuwm.datasets.containers.base import Container, Member, NotOpened, Writer, damage_explained


class Warc(Container):
    def members(self) -> Iterator[Member]:
        errors = ArchiveLoadFailed, StatusAndHeadersParserException, EOFError, ValueError, AttributeError
        with self.blob.open() as file, damage_explained("web archive", *errors):
            for record in WARCIterator(file):
                status = record.http_headers.get_statuscode() if record.http_headers else "200"
                if record.rec_type in ("response", "resource") and status == "200":
                    content = record.content_stream()
                    body = Spool()
                    while chunk := content.read(CHUNK):
                        self.allowance.spend(body.file.write(chunk))
                    url = (record.rec_headers["WARC-Target-URI"] or "").strip("<>")
                    yield Member(f"{record.rec_headers['WARC-Date']}/{url}", body)

    def writer(self, target: IO[bytes]) -> Writer[Any]:
        raise NotOpened("it is a web archive, which is not written back")
