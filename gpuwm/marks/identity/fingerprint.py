"""The fingerprint: a faint pattern with no period, which only a reader who has the original can find."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuwm.keys import Key, tag

LABELLED_VERSION = 2  # it differs from version 1 in its own seed alone
USUAL_LEVEL, MOST_LEVEL = 26, 255  # at the usual one its RMS is a fifth of the tile's


def own_seed(key: Key, mark_id: int, name: str, label: str = "") -> int:
    """Give the label only where the ID does not come from it."""
    text = name.encode(errors="surrogatepass")
    if not label:
        return tag(key, "fingerprint/own", mark_id.to_bytes(8, "big") + text)
    holder = label.encode(errors="surrogatepass")
    return tag(key, "fingerprint/holder", mark_id.to_bytes(8, "big") + len(holder).to_bytes(4, "big") + holder + text)


def common_seed(key: Key, name: str) -> int:
    return tag(key, "fingerprint/common", name.encode(errors="surrogatepass"))


def seeds(
    key: Key, ids: Sequence[int], names: Sequence[str], strengths: Sequence[float], label: str = ""
) -> np.ndarray:
    """Return a row for each picture; see `Seeds` in kernels/fingerprint.h."""
    rows = [
        (own_seed(key, mark_id, name, label), common_seed(key, name), min(round(strength * USUAL_LEVEL), MOST_LEVEL))
        for mark_id, name, strength in zip(ids, names, strengths, strict=True)
    ]
    return np.array(rows, np.uint64)
