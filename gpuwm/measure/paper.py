"""The experiments of Nabipour, Javidan, Khorrami and Azimzadeh, run again.

Their logo fills every block of the host, so these runs use the blocks bare: no header, outer code or tag.
"""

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
from gpuwm.bch.codes import PAPER_CODES, pack, unpack
from gpuwm.bch.decode import RootFinder, error_positions
from gpuwm.bch.flips import solution_table
from gpuwm.bch.roots import chien_roots, table_roots
from gpuwm.errors import GpuwmError
from gpuwm.images.convert import as_shown
from gpuwm.images.logo import logo_bits
from gpuwm.marks.keyed import keyed_words
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.marks.message.scheme import SCHEMES, Scheme
from gpuwm.measure import metrics
from gpuwm.measure.edits import PAPER_EDITS, Edit, recoded
from gpuwm.measure.samples import Sample
from gpuwm.measure.scenes import scene
from gpuwm.measure.timing import timed

HOST_SIDE, LOGO_SIDE = 512, 256
BLOCKS = (HOST_SIDE // 8) ** 2
ATTACKS: dict[str, Edit] = {
    "none": lambda image: image,
    **PAPER_EDITS,
    "JPEG 95": partial(recoded, format="JPEG", quality=95),
}
LOGO_SCHEME = Scheme("codeword", (31, 16, 3))  # 4,096 blocks of 16 bits: the logo exactly
ROOT_FINDERS: dict[str, RootFinder] = {"table": table_roots, "chien": chien_roots}
_SHARES = (0.125, 0.25, 0.5, 0.75, 1.0)  # of the blocks, for the curves of quality


class Reproduction:
    def __init__(self, marker: Watermarker, samples: Sequence[Sample]) -> None:
        self._key, self._backend, self._strength = (
            marker._key,
            backends.select(marker._backend_name),
            marker._settings.strength,
        )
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
        host, rows = np.asarray(self.hosts[name]), []
        marked = Image.fromarray(self._write(host, LOGO_SCHEME, LOGO_SCHEME.targets(self._symbols(LOGO_SCHEME))))
        self.marked[name], with_id = marked, self._identity.embed(self.hosts[name], name, unmarked="copy")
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
        attacked, row = self.attacked[attack][0], {}
        syndromes = self._blocks(np.asarray(attacked), LOGO_SCHEME)[1]
        for name, finder in ROOT_FINDERS.items():
            timing = timed(partial(error_positions, LOGO_SCHEME.code, syndromes, finder), 0.1, self._backend.stopwatch)
            ncc = round(metrics.ncc(self.logo, self._logo_in(attacked, finder)), 3)
            row[name] = {"ncc": ncc, "milliseconds": round(1000 * timing.seconds, 3)}
        return {"attack": attack, **row}

    def _quality_curves(self) -> dict[str, list[dict[str, float]]]:
        """The same 15 bits a block three ways, in a growing share of the blocks."""
        scheme, host = Scheme("syndrome", LOGO_SCHEME.parameters), np.asarray(self.hosts[self.featured])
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
        backend, by_syndrome = self._backend, scheme.by_syndrome and not as_words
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
    hosts, logo = {}, scene(0, (LOGO_SIDE, LOGO_SIDE))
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
