"""Exact products of integer matrices, through float64 BLAS.

By Cauchy–Schwarz no partial sum of a·b exceeds ‖a‖·‖b‖. While that is below 2^53 every intermediate is
an integer that float64 holds, so the result is exact in any summation order, with or without FMA, on any
number of threads. Wider operands are cut into limbs until that holds. The norms choose the route, never
the result.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import Overflow
from .rounding import STORED_TYPES, pieces, quantise_narrow

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

BOUND = 2**62 - 1
_MARGIN = 1 + 2.0**-20  # covers the rounding of two norms over up to 2^30 entries each
_EXACT = 2.0**53 / _MARGIN


def peak(values: NDArray[Any]) -> int:
    """max |value|"""
    return max(int(values.max()), -int(values.min()))


def narrow(values: NDArray[Any]) -> Integers:
    """The same integers as int64, or `Overflow`."""
    largest = peak(values)
    if largest > BOUND:
        raise Overflow(f"a value needs {largest.bit_length()} bits, and 62 is the limit")
    return values.astype(np.int64, copy=False)


class Matrix:
    """Registered weights: the integers stored·2^shift, left in the type and the memory that they came in."""

    def __init__(self, stored: NDArray[Any], shift: int = 0):
        if stored.ndim != 2 or not stored.size or stored.dtype not in STORED_TYPES:
            raise ValueError(f"weights cannot be {stored.dtype} of shape {stored.shape}")
        self.stored = np.asarray(stored) if stored.flags.forc else np.ascontiguousarray(stored)
        self.shift = shift

    @classmethod
    def quantise(cls, tensor: NDArray[Any], fraction_bits: int, what: str) -> "Matrix":
        """round_away(2^f·tensor), stored row by row in the narrowest type that holds it."""
        return cls(quantise_narrow(tensor, fraction_bits, what), fraction_bits)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[0], self.stored.shape[1]

    @property
    def T(self) -> "Matrix":
        return Matrix(self.stored.T, self.shift)

    @property
    def by_rows(self) -> bool:
        """Whether memory holds it row by row. Otherwise it holds the transpose so."""
        return self.stored.flags.c_contiguous

    @property
    def values(self) -> Floats:
        """All the integers at once, which may take four times the memory."""
        return self.widen(...)

    def widen(self, index: Any) -> Floats:
        """The integers of stored[index]."""
        values = self.stored[index].astype(np.float64, copy=False)
        return values * 2.0**self.shift if self.shift else values  # type: ignore[no-any-return]

    def rows(self, index: Integers | slice) -> Integers:
        return self.widen(index).astype(np.int64)

    @cached_property
    def bits(self) -> int:
        lying = self if self.by_rows else self.T
        return max(peak(lying.widen(rows)) for rows in pieces(lying.stored)).bit_length()

    @cached_property
    def column_norm(self) -> float:
        if not self.by_rows:
            return max(_row_norm(self.T.widen(rows)) for rows in pieces(self.stored.T))
        parts = map(self.widen, pieces(self.stored))
        return math.sqrt(np.max(sum(np.einsum("ij,ij->j", part, part) for part in parts)))


def matmul(left: Integers, right: Integers | Matrix) -> Integers:
    """left @ right, over any leading axes, or `Overflow`."""
    if not isinstance(right, Matrix):
        b = right.astype(np.float64)
        return _product(left, right, b, _row_norm(b.mT))
    whole = right.stored.dtype == np.float64 and not right.shift
    parts = [right.stored] if whole else (right.widen((..., part)) for part in pieces(right.stored.T))
    results = [_product(left, b, b, right.column_norm) for b in parts]
    return results[0] if whole else np.concatenate(results, axis=-1)


def _product(left: Integers, whole: NDArray[Any], b: Floats, b_norm: float) -> Integers:
    a = left.astype(np.float64)
    bound = _row_norm(a) * b_norm
    if bound < _EXACT:
        return (a @ b).astype(np.int64)
    # Past 2^62 the sum of the partial products might not fit, so it is taken without bound.
    kind = np.int64 if bound * _MARGIN < BOUND else object
    parts = _partial_products(left, whole, b, b_norm)
    return narrow(sum(part.astype(np.int64).astype(kind, copy=False) << shift for shift, part in parts))  # type: ignore[arg-type]


def split(values: NDArray[Any], bits: int, width: int) -> Iterator[tuple[int, Floats]]:
    """(shift, limb) with values = Σ limb·2^shift and |limb| ≤ 2^width, given |values| < 2^bits."""
    if bits <= width:
        yield 0, values.astype(np.float64, copy=False)
        return
    values = values.astype(np.int64, copy=False)
    *shifts, top = range(0, bits, width)
    for shift in shifts:
        yield shift, ((values >> shift if shift else values) & ((1 << width) - 1)).astype(np.float64)
    yield top, (values >> top).astype(np.float64)


def _partial_products(
    left: Integers, right: NDArray[Any], b: Floats, b_norm: float
) -> Iterator[tuple[int, Floats]]:
    # A limb of `width` bits has norm at most 2^width·√n.
    root = math.sqrt(left.shape[-1])
    limbs = [(0, b)]
    if b_norm * root > 2.0**40:
        limbs, b_norm = list(split(right, peak(right).bit_length(), 16)), 2.0**16 * root
    width = int(_EXACT / (b_norm * root)).bit_length() - 1
    for left_shift, left_limb in split(left, peak(left).bit_length(), width):
        for right_shift, right_limb in limbs:
            yield left_shift + right_shift, left_limb @ right_limb


def _row_norm(values: Floats) -> float:
    return math.sqrt(np.einsum("...i,...i->...", values, values).max())
