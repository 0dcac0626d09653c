"""Exact products of integer matrices, through float64.

By Cauchy–Schwarz no partial sum of a·b exceeds ‖a‖·‖b‖. While that is below 2^53 every intermediate is
an integer that float64 holds, so the result is exact in any summation order, with or without FMA, on any
number of threads. Wider operands are cut into limbs until that holds. The norms choose the route, never
the result.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import kernels
from ..errors import Overflow
from .rounding import STORED_TYPES, pieces, quantise_narrow, type_name

if TYPE_CHECKING:
    from ..kernels.lines import Lines

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

BOUND = 2**62 - 1
_MARGIN = 1 + 2.0**-20  # covers the rounding of two norms over up to 2^30 entries each
_EXACT = 2.0**53 / _MARGIN
_FEW = 6  # rows that are quicker one by one than as a block
_WIDEST = 2.0**40  # ‖column‖·√n, beyond which the right factor is cut into limbs too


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
        if stored.ndim != 2 or not (
            stored.size and stored.dtype.isnative and type_name(stored.dtype) in STORED_TYPES
        ):
            raise ValueError(f"weights cannot be {stored.dtype} of shape {stored.shape}")
        self.stored = np.asarray(stored) if stored.flags.forc else np.ascontiguousarray(stored)
        self.shift = shift
        self.by_rows = self.stored.flags.c_contiguous  # or else memory holds the transpose row by row
        self._for_blas = stored.dtype == np.float64 and not shift  # which reads these where they lie
        self._shared: list[Lines] = []  # with the transpose, so that the weights are measured once

    @classmethod
    def quantise(cls, tensor: NDArray[Any], fraction_bits: int, what: str) -> "Matrix":
        """round_away(2^f·tensor), stored row by row in the narrowest type that holds it."""
        return cls(quantise_narrow(tensor, fraction_bits, what), fraction_bits)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[0], self.stored.shape[1]

    @cached_property
    def T(self) -> "Matrix":
        transposed = Matrix(self.stored.T, self.shift)
        transposed.by_rows, transposed._shared = not self.by_rows, self._shared
        return transposed

    @property
    def values(self) -> Floats:
        """All the integers at once, which may take four times the memory."""
        return self.widen(...)

    def widen(self, index: Any) -> Floats:
        """The integers of stored[index]."""
        values = self.stored[index]
        if values.dtype == np.uint16:  # bfloat16 is the upper half of float32
            values = (values.astype(np.uint32) << 16).view(np.float32)
        values = values.astype(np.float64, copy=False)
        return values * 2.0**self.shift if self.shift else values  # type: ignore[no-any-return]

    def rows(self, index: Integers | slice) -> Integers:
        return self.widen(index).astype(np.int64)

    @cached_property
    def bits(self) -> int:
        return int(self._lines.peak).bit_length()

    @cached_property
    def column_norm(self) -> float:
        return self._lines.column_norm if self.by_rows else self._lines.line_norm

    @cached_property
    def _lines(self) -> "Lines":
        if not self._shared:
            self._shared.append(
                kernels.lines.Lines(self.stored if self.by_rows else self.stored.T, self.shift)
            )
        return self._shared[0]

    def _times(self, left: Integers) -> Integers | None:
        """left @ self, or None if the norm of some row does not show that float64 is exact."""
        if self._for_blas:
            a = left.astype(np.float64, "C")
            return (a @ self.stored).astype(np.int64) if _row_norm(a) < self._limit else None
        if len(left) <= _FEW:
            return self._lines.multiply(left, not self.by_rows, self._limit)
        return kernels.blocks.multiply(left, self.stored, self.shift, self._limit)

    @cached_property
    def _limit(self) -> float:
        return _EXACT / max(self.column_norm, 1.0)


def matmul(left: Integers, right: Integers | Matrix) -> Integers:
    """left @ right, over any leading axes, or `Overflow`."""
    if not isinstance(right, Matrix):
        return narrow(wide) if (wide := _product(left, right)).dtype == object else wide
    if left.ndim != 2:
        return matmul(left.reshape(-1, left.shape[-1]), right).reshape(*left.shape[:-1], -1)
    result = right._times(left)
    return _with_outliers(left, right) if result is None else result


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


def _with_outliers(left: Integers, right: Matrix) -> Integers:
    """The limbs of the rows that are too large join the other rows, so the weights are still read once."""
    root = math.sqrt(left.shape[1])
    if right.column_norm * root > _WIDEST:
        parts = [_product(left, right.T.rows(columns).T) for columns in pieces(right.stored.T)]
        return narrow(np.concatenate(parts, axis=1))
    norm = max(right.column_norm, 1.0) * _MARGIN  # with a margin of its own, so that `_times` agrees
    a = left.astype(np.float64, "C")
    bounds = np.sqrt(np.einsum("ij,ij->i", a, a)) * norm
    large = np.flatnonzero(bounds >= _EXACT)
    outliers = left[large]
    shifts, limbs = zip(*split(outliers, peak(outliers).bit_length(), _width(norm, root)), strict=True)
    a[large] = limbs[0]
    if (products := right._times(np.concatenate([a, *limbs[1:]]).astype(np.int64))) is None:
        raise ArithmeticError("limbs were cut too wide for an exact product")
    result, higher = products[: len(a)], products[len(a) :].reshape(-1, len(large), products.shape[1])
    result[large] = narrow(_join(zip(shifts, [result[large], *higher], strict=True), bounds.max()))
    return result


def _product(left: Integers, right: Integers) -> NDArray[Any]:
    """left @ right, as int64 if the norms show that it is within the bound, and else as Python's integers."""
    a, b = left.astype(np.float64), right.astype(np.float64)
    b_norm = _row_norm(b.mT)
    bound = _row_norm(a) * b_norm
    if bound < _EXACT:
        return (a @ b).astype(np.int64)
    root, limbs = math.sqrt(left.shape[-1]), [(0, b)]
    if b_norm * root > _WIDEST:
        limbs, b_norm = list(split(right, peak(right).bit_length(), 16)), 2.0**16 * root
    parts = (
        (left_shift + right_shift, (left_limb @ right_limb).astype(np.int64))
        for left_shift, left_limb in split(left, peak(left).bit_length(), _width(b_norm, root))
        for right_shift, right_limb in limbs
    )
    return _join(parts, bound)


def _width(norm: float, root: float) -> int:
    """Of limbs that meet columns of that norm exactly. A row of such limbs has norm at most 2^width·√n."""
    return int(_EXACT / (norm * root)).bit_length() - 1


def _join(parts: Iterable[tuple[int, Integers]], bound: float) -> NDArray[Any]:
    """Σ part·2^shift. Past 2^62 it might not fit, so it is taken without bound."""
    kind = np.int64 if bound * _MARGIN < BOUND else object
    return np.asarray(sum(part.astype(kind, copy=False) << shift for shift, part in parts))


def _row_norm(values: Floats) -> float:
    return math.sqrt(np.einsum("...i,...i->...", values, values).max())
