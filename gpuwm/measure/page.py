"""A report as one self-contained HTML file, whose tables also suit a terminal. All given text stays text."""

from __future__ import annotations

import base64
import html
import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

from PIL import Image

from gpuwm import __version__
from gpuwm.datasets.stores.locations import open_store
from gpuwm.errors import printable
from gpuwm.images.picture import saved

REPORT_VERSION = 1
_LONGEST_NUMBER = 32  # characters; a longer cell is a name or a digest, and may wrap
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #212529; background: white }
body { max-width: 1080px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #dee2e6 } p { max-width: 50em }
h1, p { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: 3px 12px; text-align: right; border-bottom: 1px solid #e9ecef }
th { background: #f1f3f5 } td { white-space: nowrap }
.words { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 6em }
svg { display: block; max-width: 100%; margin: 1em 0; font-size: 13px }
.row { display: flex; gap: 10px; margin: 1em 0 } figure { flex: 0 1 350px; margin: 0; min-width: 0 }
img { max-width: 100% } figcaption { font-size: 13px; color: #495057; overflow-wrap: anywhere }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._heading = title, ""
        self._html = [f"<h1>{_escaped(title)}</h1>"]
        self._lines: list[str] = []

    def section(self, heading: str, *paragraphs: str) -> None:
        self._heading = heading
        self._html.append(f"<h2>{_escaped(heading)}</h2>")
        self.say(*paragraphs)

    def say(self, *paragraphs: str) -> None:
        self._html += [f"<p>{_escaped(text)}</p>" for text in paragraphs]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]], on_terminal: bool = True) -> None:
        cells = [[printable("-" if cell is None else str(cell)) for cell in row] for row in (header, *rows)]
        columns = list(zip(*cells, strict=True))
        numeric = [
            all((cell[:1].isdigit() and len(cell) < _LONGEST_NUMBER) or cell == "-" for cell in column[1:])
            for column in columns
        ]
        classes = ["" if each else ' class="words"' for each in numeric]
        self._html.append("<table>")
        for index, row in enumerate(cells):
            tag = "td" if index else "th"
            inner = (f"<{tag}{kind}>{_escaped(cell)}</{tag}>" for cell, kind in zip(row, classes, strict=True))
            self._html.append(f"<tr>{''.join(inner)}</tr>")
        self._html.append("</table>")
        if on_terminal:
            padded = [
                [(str.rjust if right else str.ljust)(cell, max(map(len, column))) for cell in column]
                for column, right in zip(columns, numeric, strict=True)
            ]
            self._lines += [
                printable(self._heading),
                *("  ".join(("", *row)).rstrip() for row in zip(*padded, strict=True)),
                "",
            ]

    def chart(self, svg: str) -> None:
        self._html.append(svg)

    def figures(self, *captioned: tuple[Image.Image, str], lossless: bool = True) -> None:
        """Pictures side by side. One that shows the mark must be lossless, or it would show the encoder."""
        format = "png" if lossless else "jpeg"
        self._html.append('<div class="row">')
        for image, caption in captioned:
            source = f"data:image/{format};base64,{base64.b64encode(saved(image, format, quality=88)).decode()}"
            text = _escaped(caption)
            self._html.append(f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>')
        self._html.append("</div>")

    def for_terminal(self) -> str:
        return "\n".join(self._lines)

    def for_browser(self) -> str:
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
        return (
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{_escaped(self._title)}</title>'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
            f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>\n' + "\n".join(self._html)
        )


class ReportFolder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        """A folder that cannot be written to is refused now, and not after the measuring."""
        self._store = open_store(location)
        self._store.write(".writable", b"")
        self._store.remove(".writable")

    def write(self, kind: str, report: dict[str, Any], page: Page) -> str:
        content = {"version": REPORT_VERSION, "kind": kind, "gpuwm": __version__, **report}
        self._store.write("report.json", json.dumps(content, indent=1, allow_nan=False).encode())
        self._store.write("report.html", page.for_browser().encode())
        return self._store.show("report.html")


def _escaped(text: str) -> str:
    return html.escape(printable(text))
