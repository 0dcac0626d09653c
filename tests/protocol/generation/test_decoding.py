"""From logits to a token."""

import math
from itertools import product

import numpy as np
import pytest

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.protocol.model.decoding import choose
from gkr_hnd.protocol.wire.messages import MAX_TEMPERATURE, Decoding
from gkr_hnd.workers.requester import decoding_options

PROBABILITIES = np.array([0.05, 0.4, 0.02, 0.25, 0.1, 0.03, 0.15])


def fixed(logits, f=20):
    return np.rint(np.asarray(logits) * 2**f).astype(np.int64)


def draws(logits, decoding, count=200, f=20):
    return [choose(fixed(logits, f), decoding, position, f) for position in range(count)]


def assert_frequencies(tokens, weights):
    """Nothing outside the support, and χ² below its 99.9th percentile for up to six degrees of freedom."""
    counts, expected = np.bincount(tokens, minlength=len(weights)), weights / weights.sum() * len(tokens)
    assert np.array_equal(counts > 0, weights > 0)
    assert ((counts - expected)[weights > 0] ** 2 / expected[weights > 0]).sum() < 22.5


def test_greedy_takes_the_largest_by_one_unit_and_the_lowest_id_of_a_tie():
    assert choose(np.array([5, 9, 10, 9]), Decoding(), 0, 20) == 2
    assert choose(np.array([-5, -1, -3, -1]), Decoding(), 0, 20) == 1


def test_ties_at_the_edge_of_top_k_and_top_p_go_to_the_lowest_ids():
    logits = [0, 1, 1, 0, 1, 1]
    assert set(draws(logits, Decoding(1.0, top_k=1))) == {1}
    assert set(draws(logits, Decoding(1.0, top_k=3))) == {1, 2, 4}
    assert set(draws([0] * 40, Decoding(1.0, top_p=0.125))) == {0, 1, 2, 3, 4}


@pytest.mark.parametrize(
    ("top_p", "kept"), [(0.0, 1), (5e-324, 1), (0.25, 1), (math.nextafter(0.25, 1), 2), (0.75, 3), (1.0, 4)]
)
def test_the_nucleus_is_the_shortest_prefix_that_reaches_top_p(top_p, kept):
    assert set(draws([3] * 4, Decoding(1.0, top_p=top_p))) == set(range(kept))


@pytest.mark.parametrize(
    ("decoding", "kept"),
    [
        (Decoding(1.0), range(7)),
        (Decoding(0.6, seed=1), range(7)),
        (Decoding(3.0, seed=2**64 - 1), range(7)),
        (Decoding(MAX_TEMPERATURE, top_k=100), range(7)),
        (Decoding(1.0, top_k=3), [1, 3, 6]),
        (Decoding(1.0, top_p=0.85), [1, 3, 6, 4]),
        (Decoding(0.5, top_p=0.85), [1, 3]),  # temperature comes first,
        (Decoding(1.0, top_k=3, top_p=0.8), [1, 3]),  # then top-k, then top-p of what is left
    ],
)
def test_frequencies_match_the_distribution(decoding, kept):
    weights = PROBABILITIES ** (1 / decoding.temperature) * np.isin(range(7), kept)
    assert_frequencies(draws(np.log(PROBABILITIES) - 90, decoding, 2500), weights)


@pytest.mark.parametrize("f", [8, 24])
def test_frequencies_over_seeds_at_one_position(f):
    logits = fixed(np.log(PROBABILITIES), f)
    assert_frequencies(
        [choose(logits, Decoding(1.0, seed=seed), 5, f) for seed in range(2500)], PROBABILITIES
    )


def test_the_draw_is_the_hash_of_seed_and_position():
    for seed, position in [(0, 0), (1, 0), (0, 1), (2**64 - 1, 16_384)]:
        hashed = digest("draw", seed.to_bytes(8, "little"), position.to_bytes(4, "little"))
        expected = int.from_bytes(hashed, "little") % (1000 << 30) >> 30  # equal logits weigh 2^30 each
        assert choose(np.zeros(1000, np.int64), Decoding(1.0, seed=seed), position, 20) == expected


@pytest.mark.parametrize(
    ("temperature", "f"), [*product([5e-324, 1e-9, 1.0, 500.0], [8, 24]), (MAX_TEMPERATURE, 8)]
)
def test_the_widest_gaps_do_not_wrap(temperature, f):
    logits = np.array([-(2 ** (62 - f)), 2 ** (62 - f), 0])
    assert {choose(logits, Decoding(temperature), position, f) for position in range(50)} == {1}


def test_a_vanishing_temperature_is_greedy():
    assert {choose(np.array([0, 1, 0]), Decoding(1e-300), position, 24) for position in range(50)} == {1}


@pytest.mark.parametrize(
    ("given", "decoding"),
    [
        ((None, None, None, None), Decoding()),
        ((None, None, None, 7), Decoding()),
        ((0, 5, 0.5, 7), Decoding()),
        ((-0.0, None, None, None), Decoding()),
        ((None, 5, None, 7), Decoding(1.0, 5, 1.0, 7)),
        ((None, None, 0.5, 0), Decoding(1.0, 0, 0.5, 0)),
        ((2, 10**12, 1, 7), Decoding(2.0, 2**19, 1.0, 7)),
    ],
)
def test_options(given, decoding):
    assert repr(decoding_options(*given)) == repr(decoding)


def test_the_client_draws_a_seed_if_it_is_given_none():
    assert len({decoding_options(1.0, None, None, None).seed for _ in range(3)}) == 3


@pytest.mark.parametrize(
    ("given", "named"),
    [
        *(((t, None, None, None), "temperature") for t in (-1, math.nan, math.inf)),
        ((1, -1, None, None), "top-k"),
        *(((1, None, p, None), "top-p") for p in (0, 1.1, math.nan)),
        *(((1, None, None, seed), "seed") for seed in (-1, 2**64)),
    ],
)
def test_a_bad_option_is_named(given, named):
    with pytest.raises(BadInput, match=named):
        decoding_options(*given)
