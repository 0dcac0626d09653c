"""Vectors of field elements as 16-bit limbs, and their weighted sums by BLAS alone, as an auditor needs them.

A product of limbs is one float64 matrix product whose entries are the digits, in base 2^16, of the results.
Only the results become gmpy2 numbers.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from .. import field
from ..field import P, Scalar, Vector
from .matrix import Floats, Integers

LIMBS = 16
_MOST_ROWS = 1 << 21  # so many products of two limbs sum to less than 2^53


def to_limbs(scalars: Iterable[Scalar]) -> Floats:
    return np.frombuffer(field.to_bytes(scalars), "<u2").reshape(-1, LIMBS).astype(np.float64)


def _to_scalars(digits: Integers) -> Vector:
    carried = _carry(digits.reshape(len(digits), -1) + _multiple_of_p(len(digits)))
    numbers = field.naturals(carried.astype("<u2").T.tobytes(), 2 * len(digits))
    return np.asarray(field.vector(numbers) % P).reshape(digits.shape[1:])


def weigh_rows(weights: Vector, limbs: Floats) -> Vector:
    """weights @ table in F_p, by BLAS, given the table's limbs."""
    return weigh_limbs(to_limbs(weights), limbs)


def weigh_limbs(weights: Floats, limbs: Floats) -> Vector:
    """The same, given the limbs of the weights too."""
    if len(weights) > _MOST_ROWS:
        raise ValueError(f"cannot weigh {len(weights)} rows exactly")
    parts = np.tensordot(weights, limbs, (0, 0)).astype(np.int64)  # (limb, column, limb)
    digits = np.zeros((2 * LIMBS + 2, limbs.shape[1]), np.int64)
    for k, part in enumerate(parts):
        digits[k : k + LIMBS] += part.T
    return _to_scalars(digits)


@cache
def _multiple_of_p(count: int) -> Integers:
    """In the middle of what `count` digits can hold, as a column: adding it leaves no number negative."""
    data = field.to_bytes([(1 << 16 * count - 1) // P * P], 2 * count)
    return np.frombuffer(data, "<u2").astype(np.int64)[:, None]


def _carry(digits: Integers) -> Integers:
    """In place: every digit into [0, 2^16), but for the last, which keeps the sign."""
    for k in range(len(digits) - 1):
        digits[k + 1] += digits[k] >> 16
    digits[:-1] &= 0xFFFF
    return digits
