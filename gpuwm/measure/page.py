"""A report as one self-contained HTML file, with charts as inline SVG. Its tables also print as text."""

from __future__ import annotations

import base64
import html
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from html import escape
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
        self._title = title
        self._heading = ""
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


_COLOURS = ("#2563eb", "#d9480f", "#2b8a3e", "#862e9c", "#868e96", "#0c8599")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 760, 330, 64, 230, 14, 48


def bars(values: Mapping[str, float], unit: str, full: float | None = None, line: float | None = None) -> str:
    """One horizontal bar for each value. With a `line`, those that pass it stand out."""
    start, row = 290, 22
    scale = (_WIDTH - start - 110) / (full or max([*values.values(), line or 0]) or 1)
    parts = []
    height = row * len(values)
    for index, (label, value) in enumerate(values.items()):
        y = index * row
        length = max(value, 0) * scale
        colour = _COLOURS[0 if line is None else 1 if value > line else 4]
        parts.append(_text(start - 8, y + 15, label if len(label) <= 44 else f"{label[:43]}…", "end"))
        parts.append(f'<rect x="{start}" y="{y + 3}" width="{length:.1f}" height="16" fill="{colour}"/>')
        end = max(length, (line or 0) * scale)  # a score stands clear of the line
        parts.append(_text(start + end + 6, y + 15, f"{number(value)} {unit}"))
    if line is not None:
        parts.append(f'<path d="M{start + line * scale:.1f} 0v{height + 4}" stroke="#212529" stroke-dasharray="4"/>')
        parts.append(_text(start + line * scale, height + 18, f"needed: {line:.1f}", "middle"))
    return _svg(parts, height + row * (line is not None))


def lines(series: Mapping[str, Sequence[tuple[float, float]]], x_title: str, y_title: str) -> str:
    xs, ys = (_ticks([point[axis] for points in series.values() for point in points]) for axis in (0, 1))
    right, bottom = _WIDTH - _RIGHT, _HEIGHT - _BOTTOM

    def place(x: float, y: float) -> tuple[float, float]:
        across, up = (x - xs[0]) / (xs[-1] - xs[0]), (y - ys[0]) / (ys[-1] - ys[0])
        return round(_LEFT + across * (right - _LEFT), 1), round(bottom - up * (bottom - _TOP), 1)

    parts = [_text((_LEFT + right) / 2, _HEIGHT - 6, x_title, "middle")]
    parts.append(f'<g transform="rotate(-90)">{_text(-(bottom + _TOP) / 2, 14, y_title, "middle")}</g>')
    parts += [_text(place(x, 0)[0], bottom + 18, f"{x:g}", "middle") for x in xs]
    for y in ys:
        level = place(0, y)[1]
        parts.append(
            f'<path d="M{_LEFT} {level}H{right}" stroke="#dee2e6"/>{_text(_LEFT - 6, level + 4, f"{y:g}", "end")}'
        )
    for index, (label, points) in enumerate(series.items()):
        colour = _COLOURS[index % len(_COLOURS)]
        placed = [place(*point) for point in points]
        path = " ".join(f"{x},{y}" for x, y in placed)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        key = (right + 18, _TOP + 8 + 20 * index)
        parts += [f'<circle cx="{x}" cy="{y}" r="3.5" fill="{colour}"/>' for x, y in (*placed, key)]
        parts.append(_text(key[0] + 10, key[1] + 4, label))
    return _svg(parts, _HEIGHT)


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    return f"{value:,.0f}" if abs(value) >= 99.95 or not value else f"{value:.{max(2 - _magnitude(value), 0)}f}"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _ticks(values: Sequence[float]) -> list[float]:
    low, high = min(values, default=0), max(values, default=1)
    low, high = (low, high) if high > low else (low - 1, high + 1)
    unit = 10.0 ** _magnitude((high - low) / 6)
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor * 6 >= high - low - 1e-9)
    return [round(step * index, 9) for index in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _text(x: float, y: float, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(printable(text))}</text>'


def _svg(parts: Sequence[str], height: int) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" role="img">{"".join(parts)}</svg>'
