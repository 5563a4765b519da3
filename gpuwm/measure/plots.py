"""Charts as inline SVG."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from html import escape

from gpuwm.errors import printable

_COLOURS = ("#2563eb", "#d9480f", "#2b8a3e", "#862e9c", "#868e96", "#0c8599")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 760, 330, 64, 230, 14, 48


def bars(values: Mapping[str, float], unit: str, full: float | None = None, line: float | None = None) -> str:
    """One horizontal bar for each value. With a `line`, those that pass it stand out."""
    start, row = 290, 22
    scale = (_WIDTH - start - 110) / (full or max([*values.values(), line or 0]) or 1)
    parts, height = [], row * len(values)
    for index, (label, value) in enumerate(values.items()):
        y, length = index * row, value * scale
        colour = _COLOURS[0 if line is None else 1 if value > line else 4]
        parts.append(_text(start - 8, y + 15, label if len(label) <= 44 else f"{label[:43]}…", "end"))
        parts.append(f'<rect x="{start}" y="{y + 3}" width="{length:.1f}" height="16" fill="{colour}"/>')
        parts.append(_text(start + length + 6, y + 15, f"{number(value)} {unit}"))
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
        colour, placed = _COLOURS[index % len(_COLOURS)], [place(*point) for point in points]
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
