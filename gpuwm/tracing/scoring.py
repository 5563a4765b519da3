"""Scoring every holder on each picture and on all together. docs/tracing.md derives the bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.backends.reference.fingerprint import FINE, is_common, sign_bits
from gpuwm.keys import Key
from gpuwm.marks.identity.fingerprint import common_seed
from gpuwm.marks.identity.tile import CODE, TAG_BITS, data_bits
from gpuwm.tracing import bounds
from gpuwm.tracing.evidence import Evidence
from gpuwm.tracing.suspects import Holder

RISK = 1e-9 - 1e-12  # that a run names anyone innocent; the rest of 1e-9 is for IDs that agree by chance
_TESTS = 5  # for each holder: the fingerprint pooled, mixed and singly, and the tile pooled and singly
# These only ever set evidence aside, so they take nothing from the bound.
_SEEN, _SEEN_POOLED = 3.0, 4.0
CLEARLY_SEEN = 5.5
_SIGNS_AT_ONCE = 4_000_000


class Showing(NamedTuple):
    """What one leak shows against one original, by the holders' numbers."""

    by_fingerprint: list[int]
    by_tile: list[int]  # that count if the leak as a whole shows no fingerprint
    by_bare_tile: list[int]  # they were given no fingerprint, and this picture surely has none
    with_id: list[int]
    id_without_fingerprint: list[int]  # their ID is there, but their fingerprint is not, where one should be
    strongest: float
    by_layer: list[list[int]]  # those whom the fine and the coarse layer would each name


class Standing(NamedTuple):
    score: float
    bound: float
    by_tile: bool


