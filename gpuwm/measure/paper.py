"""The experiments of Nabipour, Javidan, Khorrami and Azimzadeh, with our figures beside the printed ones."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from tqdm import tqdm

from gpuwm import backends
from gpuwm.api import Watermarker
from gpuwm.coding.codes import PAPER_CODES, pack, unpack
from gpuwm.coding.decode import ROOT_FINDERS, RootFinder, error_positions, table_roots
from gpuwm.coding.flips import solution_table
from gpuwm.errors import GpuwmError
from gpuwm.images.convert import as_shown
from gpuwm.images.formats import logo_bits
from gpuwm.marks.keyed import keyed_words
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.marks.message.scheme import SCHEMES, Scheme
from gpuwm.measure import metrics
from gpuwm.measure.edits import PAPER_EDITS, Edit, fitted, recoded
from gpuwm.measure.page import Page, lines, number
from gpuwm.measure.samples import Sample, scene
from gpuwm.measure.timing import timed

# The experiments of Nabipour, Javidan, Khorrami and Azimzadeh, run again. Their logo fills every block of the host,
# so these runs use the blocks bare: no header, outer code or tag.
HOST_SIDE, LOGO_SIDE = 512, 256
BLOCKS = (HOST_SIDE // 8) ** 2
ATTACKS: dict[str, Edit] = {
    "none": lambda image: image,
    **PAPER_EDITS,
    "JPEG 95": partial(recoded, format="JPEG", quality=95),
}
LOGO_SCHEME = Scheme("codeword", (31, 16, 3))  # 4,096 blocks of 16 bits: the logo exactly
_SHARES = (0.125, 0.25, 0.5, 0.75, 1.0)  # of the blocks, for the curves of quality


class Reproduction:
    def __init__(self, marker: Watermarker, samples: Sequence[Sample]) -> None:
        self._key = marker._key
        self._backend = backends.select(marker._backend_name)
        self._strength = marker._settings.strength
        self._mark = MessageMark(self._key, self._backend)
        self._identity = Watermarker(self._key, strength=self._strength, backend=marker._backend_name)
        self._mask = keyed_words(self._key, "paper/mask", BLOCKS).view("<i4")
        self.hosts, found_logo = _hosts_and_logo(samples)
        payload = marker._settings.payload
        given = Image.fromarray(payload.logo) if payload and payload.kind == "logo" else found_logo
        self.logo = logo_bits(ImageOps.fit(given.convert("L"), (LOGO_SIDE, LOGO_SIDE)))
        self.featured = next((name for name in self.hosts if printed_as(name) == "lena"), next(iter(self.hosts)))
        self.marked: dict[str, Image.Image] = {}
        self.attacked: dict[str, tuple[Image.Image, np.ndarray]] = {}  # the featured host, and the logo read from it

    def run(self, progress: bool) -> dict[str, Any]:
        with tqdm(total=len(PAPER_CODES) + len(self.hosts) + 2, disable=None if progress else True, leave=False) as bar:

            def step(result: Any) -> Any:
                bar.update()
                return result

            return {
                "hosts": list(self.hosts),
                "codes": [step(self._code_row(parameters)) for parameters in PAPER_CODES],
                "attacks": [row for name in self.hosts for row in step(self._attack_rows(name))],
                "roots": step([self._root_row(attack) for attack in ATTACKS]),
                "quality": step(self._quality_curves()),
            }

    def _code_row(self, parameters: tuple[int, int, int]) -> dict[str, Any]:
        row: dict[str, Any] = {"code": list(parameters)}
        for scheme in (Scheme(name, parameters) for name in SCHEMES):
            hosts = [np.asarray(host) for host in self.hosts.values()]
            marked = [self._write(host, scheme, scheme.targets(self._symbols(scheme))) for host in hosts]
            sent = unpack(self._symbols(scheme), scheme.bits)
            errors = [metrics.bit_error_rate(sent, unpack(self._read(each, scheme), scheme.bits)) for each in marked]
            psnr = round(fmean(map(metrics.psnr, hosts, marked)), 2)
            row[scheme.name] = {"psnr": psnr, "bits": sent.size, "bit_error_rate": round(fmean(errors), 5)}
        return row

    def _attack_rows(self, name: str) -> list[dict[str, Any]]:
        host = np.asarray(self.hosts[name])
        rows = []
        marked = Image.fromarray(self._write(host, LOGO_SCHEME, LOGO_SCHEME.targets(self._symbols(LOGO_SCHEME))))
        self.marked[name] = marked
        with_id = self._identity.embed(self.hosts[name], name, unmarked="copy")
        for attack, edit in ATTACKS.items():
            attacked = edit(marked)
            logo = self._logo_in(attacked, table_roots)
            if name == self.featured:
                self.attacked[attack] = attacked, logo
            rows.append({
                "host": name,
                "attack": attack,
                "psnr": round(metrics.psnr(host, np.asarray(attacked)), 2),
                "psnr_unmarked": round(metrics.psnr(host, np.asarray(edit(self.hosts[name]))), 2),
                "ncc": round(metrics.ncc(self.logo, logo), 3),
                "bit_error_rate": round(metrics.bit_error_rate(self.logo, logo), 4),
                "id_read": self._identity.extract(edit(with_id)).id == self._identity.id_for(name),
            })  # fmt: skip
        return rows

    def _root_row(self, attack: str) -> dict[str, Any]:
        attacked = self.attacked[attack][0]
        row = {}
        syndromes = self._blocks(np.asarray(attacked), LOGO_SCHEME)[1]
        for name, finder in ROOT_FINDERS.items():
            timing = timed(partial(error_positions, LOGO_SCHEME.code, syndromes, finder), 0.1, self._backend.stopwatch)
            ncc = round(metrics.ncc(self.logo, self._logo_in(attacked, finder)), 3)
            row[name] = {"ncc": ncc, "milliseconds": round(1000 * timing.seconds, 3)}
        return {"attack": attack, **row}

    def _quality_curves(self) -> dict[str, list[dict[str, float]]]:
        """The same 15 bits a block three ways, in a growing share of the blocks."""
        scheme = Scheme("syndrome", LOGO_SCHEME.parameters)
        host = np.asarray(self.hosts[self.featured])
        symbols = self._symbols(scheme)
        words, syndromes = map(self._backend.download, self._blocks(host, scheme))
        patterns = solution_table(scheme.code)[syndromes ^ scheme.targets(symbols)]
        fewest = patterns[np.arange(BLOCKS), np.bitwise_count(patterns).argmin(axis=1)]
        ways = {
            "cheapest of all solutions": self._write(host, scheme, scheme.targets(symbols)),
            "first shortest solution": self._write(host, scheme, words ^ fewest, as_words=True),
            "no BCH code": self._write(host, scheme, words >> scheme.bits << scheme.bits | symbols, as_words=True),
        }

        def point(marked: np.ndarray, share: float) -> dict[str, float]:
            partly = np.concatenate([marked[: int(share * HOST_SIDE)], host[int(share * HOST_SIDE) :]])
            return {"changed_pixels": int((partly != host).sum()), "psnr": round(metrics.psnr(host, partly), 2)}

        return {way: [point(marked, share) for share in _SHARES] for way, marked in ways.items()}

    def _symbols(self, scheme: Scheme) -> np.ndarray:
        """As much of the logo as the blocks hold."""
        bits = np.resize(self.logo, (BLOCKS, scheme.bits))
        return (pack(bits) ^ self._mask) & ((1 << scheme.bits) - 1)

    def _logo_in(self, image: Image.Image, finder: RootFinder) -> np.ndarray:
        symbols = self._read(np.asarray(image), LOGO_SCHEME, finder)
        return unpack(symbols ^ self._mask, LOGO_SCHEME.bits).reshape(self.logo.shape).astype(bool)

    def _write(self, host: np.ndarray, scheme: Scheme, targets: np.ndarray, as_words: bool = False) -> np.ndarray:
        backend = self._backend
        by_syndrome = scheme.by_syndrome and not as_words
        marked = backend.write_blocks(
            backend.pack([host]), self._quantiser(scheme), backend.upload(targets), by_syndrome
        )
        return backend.unpack(marked)[0].copy()

    def _read(self, plane: np.ndarray, scheme: Scheme, finder: RootFinder = table_roots) -> np.ndarray:
        return self._backend.download(scheme.symbols(*self._blocks(plane, scheme), finder))

    def _blocks(self, plane: np.ndarray, scheme: Scheme) -> tuple[Any, Any]:
        backend = self._backend
        return backend.read_blocks(backend.pack([plane]), self._quantiser(scheme), backend.xp.zeros(BLOCKS, np.int32))

    def _quantiser(self, scheme: Scheme) -> Any:
        step = max(round(scheme.default_step * self._strength), 8)
        return self._mark.quantiser([Header(scheme, "logo", step, 0)])


def printed_as(name: str) -> str | None:
    """Return the paper's host that a file stands for. Lena is withdrawn from use, and Peppers stands in."""
    stem = posixpath.basename(name).lower().replace("peppers", "lena")
    return next((host for host in ("barbara", "watch", "man", "yacht", "lena") if stem.startswith(host)), None)


