"""Factored tables must give the very messages that they give when written out."""

import random
from math import prod

import numpy as np
import pytest
from support.reference import matrix_extension

from gkr_hnd.crypto import field
from gkr_hnd.crypto.exact.limbs import to_limbs, weigh_rows
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.grid import Causal, LowRank, padded, prove_grid
from gkr_hnd.crypto.multilinear import variables
from gkr_hnd.crypto.sumcheck import verify_sumcheck
from gkr_hnd.crypto.transcript import Transcript


def table(rng, *shape):
    return field.vector(rng.randrange(P) for _ in range(prod(shape))).reshape(shape)


def factor(rng, kind, n):
    """It, and it written out."""
    if kind in (LowRank, Causal):
        left, right = table(rng, n, 3), table(rng, 3, n)
        return kind(left, right), left @ right % P * (np.tri(n, dtype=int) if kind is Causal else 1)
    return (table(rng, *{"dense": (n, n), "row": (1, n), "column": (n, 1)}[kind]),) * 2


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("kind", [LowRank, Causal])
def test_products_from_either_side(kind, n):
    rng = random.Random(n)
    factored, dense = factor(rng, kind, n)
    for other in (table(rng, n), table(rng, n, 2)):
        assert np.array_equal(factored @ other % P, dense @ other % P)
        assert np.array_equal(other.T @ factored % P, other.T @ dense % P)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize(
    "kinds",
    [
        ("dense", "dense", "row", "column"),
        ("dense", "row", "column", "column"),
        ("dense", LowRank),
        (LowRank, "row", "column"),
        (LowRank, Causal, "row", "column"),
    ],
)
def test_a_grid_reduces_its_sum_to_its_factors(kinds, n):
    rng, m, degree = random.Random(n), variables(n), len(kinds)
    factors, dense = zip(*(factor(rng, kind, n) for kind in kinds), strict=True)
    messages, values = prove_grid(Transcript(b"s"), factors, (m, m), degree)
    assert (messages, values) == prove_grid(Transcript(b"s"), dense, (m, m), degree)
    point, value = verify_sumcheck(Transcript(b"s"), prod(dense).sum() % P, messages, 2 * m, degree)
    whole = (np.broadcast_to(padded(d), (1 << m, 1 << m)) for d in dense)
    assert values == [matrix_extension(d, point[m:], point[:m], P) for d in whole]
    assert value == prod(values) % P


def test_weighing_the_most_rows_of_the_largest_limbs_is_exact():
    rows, largest = 16_384, 2**256 - 1
    limbs = to_limbs([largest, 1] * rows).reshape(rows, 2, -1)
    weighed = weigh_rows(field.vector([largest] * rows), limbs)
    assert weighed.tolist() == [rows * largest**2 % P, rows * largest % P]