class Scores:
    def __init__(self, key: Key, holders: Sequence[Holder], matches: int, keys: int = 1) -> None:
        """`matches` counts the pairs of a leak and an original that will be added. `keys` share the risk."""
        self._key = key
        self._holders = holders
        count = len(holders)
        self._tries = math.log(_TESTS * count * keys)
        self._singles = math.log(max(matches, 1))
        self._limit = math.log(RISK) - self._tries
        self._is_fixed = np.array([holder.fixed_id is not None for holder in holders])
        self._needs_fingerprint = np.array([holder.has_fingerprint for holder in holders])
        self._has_no_fingerprint = np.array([holder.has_no_fingerprint for holder in holders])
        self._is_unvouched = np.array([not holder.is_vouched_for for holder in holders])
        self._any_fingerprint = False
        self._pool = _Pool(count)
        self._common = _Pool(1)
        self._mixture = bounds.Mixture(count)
        self._best_fingerprint, self._best_tile, self._best_bare_tile, self._tile_sums = np.zeros((4, count))
        self._common_in_bare = _Pool(1)
        self._tile_cumulants = bounds.cumulants(np.zeros(1))
        self._tag_weights = np.zeros(TAG_BITS)

    @property
    def threshold(self) -> float:
        return math.sqrt(-2 * self._limit)

    @property
    def tiles_count(self) -> bool:
        """A tile can be copied, so it counts only where the pictures show no sign of any fingerprint."""
        return not self._any_fingerprint and bool(self._common.scores()[0] < _SEEN_POOLED)

    @property
    def bare_tiles_count(self) -> bool:
        """A holder who got no fingerprint may leak beside one who did. Their own pictures must then show none."""
        return bool(self._common_in_bare.scores()[0] < _SEEN_POOLED)

    def counted_tiles(self, showing: Showing) -> list[int]:
        """Call it after all are added."""
        return sorted({*showing.by_tile * self.tiles_count, *showing.by_bare_tile * self.bare_tiles_count})

    def add(
        self,
        name: str,
        evidence: Sequence[Evidence],
        read_ids: Sequence[int | None],
        seen_elsewhere: Sequence[float] = (),
    ) -> list[Showing]:
        """Take all leaks under one name at once. They share its signs, so together they count as one.

        `seen_elsewhere` is each leak's best `common_score` against any original.
        """
        ids = [holder.id_for(self._key, name) for holder in self._holders]
        layers = [_stacked(each) for each in zip(*(each.layers for each in evidence), strict=True)]
        layers = [np.concatenate([layer, layer.sum(axis=0, keepdims=True)]) for layer in layers]
        shared = layers[FINE] * is_common(layers[FINE].shape[1:])
        layers[FINE] -= shared
        seeds = [holder.seed_for(self._key, each, name) for holder, each in zip(self._holders, ids, strict=True)]
        # An ID that the key derives for one suspect is theirs, whatever a manifest says.
        derived = {each for each, is_fixed in zip(ids, self._is_fixed, strict=True) if not is_fixed}
        counts = ~(self._is_unvouched & np.array([each in derived for each in ids]))[:, None]
        sums, powers = _sums(seeds, layers)
        norms = np.sqrt(powers.sum(axis=0)) + 1e-12
        own = counts * sums.sum(axis=0) / norms
        by_layer = counts * sums / (np.sqrt(powers[:, None]) + 1e-12)
        common = _common_scores(self._key, name, shared)
        self._pool.add(own[:, -1], weight := norms[:-1].max())
        self._mixture.add(own[:, -1])

        by_chance = math.sqrt(2 * math.log(len(ids)))
        lacks_fingerprint = (common < _SEEN) & (own.max(axis=0) < _SEEN + by_chance)
        lacks_fingerprint[: len(seen_elsewhere)] &= np.array(seen_elsewhere) < _SEEN
        self._any_fingerprint |= bool(common.max() > CLEARLY_SEEN or own.max() > CLEARLY_SEEN + by_chance)
        signs = counts * (1 - 2.0 * data_bits(self._key, ids))
        soft = np.stack([each.bits[-CODE.k :] for each in evidence])
        if lacks_fingerprint.all():
            self._common.add(common[-1:], weight)
            pooled = soft.sum(axis=0).clip(-1, 1)
            self._tile_sums += signs @ pooled
            self._tile_cumulants += bounds.cumulants(pooled)
            self._tag_weights += pooled[:TAG_BITS]
        self._tag_signs = signs[:, :TAG_BITS]

        showings = []
        for index, (bits, read_id) in enumerate(zip(soft, read_ids, strict=True)):
            by_fingerprint = bounds.hoeffding(own[:, index]) + self._singles
            by_tile = self._tile_bound(signs @ bits, bounds.cumulants(bits), bits[:TAG_BITS]) + self._singles
            tile_counts = ~self._needs_fingerprint & lacks_fingerprint[index] & lacks_fingerprint[-1]
            np.minimum(self._best_fingerprint, by_fingerprint, out=self._best_fingerprint)
            np.minimum(self._best_tile, by_tile * tile_counts, out=self._best_tile)
            is_bare = self._has_no_fingerprint & lacks_fingerprint[index] & evidence[index].would_show_fingerprint
            np.minimum(self._best_bare_tile, by_tile * is_bare, out=self._best_bare_tile)
            if by_bare_tile := _holders_where(is_bare & (by_tile < self._limit)):
                self._common_in_bare.add(common[index : index + 1], norms[index])
            has_id = (by_tile < self._limit) | np.array([each == read_id for each in ids])
            seen_ids = {ids[number] for number in _holders_where((own[:, index] >= _SEEN) | tile_counts)}
            is_absent = np.array([each not in seen_ids for each in ids]) & evidence[index].would_show_fingerprint
            showings.append(
                Showing(
                    by_fingerprint=_holders_where(by_fingerprint < self._limit),
                    by_tile=_holders_where(tile_counts & (by_tile < self._limit)),
                    by_bare_tile=by_bare_tile,
                    with_id=_holders_where(has_id & counts[:, 0]),
                    id_without_fingerprint=_holders_where(has_id & ~tile_counts & is_absent & counts[:, 0]),
                    strongest=float(own[:, index].max()),
                    by_layer=[_holders_where(layer[:, index] > self.threshold) for layer in by_layer],
                )
            )
        return showings

    def standings(self) -> list[Standing]:
        by_fingerprint = np.minimum.reduce(
            [bounds.hoeffding(self._pool.scores()), self._mixture.bound(), self._best_fingerprint]
        )
        by_tile = np.minimum(self._best_tile * self.tiles_count, self._best_bare_tile * self.bare_tiles_count)
        if self.tiles_count and self._tag_weights.any():
            pooled = self._tile_bound(self._tile_sums, self._tile_cumulants, self._tag_weights)
            by_tile = np.minimum(by_tile, pooled * ~self._needs_fingerprint)
        least = np.minimum(by_fingerprint, by_tile)
        return [
            Standing(math.sqrt(abs(2 * each)), math.exp(np.clip(each + self._tries, -690, 0)), bool(each < other))
            for each, other in zip(least, by_fingerprint, strict=True)
        ]

    def _tile_bound(self, sums: np.ndarray, cumulants: np.ndarray, tag_weights: np.ndarray) -> np.ndarray:
        """An ID that a person chose is not random, and is the same in every picture. Only its tag counts, once."""
        weights = tag_weights / (np.abs(tag_weights).max() + 1e-9)
        of_tag = bounds.chernoff(self._tag_signs @ weights, bounds.cumulants(weights))
        return np.where(self._is_fixed, of_tag, bounds.chernoff(sums, cumulants))


