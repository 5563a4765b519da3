"""The reproduction's report: our figures beside the printed ones."""

from __future__ import annotations

from statistics import fmean
from typing import Any

from PIL import Image

from gpuwm.measure import plots
from gpuwm.measure.edits import PAPER_EDITS, fitted
from gpuwm.measure.page import Page
from gpuwm.measure.paper import ATTACKS, Reproduction, printed_as

_HOSTS = ("barbara", "watch", "man", "yacht", "lena")
_TABLE_1 = (41.7, 36.7, 34.5, 42.0, 40.8, 39.6)
# By attack, in the order of PAPER_EDITS. The paper shows the median filter in a figure only.
_TABLE_2 = (
    (41.50, 40.62, 41.72, 40.89, 41.69),
    (40.52, 40.52, 40.63, 39.14, 40.59),
    (39.82, 39.69, 39.56, 37.63, 39.43),
    (40.81, 39.50, 39.45, 39.49, 39.68),
    (38.81, 37.50, 37.89, 38.49, 38.68),
)
_TABLE_3 = (
    (0.97, 0.95, 0.97, 0.96, 0.98),
    (0.93, 0.94, 0.95, 0.93, 0.95),
    (0.90, 0.89, 0.91, 0.91, 0.92),
    (0.95, 0.94, 0.94, 0.95, 0.96),
    (0.96, 0.96, 0.95, 0.96, 0.95),
)
_TABLE_4_CHIEN = (0.76, 0.61, 0.74, 0.73, 28.49)  # NCC
_SHOWN_HOSTS = 5


def add_printed_values(report: dict[str, Any]) -> None:
    for row, psnr in zip(report["codes"], _TABLE_1, strict=True):
        row["printed_psnr"] = psnr
    table_2, table_3 = (dict(zip(PAPER_EDITS, table, strict=False)) for table in (_TABLE_2, _TABLE_3))
    table_4 = dict(zip(PAPER_EDITS, _TABLE_4_CHIEN, strict=False))
    for row in report["attacks"]:
        host, attack = printed_as(row["host"]), row["attack"]
        for field, table in (("printed_psnr", table_2), ("printed_ncc", table_3)):
            row[field] = table[attack][_HOSTS.index(host)] if host and attack in table else None
    for row in report["roots"]:
        attack = row["attack"]
        row["table"] |= {"printed_ncc": table_3[attack][-1] if attack in table_3 else None}
        row["chien"] |= {"printed_ncc": table_4.get(attack)}


def paper_page(run: Reproduction, report: dict[str, Any]) -> Page:
    page, hosts = Page("The paper, reproduced"), report["hosts"][:_SHOWN_HOSTS]
    page.say(
        "Nabipour, Javidan, Khorrami and Azimzadeh: 'An Efficient Digital Watermarking Algorithm Based on DCT and "
        "BCH Error Correcting Code'. Printed values stand in brackets. Hosts are grey 512×512 crops, and Peppers "
        "stands in for Lena."
    )
    page.section("Hosts and logo")
    page.figures(*((fitted(run.hosts[name], 256), name) for name in hosts), (Image.fromarray(run.logo), "the logo"))
    page.figures(
        *((fitted(run.marked[name], 256), "marked") for name in hosts),
        (Image.fromarray(run.attacked["none"][1]), "read back"),
    )

    page.section(
        "Table 1: PSNR of each code",
        "Every block carries logo bits. The paper describes both schemes and leaves its strength undefined; "
        "ours is the quantiser step, at its default.",
    )
    page.table(
        ["n,k,t", "printed, dB", "codeword, dB", "bits", "syndrome, dB", "bits"],
        [
            [",".join(map(str, row["code"])), row["printed_psnr"]]
            + [
                cell
                for name in ("codeword", "syndrome")
                for cell in (f"{row[name]['psnr']:.1f}", f"{row[name]['bits']:,}")
            ]
            for row in report["codes"]
        ],
    )
    _attack_tables(page, report, hosts)

    page.section("Attacked pictures, and the logos read from them")
    attacked = [(attack, *run.attacked[attack]) for attack in list(ATTACKS)[1:]]
    page.figures(*((fitted(image, 256), attack) for attack, image, _ in attacked), lossless=False)
    page.figures(*((Image.fromarray(logo), attack) for attack, _, logo in attacked))

    page.section(
        "Table 4: lookup tables against the Chien search",
        f"Decoding the 4,096 blocks of {run.featured}. Both find the same roots, so they can differ in time, but not "
        "in NCC or PSNR. One printed NCC is above 1.",
    )
    page.table(
        ["attack", "NCC, tables", "NCC, Chien", "tables, ms", "Chien, ms"],
        [
            [row["attack"], *(_beside(row[each]["ncc"], row[each]["printed_ncc"]) for each in ("table", "chien"))]
            + [plots.number(row[each]["milliseconds"]) for each in ("table", "chien")]
            for row in report["roots"]
        ],
    )
    page.section(
        "Quality against the number of changed pixels",
        "Fifteen bits a block with BCH(31,16,3), in a growing share of the blocks. The gain comes from choosing "
        "among all solutions, which the tables make cheap.",
    )
    curves = {
        way: [(p["changed_pixels"] / 1000, p["psnr"]) for p in points] for way, points in report["quality"].items()
    }
    page.chart(plots.lines(curves, "changed pixels, thousands", "PSNR, dB"))
    return page


def _attack_tables(page: Page, report: dict[str, Any], hosts: list[str]) -> None:
    rows = {attack: [row for row in report["attacks"] if row["attack"] == attack] for attack in ATTACKS}

    def cells(attack: str, field: str) -> list[str]:
        return [_beside(row[field], row[f"printed_{field}"]) for row in rows[attack][: len(hosts)]]

    def mean(attack: str, field: str) -> float:
        return fmean(row[field] for row in rows[attack])

    page.section(
        "Table 2: PSNR after each attack",
        "The attacked picture against its host, in dB. The last column attacks the host with no mark in it, and so "
        "shows that the attack alone sets these figures. The paper gives no JPEG quality; we show 75 and 95.",
    )
    unmarked = {attack: None if attack == "none" else f"{mean(attack, 'psnr_unmarked'):.2f}" for attack in ATTACKS}
    page.table(
        ["attack", *hosts, "no mark, mean"], [[attack, *cells(attack, "psnr"), unmarked[attack]] for attack in ATTACKS]
    )
    page.section(
        "Table 3: NCC of the logo after each attack",
        "The paper's NCC is 1 for an all-white answer, so the bit error rate stands beside it; 50 % is chance. "
        "The logo has 65,536 bits, and under this noise a mark of 39.6 dB can carry about 2,100. The last column is "
        "gpuwm's 64-bit ID mark, on the same hosts under the same attacks.",
    )
    page.table(
        ["attack", *hosts, "bit errors, %", "IDs read"],
        [
            [
                attack,
                *cells(attack, "ncc"),
                f"{100 * mean(attack, 'bit_error_rate'):.1f}",
                f"{sum(row['id_read'] for row in rows[attack])} of {len(rows[attack])}",
            ]
            for attack in ATTACKS
        ],
    )


def _beside(ours: float, printed: float | None) -> str:
    return f"{ours:.2f}" + ("" if printed is None else f" ({printed:.2f})")
