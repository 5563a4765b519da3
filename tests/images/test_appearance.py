"""Every verdict on a picture's appearance, each on what it is meant for."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from support import photo

from gpuwm.images import annotations
from gpuwm.images.annotations import Certainty, appearance_of

SURE, LIKELY, POSSIBLE, NONE = Certainty
Y, X = np.mgrid[:256, :256]
DICE = np.random.default_rng(0)
PHOTO = np.asarray(photo(size=(256, 256)))
DISC = np.hypot(X - 120, Y - 130) < 70
HILLS = 127 + 60 * np.sin(X / 30) + 60 * np.cos(Y / 23)
SLOPES = np.dstack([np.sin(X / 9.0), np.cos(Y / 7.0), np.ones_like(X)])
LOOK_UP = np.stack([np.arange(256), 255 - np.arange(256), np.arange(256) * 7 % 256], 1)
BLOTS = np.dstack([DISC * 200, (X > 200) * 150, (Y > 220) * 250]).astype(float)


def noise(size):
    return DICE.normal(0, size, X.shape)


CASES = [
    ("too small to be a picture", POSSIBLE, PHOTO[:2, :2], False),
    ("thin lines on white", LIKELY, (X % 16 > 0) * 255, False),
    ("few values", SURE, DISC * 7 + X // 64, False),
    ("flat regions with hard edges", SURE, DICE.integers(0, 256, (16, 16, 3))[Y // 16, X // 16], False),
    ("classes whose neighbours have unrelated values", SURE, DICE.integers(0, 200, (128, 256))[Y // 2, X], False),
    ("a matte", SURE, ndimage.gaussian_filter(DISC * 255.0, 2), False),
    ("smooth, with no texture", SURE, HILLS, False),
    ("smooth, with holes", SURE, (HILLS * 100 + noise(20)) * ~DISC + 0.0, False),
    ("scattered measurements", SURE, (DICE.random(X.shape) < 0.3) * (HILLS * 100 + noise(99)), False),
    ("grey, with little texture", LIKELY, HILLS + noise(0.6), False),
    ("grey", POSSIBLE, PHOTO[..., 1] * 0.9 + 10 + noise(2), False),
    (
        "unit vectors, as in a normal map",
        SURE,
        127.5 * (1 + SLOPES / np.linalg.norm(SLOPES, axis=2, keepdims=True)),
        False,
    ),
    ("a channel of flags, as in a flow map", SURE, np.dstack([HILLS * 99, 9 * Y, DISC]), False),
    ("a few flat colours", SURE, ndimage.gaussian_filter(BLOTS, (0.7, 0.7, 0)), True),
    ("smooth colours, with no texture", LIKELY, np.dstack([HILLS, X / 3, Y / 4]), False),
    ("a map in false colours", LIKELY, LOOK_UP[HILLS.astype(int)][..., [0, 2, 1]], False),
    ("little texture", POSSIBLE, np.where(np.hypot(X - 120, Y - 130)[..., None] < 90, PHOTO, 255), False),
    ("", NONE, PHOTO, False),
]


@pytest.mark.parametrize(("why", "certainty", "values", "lossy"), CASES, ids=[case[0] for case in CASES])
def test_each_verdict(why, certainty, values, lossy):
    samples = np.atleast_3d(np.rint(values).clip(0).astype(np.uint16 if np.max(values) > 300 else np.uint8))
    assert appearance_of(samples, lossy)[:2] == (certainty, why)


def test_no_verdict_lacks_a_case():
    given = re.findall(r'Appearance\(Certainty[^"\n]*"([^"]+)"', Path(annotations.__file__).read_text())
    assert set(given) == {why for why, *_ in CASES} - {""}
