"""The paper's pieces, as a program calls them."""

import itertools

import numpy as np
import pytest
from scipy import fft

from gpuwm import GpuwmError, dct
from gpuwm.bch import BCH
from gpuwm.coding.codes import PAPER_CODES

CODES = [(7, 4, 1), (7, 1, 3), *PAPER_CODES, (63, 45, 3), (127, 113, 2), (255, 247, 1), (255, 239, 2), (255, 231, 3)]


@pytest.mark.parametrize("roots", ["table", "chien"])
@pytest.mark.parametrize(("n", "k", "t"), CODES)
def test_up_to_t_errors_are_corrected(n, k, t, roots):
    dice = np.random.default_rng(n + k)
    code = BCH(n, k)
    data = dice.integers(0, 2, (3, 2000, k))
    counts = dice.integers(0, t + 1, (3, 2000))
    words = code.encode(data)
    assert code.t == t and not code.syndromes(words).any() and code.syndromes(words).shape == (3, 2000, t)
    decoded, corrected = code.decode(words ^ (dice.random(words.shape).argsort() < counts[..., None]), roots)
    assert np.array_equal(decoded, data) and np.array_equal(corrected, counts)


def test_every_word_decodes_to_its_neighbour_or_fails():
    code = BCH(15, 7)
    words = np.array(list(itertools.product((0, 1), repeat=15)), np.uint8)
    data, counts = code.decode(words)
    assert np.bincount(counts + 1).tolist() == [2**15 - 128 * 121, 128, 128 * 15, 128 * 105]
    assert np.array_equal((code.encode(data) != words).sum(axis=1)[counts >= 0], counts[counts >= 0])


@pytest.mark.parametrize(("n", "k", "t"), PAPER_CODES[:3])
def test_a_message_takes_the_fewest_flips(n, k, t):
    code = BCH(n, k)
    words = np.array(list(itertools.product((0, 1), repeat=n)), np.uint8)
    messages = code.extract(words)
    flips = code.embed(np.zeros_like(words), messages)
    assert np.array_equal(code.extract(flips), messages) and (flips.sum(axis=1) <= words.sum(axis=1)).all()


def test_one_word_and_none():
    code = BCH(7, 4)
    data, count = code.decode(code.encode([1, 0, 1, 1]) ^ np.eye(7, dtype=np.uint8)[2])
    assert (data.tolist(), count) == ([1, 0, 1, 1], 1)
    assert code.decode(np.zeros((0, 7)))[0].shape == (0, 4)


@pytest.mark.parametrize("white", [1.0, 255, 65535])
def test_the_transform_is_the_orthonormal_one(white):
    planes = np.random.default_rng(0).uniform(0, white, (2, 24, 80))[..., ::2]
    expected = fft.dctn(planes.reshape(2, 3, 8, 5, 8).swapaxes(2, 3), axes=(3, 4), norm="ortho")
    assert np.abs(dct.forward(planes) - expected).max() < white / 510
    assert np.abs(dct.inverse(expected) - planes).max() < white / 510


@pytest.mark.parametrize(
    "call",
    [
        lambda: BCH(16, 11),
        lambda: BCH(15, 8),
        lambda: BCH(15, 7).decode(np.zeros(14)),
        lambda: BCH(63, 45).extract(np.zeros(63)),
        lambda: dct.forward(np.zeros((8, 9))),
        lambda: dct.inverse(np.zeros((8, 8))),
    ],
)
def test_wrong_arguments_are_named(call):
    with pytest.raises(GpuwmError):
        call()
