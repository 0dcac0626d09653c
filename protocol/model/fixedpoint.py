"""Integer arithmetic at scale s = 2^f. Every result is exact and within ±(2^62 − 1), or `Overflow`.

int64 wraps silently, and a wrap in the evaluator's scan would be a forgery, so the kernels check every
product.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from gkr_hnd.crypto import kernels
from gkr_hnd.crypto.exact.matrix import BOUND, Integers, peak
from gkr_hnd.crypto.exact.rounding import quantise as quantise


def near(x: Fraction) -> int:
    """To nearest, halves away from zero, for x ≥ 0."""
    return (2 * x.numerator + x.denominator) // (2 * x.denominator)


def rescale(accumulator: Integers, bits: int) -> Integers:
    """RS(A): the Q of A = 2^bits·Q + R, halves away from zero."""
    return kernels.pointwise.rescale(accumulator, bits)


def multiply(a: Integers, b: Integers, bits: int = 0) -> Integers:
    """a ⊙ b/2^bits, halves away from zero. The product itself must fit."""
    return kernels.pointwise.combine(kernels.pointwise.MULTIPLY, a, b, bits)


def scaled(a: Integers, b: Integers, bits: int) -> Integers:
    """The same, but only the result must fit."""
    return kernels.pointwise.combine(kernels.pointwise.SCALE, a, b, bits)


def add(a: Integers, b: Integers, bits: int = 0) -> Integers:
    """a/2^bits + b, halves away from zero."""
    return kernels.pointwise.combine(kernels.pointwise.ADD, a, b, bits)


def inverse_rms(x: Integers, epsilon: float, fraction_bits: int, bits: int) -> Integers:
    """2^bits / √(mean x² + ε·s²) for each row, to nearest, as a column."""
    return kernels.norms.inverse_rms(x, square_floor(epsilon, x.shape[-1], fraction_bits), bits)


@lru_cache(maxsize=64)
def square_floor(epsilon: float, width: int, fraction_bits: int) -> int:
    """ε·d·s², which a norm adds to a row's sum of squares."""
    return max(1, near(Fraction(epsilon) * width * 4**fraction_bits))


def inverse_l1(x: Integers, epsilon: float, fraction_bits: int) -> Integers:
    """s² / (Σ|x| + ε·s) along the last axis, to nearest."""
    floor = max(1, near(Fraction(epsilon) * 2**fraction_bits))
    kind = np.int64 if peak(x) * x.shape[-1] + floor <= BOUND else object
    total = np.abs(x).sum(axis=-1, keepdims=True, dtype=kind) + floor
    return np.asarray((2 * 4**fraction_bits + total) // (2 * total), np.int64)
