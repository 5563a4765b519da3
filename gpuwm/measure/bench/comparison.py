"""Two reports side by side."""

from __future__ import annotations

import json
from typing import Any

from gpuwm.errors import GpuwmError, describe
from gpuwm.keys import encoding_of
from gpuwm.measure.page import REPORT_VERSION, Page
from gpuwm.measure.plots import number

_LARGEST_REPORT = 16 << 20
_SIZING = {
    "files_a_second": "files a second, from disk to disk",
    "copies_a_second": "copies a second, for several recipients",
    "hours": "hours for a million pictures and 40 recipients",
    "terabytes": "TB for those",
    "peak_bytes": "peak memory, bytes",
}
_PARTS = ("files", "jpeg", "encoded", "arrays", "resident", "stages")
_TELL_ROWS_APART = ("backend", "work", "kind", "workers", "side", "batch", "data")


def comparison_page(first_path: str, second_path: str, with_tables: bool) -> Page:
    page = Page("gpuwm bench")
    (facts, figures), (other_facts, other_figures) = _read(first_path), _read(second_path)
    page.section("Machines")
    page.table(["", first_path, second_path], [[name, facts[name], other_facts[name]] for name in facts])
    for part in ("sizing", *(_PARTS if with_tables else _PARTS[:1])):
        ours, theirs = figures[part], other_figures[part]
        if shared := [name for name in ours if theirs.get(name) and ours[name]]:
            page.section("Sizing" if part == "sizing" else f"{part.title()}, MP/s")
            rows = (
                [name, number(ours[name]), number(theirs[name]), number(theirs[name] / ours[name])] for name in shared
            )
            page.table(["", "first", "second", "second over first"], rows)
    return page


def _read(path: str) -> tuple[dict[str, str], dict[str, dict[str, float]]]:
    """Return what was measured on, and the figures by part and name."""
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_REPORT)
        report: dict[str, Any] = json.loads(content.decode(encoding_of(content)).strip("\ufeff\x1a\0 \t\xa0\r\n"))
        if report["version"] > REPORT_VERSION:
            raise GpuwmError(f"{path}: report version {report['version']} is newer than this gpuwm reads")
        machine, pictures = report["machine"], report["pictures"]
        facts = {
            "processor": f"{machine['processor']}, {machine['cores']} cores",
            "backends": ", ".join(machine["backends"]),
            "pictures": f"{pictures['megapixels']} MP, {pictures['bytes']:,} bytes",
        }
        figures = {
            "sizing": {text: float(report["sizing"][name]) for name, text in _SIZING.items() if "sizing" in report}
        }
        for part in _PARTS:
            figures[part] = {
                " ".join(str(row[field]) for field in _TELL_ROWS_APART if field in row): float(
                    row["megapixels_a_second"]
                )
                for row in report.get(part, ())
            }
        return facts, figures
    except OSError as error:
        raise GpuwmError(f"{path}: {describe(error)}") from error
    except (ValueError, KeyError, TypeError, AttributeError):
        raise GpuwmError(f"{path}: it is not a report.json of 'gpuwm bench'") from None
