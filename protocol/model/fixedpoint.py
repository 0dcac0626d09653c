"""Integer arithmetic at scale s = 2^f. Every result is exact and within ±(2^62 − 1), or `Overflow`.

NumPy's int64 wraps silently, and a wrap in the evaluator's scan would be a forgery, so every product is
bounded before it is taken.
"""

from fractions import Fraction

import numpy as np
from gmpy2 import isqrt

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.matrix import BOUND, Integers, narrow, peak, split
from gkr_hnd.crypto.exact.rounding import quantise as quantise


def near(x: Fraction) -> int:
    """To nearest, halves away from zero, for x ≥ 0."""
    return (2 * x.numerator + x.denominator) // (2 * x.denominator)


def rescale(accumulator: Integers, bits: int) -> Integers:
    """RS(A): the Q of A = 2^bits·Q + R, halves away from zero."""
    result = accumulator >> 63  # −1 where negative, which sends an exact half down
    result += accumulator
    result += 1 << bits - 1
    result >>= bits
    return result


def multiply(a: Integers, b: Integers) -> Integers:
    """a ⊙ b"""
    if peak(a) * peak(b) <= BOUND:
        return a * b
    # The peaks need not meet. Below 2^62.5 by the float estimate, the true product cannot wrap.
    estimate = peak(a.astype(np.float64) * b)
    if estimate > 3 << 61:
        raise Overflow(f"a value needs {estimate.bit_length()} bits, and 62 is the limit")
    return narrow(a * b)


def scaled(a: Integers, b: Integers, bits: int) -> Integers:
    """a ⊙ b/2^bits, halves away from zero. Only the result must fit, and not the product."""
    if peak(a) * peak(b) <= BOUND:
        return rescale(a * b, bits)
    a, b = np.broadcast_arrays(a, b)
    wide = np.abs(a.astype(np.float64) * b) >= 2.0**61
    result = rescale(np.where(wide, 0, a) * b, bits)
    if wide.any():
        product = a[wide].astype(object) * b[wide].astype(object)
        result[wide] = narrow((product + (product >= 0).astype(object) + (1 << bits - 1) - 1) >> bits)
    return result


def add(a: Integers, b: Integers) -> Integers:
    return narrow(a + b)  # two values within the bound cannot wrap


def inverse_rms(x: Integers, epsilon: float, fraction_bits: int, bits: int) -> Integers:
    """2^bits / √(mean x² + ε·s²) for each row, to nearest, as a column."""
    d = x.shape[-1]
    floor = max(1, near(Fraction(epsilon) * d * 4**fraction_bits))
    roots = [(int(isqrt((4 * d << 2 * bits) // (total + floor))) + 1) // 2 for total in _sums_of_squares(x)]
    return np.array(roots, np.int64)[:, None]  # at most 2^bits·√d ≤ 2^60


def inverse_l1(x: Integers, epsilon: float, fraction_bits: int) -> Integers:
    """s² / (Σ|x| + ε·s) along the last axis, to nearest."""
    floor = max(1, near(Fraction(epsilon) * 2**fraction_bits))
    kind = np.int64 if peak(x) * x.shape[-1] + floor <= BOUND else object
    total = np.abs(x).sum(axis=-1, keepdims=True, dtype=kind) + floor
    return np.asarray((2 * 4**fraction_bits + total) // (2 * total), np.int64)


def _sums_of_squares(x: Integers) -> list[int]:
    """Without bound: limbs are narrow enough for float64 to sum their products exactly."""
    limbs = list(split(x, peak(x).bit_length(), (53 - x.shape[-1].bit_length()) // 2))
    totals = np.zeros(len(x), dtype=object)
    for k, (i, a) in enumerate(limbs):
        for j, b in limbs[k:]:
            totals += np.vecdot(a, b).astype(np.int64).astype(object) << i + j + (i != j)
    return list(totals)
