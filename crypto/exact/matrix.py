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
    """Registered weights: integers held as float64, so that BLAS reads them where they lie."""

    def __init__(self, values: Floats):
        self.values = values

    @cached_property
    def bits(self) -> int:
        return peak(self.values).bit_length()

    @cached_property
    def column_norm(self) -> float:
        return _row_norm(self.values.T)


def matmul(left: Integers, right: Integers | Matrix) -> Integers:
    """left @ right, over any leading axes, or `Overflow`."""
    a = left.astype(np.float64)
    if isinstance(right, Matrix):
        whole, b, b_norm = right.values, right.values, right.column_norm
    else:
        whole, b = right, right.astype(np.float64)  # type: ignore[assignment]
        b_norm = _row_norm(b.mT)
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
