"""Exact products against Python's integers."""

import numpy as np
import pytest

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.matrix import BOUND, Matrix, matmul


def integers(rng, bits, *shape):
    return rng.integers(-(2**bits) + 1, 2**bits, shape)


def product_or_overflow(left, right):
    try:
        return matmul(left, right).tolist()
    except Overflow:
        return Overflow


def expected(left, right):
    exact = left.astype(object) @ right.astype(object)
    return exact.tolist() if abs(exact).max() <= BOUND else Overflow


@pytest.mark.parametrize("inner", [1, 7])
def test_every_pair_of_widths(inner):
    rng = np.random.default_rng(inner)
    for left_bits in range(63):
        for right_bits in range(min(63, 68 - left_bits)):
            left, right = integers(rng, left_bits, 2, inner), integers(rng, right_bits, inner, 3)
            assert product_or_overflow(left, right) == expected(left, right), (left_bits, right_bits)


@pytest.mark.parametrize("inner", [3, 4097, 9001])
@pytest.mark.parametrize("sign", [1, -1])
def test_sums_that_never_cancel(inner, sign):
    """Constant odd entries meet the Cauchy–Schwarz bound, and need every bit of the result."""
    for total in range(50, 65):
        for right_bits in (1, 16, 24, 36):
            a, b = (2 ** (total - right_bits) // inner) | 1, sign * (2**right_bits - 1)
            exact = [[a * b * inner]] if abs(a * b * inner) <= BOUND else Overflow
            assert product_or_overflow(np.full((1, inner), a), np.full((inner, 1), b)) == exact


@pytest.mark.parametrize("bits", [20, 31, 40, 53, 61, 62])
@pytest.mark.parametrize("half", [2, 2500])
def test_huge_terms_that_cancel_are_not_refused(bits, half):
    rng = np.random.default_rng(bits)
    a, b = integers(rng, bits, 2, half), integers(rng, bits, half, 2)
    left, right = np.hstack([a, [[3], [-5]], a]), np.vstack([b, [[7, 11]], -b])
    assert matmul(left, right).tolist() == [[21, 33], [-35, -55]]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_itself_fits_and_one_more_does_not(sign):
    left = sign * np.array([[2**31 + 1, 1]])
    assert matmul(left, np.array([[2**31 - 1], [0]])).tolist() == [[sign * BOUND]]
    with pytest.raises(Overflow):
        matmul(left, np.array([[2**31 - 1], [1]]))


def test_a_product_that_wraps_to_zero_is_refused():
    with pytest.raises(Overflow):
        matmul(np.array([[2**32]]), np.array([[2**32]]))


@pytest.mark.parametrize("bits", range(0, 63, 2))
def test_registered_matrices_and_stacks(bits):
    rng = np.random.default_rng(bits)
    weights = (integers(rng, bits, 5, 4) // 2).astype(np.float64)
    for left_bits in (0, max(0, 50 - bits), max(0, 60 - bits), 62 - bits, 62):
        left, stack = integers(rng, left_bits, 2, 3, 5), integers(rng, bits, 2, 4, 5).mT
        assert product_or_overflow(left[0], Matrix(weights)) == expected(left[0], weights.astype(np.int64))
        assert product_or_overflow(left, stack) == expected(left, stack)
