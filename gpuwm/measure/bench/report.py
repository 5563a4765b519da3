"""The benchmark's report, and two of them side by side."""

from __future__ import annotations

import json
from typing import Any

from gpuwm.errors import GpuwmError, describe
from gpuwm.keys import encoding_of
from gpuwm.measure.bench.files import in_words
from gpuwm.measure.bench.workload import Row
from gpuwm.measure.page import REPORT_VERSION, Page, bars, lines, number

_TIMING = ["ms", "spread, %", "MP/s"]


def bench_page(report: dict[str, Any]) -> Page:
    page = Page("gpuwm bench")
    machine = report["machine"]
    pictures = report["pictures"]
    page.say(*in_words(report))
    speeds = {"gpuwm, marking": "files_a_second", "Pillow, only saving again": "pillow_files_a_second"}
    page.chart(
        bars({name: report["sizing"][field] for name, field in speeds.items() if report["sizing"][field]}, "files/s")
    )
    page.section(
        "Machine",
        "Each time is the median of repeated runs after a warm-up, and its spread is the distance between the "
        "quartiles. Rivals take turns within each round, and a ratio is the median of the rounds' ratios. "
        "A GPU is timed with CUDA events. The last column of each table compares the result with numpy's.",
    )
    facts = {
        "processor": f"{machine['processor']}, {machine['cores']} cores",
        **machine["backends"],
        "JPEG": machine["jpeg"],
        "software": ", ".join(
            [machine["system"], *(f"{name} {version}" for name, version in machine["versions"].items())]
        ),
        "pictures": f"{pictures['count']} {'given' if pictures['given'] else 'made-up'} files of "
        f"{pictures['megapixels']} MP and {pictures['bytes'] // 1000:,} kB on average",
    }
    page.table(["", ""], facts.items())

    if rows := report["jpeg"]:
        page.section(
            "A batch of JPEGs, from bytes to bytes",
            "One core, with or without a GPU. The stages of the JPEG codec are part of the time for an ID.",
        )
        _table(page, rows, {"files": "files", "files/s": "files_a_second"})

    rows = report["encoded"]
    page.section(
        "Files in memory, on one core",
        "Embedding is set against Pillow's decode and encode, and reading against its decode.",
    )
    _table(page, rows, {"kind": "kind", "time over Pillow's": "time_over_pillow"})

    rows = report["arrays"]
    page.section(
        "RGB arrays, on one core", "With its data on the device, a GPU's time has no transfers of pixels in it."
    )
    curves: dict[str, dict[float, float]] = {}
    for row in rows:
        if row["work"].startswith("embed"):
            curve = curves.setdefault(f"{row['backend']} {row['work']}" + " on device" * (row["data"] == "device"), {})
            curve[row["side"]] = max(curve.get(row["side"], 0), row["megapixels_a_second"])
    page.chart(
        lines(
            {name: sorted(curve.items()) for name, curve in curves.items()},
            "pixels a side",
            "MP/s at the best batch size",
        )
    )
    _table(page, rows, {"side": "side", "batch": "batch", "data on": "data"})

    if report["resident"]:
        _resident(page, report["resident"])

    rows = [
        row | {"share": round(100 * row["gigabytes_a_second"] / row["copy_gigabytes_a_second"], 1)}
        for row in report["stages"]
    ]
    page.section(
        "Stages, with BCH(31,16,3)",
        "GB/s counts the least that a stage must read and write, and is set against a plain copy on the same device. "
        "A job runs the fused kernels, which keep a block in registers from its pixels to its new pixels.",
    )
    for backend in machine["backends"]:
        page.chart(
            bars(
                {f"{backend} {row['work']}": row["megapixels_a_second"] for row in rows if row["backend"] == backend},
                "MP/s",
            )
        )
    _table(page, rows, {"GB/s": "gigabytes_a_second", "% of copy": "share"})
    return page


def _resident(page: Page, rows: list[Row]) -> None:
    page.section(
        "Where the time goes, with pictures of 512×512 on the device",
        "Host time is all but the waits for kernels. Launches and kernel time count gpuwm's own kernels, and not the "
        "FFTs and array operations of its libraries. On a GPU the two times overlap.",
    )
    shown = [
        row
        | {"host": 1000 * row["host_seconds"], "in_kernels": 1000 * row["kernel_seconds"]}
        | {"up": row["bytes_up"] / 1000, "down": row["bytes_down"] / 1000}
        for row in rows
    ]
    times = {"host, ms": "host", "kernels, ms": "in_kernels"}
    _table(page, shown, {**times, "launches": "launches", "kB up": "up", "kB down": "down"})
    page.table(["backend", "work", "its longest kernels"], [[r["backend"], r["work"], _longest(r)] for r in rows])


def _longest(row: Row) -> str:
    kernels = list(row["kernels"].items())[:4]
    return ", ".join(f"{name} {100 * seconds / max(row['kernel_seconds'], 1e-12):.0f} %" for name, seconds in kernels)


def _table(page: Page, rows: list[Row], columns: dict[str, str]) -> None:
    verdicts = {True: "same", False: "DIFFERS", None: ""}
    cells = []
    for row in rows:
        own = (number(row[field]) if isinstance(row[field], float) else row[field] for field in columns.values())
        timing = number(1000 * row["seconds"]), round(100 * row["spread"]), number(row["megapixels_a_second"])
        cells.append([row["backend"], row["work"], *own, *timing, verdicts[row["correct"]]])
    page.table(["backend", "work", *columns, *_TIMING, "result"], cells)


_LARGEST_REPORT = 16 << 20
_SIZING = {
    "files_a_second": "files a second, from disk to disk",
    "copies_a_second": "copies a second, for several recipients",
    "hours": "hours for a million pictures and 40 recipients",
    "terabytes": "TB for those",
    "peak_bytes": "peak memory, bytes",
}
_PARTS = ("jpeg", "encoded", "arrays", "resident", "stages")
_TELL_ROWS_APART = ("backend", "work", "kind", "workers", "side", "batch", "data")


def comparison_page(first_path: str, second_path: str, with_tables: bool) -> Page:
    page = Page("gpuwm bench")
    (facts, figures), (other_facts, other_figures) = _read(first_path), _read(second_path)
    page.section("Machines")
    page.table(["", first_path, second_path], [[name, facts[name], other_facts[name]] for name in facts])
    for part in ("sizing", *(_PARTS if with_tables else ())):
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
        machine = report["machine"]
        pictures = report["pictures"]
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
