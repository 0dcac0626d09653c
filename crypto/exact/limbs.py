"""An integer matrix times a vector of field elements, without making big integers of the matrix.

The vector is cut into 16-bit limbs, so the product is one float64 matrix product whose entries are the
digits, in base 2^16, of the results. Only the results become gmpy2 numbers.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import field
from ..field import P, Scalar, Vector
from .matrix import Floats, Integers, Matrix, split
from .rounding import pieces

LIMBS = 16
DIGITS = 24  # room for 255 + 63 bits a product, and for the carries of a long sum
_RUN = 4096  # terms summed in one float64 product: leaves 53 − 16 − 12 = 25 bits for a matrix limb
_CACHED = 1 << 16  # entries that are converted at a time, so that they are multiplied while in cache


def to_limbs(scalars: Iterable[Scalar]) -> Floats:
    return np.frombuffer(field.to_bytes(scalars), "<u2").reshape(-1, LIMBS).astype(np.float64)


def fold(values: NDArray[Any], bits: int, limbs: Floats) -> Integers:
    """The digits of values @ v, shaped (DIGITS, *values.shape[:-1]), given |values| < 2^bits.

    Digits are not carried, and stay below 2^55 for each run of 4,096 terms. Sums of them are digits too.
    """
    digits = np.zeros((DIGITS, *values.shape[:-1]), np.int64)
    for start in range(0, values.shape[-1], _RUN):
        run = values[..., start : start + _RUN]
        terms = run.shape[-1]
        width = 37 - (terms - 1).bit_length()
        for index in _batches(run, converted=run.dtype != np.float64 or bits > width):
            for shift, limb in split(run[index], bits, width):
                product = (limb @ limbs[start : start + terms]).astype(np.int64)
                _add(digits[:, *index], _last_axis_first(product), shift)
    return digits


def fold_matrix(matrix: Matrix, limbs: Floats) -> Vector:
    """matrix @ v"""
    if matrix.stored.dtype == np.float64 and not matrix.shift:
        return to_scalars(fold(matrix.stored, matrix.bits, limbs))
    parts = [fold(matrix.widen(rows), matrix.bits, limbs) for rows in pieces(matrix.stored)]
    return to_scalars(np.concatenate(parts, axis=1))


def fold_digits(digits: Integers, limbs: Floats) -> Integers:
    """The digits of Σ_i v_i·number_i over the last axis."""
    carried = _carry(digits.copy()).astype(np.float64)
    # Both factors have 16 bits, so up to 2^21 terms are exact.
    product = _last_axis_first((carried @ limbs).astype(np.int64))
    result = np.zeros((DIGITS + LIMBS + 2, *digits.shape[1:-1]), np.int64)
    for k in range(LIMBS):
        result[k : k + DIGITS] += product[k]
    return result


def to_scalars(digits: Integers) -> Vector:
    carried = _carry(digits.reshape(len(digits), -1) + _multiple_of_p(len(digits)))
    numbers = field.naturals(carried.astype("<u2").T.tobytes(), 2 * len(digits))
    return np.asarray(field.vector(numbers) % P).reshape(digits.shape[1:])


def weigh_rows(weights: Vector, limbs: Floats) -> Vector:
    """weights @ table in F_p, by BLAS, given the table's limbs. Exact for up to 2^21 rows."""
    parts = np.tensordot(to_limbs(weights), limbs, (0, 0)).astype(np.int64)  # (limb, column, limb)
    digits = np.zeros((2 * LIMBS + 2, limbs.shape[1]), np.int64)
    for k, part in enumerate(parts):
        digits[k : k + LIMBS] += part.T
    return to_scalars(digits)


@cache
def _multiple_of_p(count: int) -> Integers:
    """In the middle of what `count` digits can hold, as a column: adding it leaves no number negative."""
    data = field.to_bytes([(1 << 16 * count - 1) // P * P], 2 * count)
    return np.frombuffer(data, "<u2").astype(np.int64)[:, None]


def _last_axis_first(values: Integers) -> Integers:
    return values.transpose(-1, *range(values.ndim - 1))


def _batches(values: NDArray[Any], converted: bool) -> list[tuple[Any, ...]]:
    """Indices that cut the leading axes into parts of about `_CACHED` entries."""
    if not converted or values.size <= _CACHED:
        return [(...,)]
    step = max(16, _CACHED // values.shape[-1])
    if values.ndim == 3 and values.shape[1] < step:
        stack = step // values.shape[1]
        return [(slice(i, i + stack),) for i in range(0, len(values), stack)]
    rows = [slice(i, i + step) for i in range(0, values.shape[-2], step)]
    return [(*outer, part) for outer in np.ndindex(values.shape[:-2]) for part in rows]


def _add(digits: Integers, product: Integers, shift: int) -> None:
    """digits += product·2^shift"""
    at, bit = divmod(shift, 16)
    if bit:
        digits[at : at + LIMBS] += (product << bit) & 0xFFFF
        at, product = at + 1, product >> (16 - bit)
    digits[at : at + LIMBS] += product


def _carry(digits: Integers) -> Integers:
    """In place: every digit into [0, 2^16), but for the last, which keeps the sign."""
    for k in range(len(digits) - 1):
        digits[k + 1] += digits[k] >> 16
    digits[:-1] &= 0xFFFF
    return digits