def _hosts_and_logo(samples: Sequence[Sample]) -> tuple[dict[str, Image.Image], Image.Image]:
    hosts = {}
    logo = scene(0, (LOGO_SIDE, LOGO_SIDE))
    for name, data in samples:
        try:
            image = as_shown(data).convert("L")
        except GpuwmError:
            continue
        if image.size == (LOGO_SIDE, LOGO_SIDE):
            logo = image
        elif min(image.size) >= HOST_SIDE:
            left, top = ((side - HOST_SIDE) // 2 for side in image.size)
            hosts[name] = image.crop((left, top, left + HOST_SIDE, top + HOST_SIDE))
    if not hosts:
        raise GpuwmError(f"the paper's experiments need a picture of at least {HOST_SIDE}x{HOST_SIDE} pixels")
    return hosts, logo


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
        host = printed_as(row["host"])
        attack = row["attack"]
        for field, table in (("printed_psnr", table_2), ("printed_ncc", table_3)):
            row[field] = table[attack][_HOSTS.index(host)] if host and attack in table else None
    for row in report["roots"]:
        attack = row["attack"]
        row["table"] |= {"printed_ncc": table_3[attack][-1] if attack in table_3 else None}
        row["chien"] |= {"printed_ncc": table_4.get(attack)}


def paper_page(run: Reproduction, report: dict[str, Any]) -> Page:
    page = Page("The paper, reproduced")
    hosts = report["hosts"][:_SHOWN_HOSTS]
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
            + [number(row[each]["milliseconds"]) for each in ("table", "chien")]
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
    page.chart(lines(curves, "changed pixels, thousands", "PSNR, dB"))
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