class _Pool:
    def __init__(self, count: int) -> None:
        self._sums = np.zeros(count)
        self._power = 1e-30

    def add(self, scores: np.ndarray, weight: float) -> None:
        self._sums += scores * weight
        self._power += float(weight) ** 2

    def scores(self) -> np.ndarray:
        return self._sums / math.sqrt(self._power)


def _holders_where(flags: np.ndarray) -> list[int]:
    return np.flatnonzero(flags).tolist()


def common_score(key: Key, name: str, evidence: Evidence) -> float:
    """How clearly a leak shows the signs that all copies under this name share. No suspect has a part in it."""
    fine = evidence.layers[FINE]
    return float(_common_scores(key, name, (fine * is_common(fine.shape))[None])[0])


def _common_scores(key: Key, name: str, shared: np.ndarray) -> np.ndarray:
    sums, powers = _sums([common_seed(key, name)], [shared])
    return np.asarray(sums[0, 0] / (np.sqrt(powers[0]) + 1e-12))


def _stacked(layers: Sequence[np.ndarray]) -> np.ndarray:
    """Pictures of several sizes may have one name, and signs count from the top left."""
    rows, columns = np.max([each.shape for each in layers], axis=0)
    return np.stack([np.pad(each, ((0, rows - each.shape[0]), (0, columns - each.shape[1]))) for each in layers])


def _sums(seeds: Sequence[int], layers: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each layer, return a sum for each seed and each set of weights, and each set's squared norm."""
    sums = np.zeros((len(layers), len(seeds), len(layers[0])))
    for number, layer in enumerate(layers):
        used = (np.flatnonzero(layer.any(axis=(0, axis))) for axis in (2, 1))
        rows, columns = (range(each[0], each[-1] + 1) if len(each) else range(1) for each in used)
        weights = layer[:, rows.start : rows.stop, columns.start : columns.stop].reshape(len(layer), -1)
        at_once = _SIGNS_AT_ONCE // weights.shape[1] + 1
        for start in range(0, len(seeds), at_once):
            bits = sign_bits(np.array(seeds[start : start + at_once], np.uint64), number, rows, columns)
            minus = bits.astype(np.float32).reshape(len(bits), -1) @ weights.T
            sums[number, start : start + at_once] = weights.sum(axis=1, dtype=float) - 2 * minus
    return sums, np.array([np.square(layer, dtype=float).sum(axis=(1, 2)) for layer in layers])
