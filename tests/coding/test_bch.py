import itertools

import galois
import numpy as np
import pytest

from gpuwm.coding.codes import PAPER_CODES, PRIMITIVE_POLYNOMIALS, bch, galois_field, unpack
from gpuwm.coding.decode import chase, chien_roots, correct, error_positions, table_roots
from gpuwm.coding.flips import MOST_FLIPS, cheapest, solution_table

ALL_CODES = [*PAPER_CODES, (63, 51, 2), (63, 45, 3), (127, 106, 3)]
LEAST_FLIPS = {
    (15, 11, 1): [1, 15],
    (15, 7, 2): [1, 15, 105, 135],
    (15, 5, 3): [1, 15, 105, 455, 420, 28],
    (31, 26, 1): [1, 31],
    (31, 21, 2): [1, 31, 465, 527],
    (31, 16, 3): [1, 31, 465, 4495, 13020, 14756],
}


def galois_twin(m):
    return galois.GF(2**m, irreducible_poly=PRIMITIVE_POLYNOMIALS[m], compile="python-calculate")


def every_short_pattern(code):
    counts = range(MOST_FLIPS[code.t] + 1)
    chosen = itertools.chain.from_iterable(itertools.combinations(range(code.n), count) for count in counts)
    patterns = np.array(sorted(sum(1 << j for j in positions) for positions in chosen))
    return patterns, code.syndromes(unpack(patterns, code.n))


@pytest.mark.parametrize(("m", "rows"), [(4, 2), (5, 5), (6, 10), (7, 21)])
def test_field_agrees_with_galois(m, rows):
    field, twin = galois_field(m), galois_twin(m)
    a, b = np.random.default_rng(m).integers(1, 2**m, (2, 300))
    assert np.array_equal(field.multiply(a, b), twin(a) * twin(b))
    assert np.array_equal(field.divide(a, b), twin(a) / twin(b))
    assert len(field.k.host) == rows


@pytest.mark.parametrize(("n", "k", "t"), ALL_CODES)
def test_encoding_and_decoding_agree_with_galois(n, k, t):
    code, twin = bch(n, t), galois.BCH(n, k, extension_field=galois_twin(n.bit_length()))
    assert (code.k, code.generator) == (k, int(twin.generator_poly))
    random = np.random.default_rng(n + t)
    data = random.integers(0, 2, (36, k), np.uint8)
    words = code.encode(data)
    assert np.array_equal(words[:, ::-1], twin.encode(galois.GF2(data[:, ::-1])))
    for index, word in enumerate(words):
        word[random.choice(n, index % (t + 3), replace=False)] ^= 1
    expected, expected_errors = twin.decode(galois.GF2(words[:, ::-1]), output="codeword", return_errors=True)
    corrected, errors = correct(code, words, code.syndromes(words))
    assert np.array_equal(errors, expected_errors)
    assert np.array_equal(corrected[errors >= 0, ::-1], expected[errors >= 0])


@pytest.mark.parametrize(("n", "k", "t"), ALL_CODES)
def test_tables_and_chien_find_the_same_roots(n, k, t):
    code = bch(n, t)
    every = np.arange(code.syndrome_count, dtype=np.int32)
    syndromes = every if len(every) <= 2**15 else np.random.default_rng(0).choice(every, 2**15)
    (by_table, solved), (by_chien, searched) = (error_positions(code, syndromes, f) for f in (table_roots, chien_roots))
    assert solved.any() and np.array_equal(solved, searched)
    assert np.array_equal(np.sort(by_table), np.sort(by_chien))


@pytest.mark.parametrize(("n", "k", "t"), PAPER_CODES)
def test_every_syndrome_is_reached_with_its_least_flips(n, k, t):
    code = bch(n, t)
    patterns = solution_table(code)[code.syndrome_of_remainder.host]
    assert np.bincount(unpack(patterns, n).sum(-1).min(-1).astype(int)).tolist() == LEAST_FLIPS[n, k, t]


@pytest.mark.parametrize(("n", "k", "t"), PAPER_CODES)
def test_the_table_holds_exactly_the_short_patterns(n, k, t):
    code = bch(n, t)
    occurring = code.syndrome_of_remainder.host
    rows = solution_table(code)[occurring]
    assert (code.syndromes(unpack(rows, n)) == occurring[:, None]).all()
    assert np.array_equal(np.unique(rows), every_short_pattern(code)[0])


@pytest.mark.parametrize(("n", "k", "t"), PAPER_CODES)
def test_cheapest_equals_brute_force(n, k, t):
    code, random = bch(n, t), np.random.default_rng(k)
    patterns, their_syndromes = every_short_pattern(code)
    syndromes, costs = random.choice(their_syndromes, 200), random.integers(0, 129, (200, n))
    for chosen, syndrome, cost in zip(cheapest(code, syndromes, costs), syndromes, costs, strict=True):
        rivals = patterns[their_syndromes == syndrome]
        assert chosen == rivals[(unpack(rivals, n) @ cost).argmin()]


def test_chase_lists_distinct_codewords_and_corrects_past_t():
    code, random = bch(127, 3), np.random.default_rng(1)
    sent = code.encode(random.integers(0, 2, (4, code.k), np.uint8))
    soft = (1 - 2.0 * sent) * random.uniform(800, 1200, sent.shape)
    soft[:, :7] *= -0.1
    soft[:, 50:52] *= -1
    for word, row in zip(sent, soft.astype(np.int32), strict=True):
        words, costs = chase(code, row, np.argsort(abs(row)), listed=5, doubtful=10)
        words, costs = words[costs >= 0], costs[costs >= 0]
        assert len(np.unique(words, axis=0)) == len(words) > 16 and not code.syndromes(words).any()
        assert (words == word).all(axis=1).any()
        assert ((words != (row < 0)) @ abs(row) == costs).all()
