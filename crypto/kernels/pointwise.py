"""Sums, products and rounding of integer tables, entry by entry. Each is exact, or raises `Overflow`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .checked import ROWS_IN, ROWS_OUT, require, rescaled, rows_of, scaled, times
from .compiling import kernel
from .scales import UNIT

Integers = NDArray[np.int64]
ADD, MULTIPLY, SCALE = range(3)  # RS(a) + b; RS(a·b), where a·b must fit; RS(a·b), where it need not


def rescale(a: Integers, bits: int) -> Integers:
    out = np.empty(a.shape, np.int64)
    _rescale(rows_of(a), bits, rows_of(out))
    return out


def combine(operation: int, a: Integers, b: Integers, bits: int) -> Integers:
    """The two are broadcast together. A b that is one row, one column or one number is not copied."""
    if a.shape != b.shape:
        row = b.ndim <= a.ndim and b.size == b.shape[-1] and b.size in (1, a.shape[-1])
        if not row and b.shape != (*a.shape[:-1], 1):
            a, b = (x.copy() for x in np.broadcast_arrays(a, b))
    out = np.empty(a.shape, np.int64)
    require(_combine(operation, rows_of(a), rows_of(b), bits, rows_of(out)))
    return out


def turn(x: Integers, circle: Integers) -> Integers:
    """x is (T, H, 2n), and `circle` (T, 2n): n cosines and then n sines, at scale 2^30."""
    if x.ndim != 3 or circle.shape != x.shape[::2] or x.shape[2] % 2:
        raise ValueError(f"cannot turn {x.shape} by {circle.shape}")
    out = np.empty(x.shape, np.int64)
    require(_turn(rows_of(x), rows_of(circle), rows_of(out)))
    return out


@kernel(f"void({ROWS_IN}, int64, {ROWS_OUT})")
def _rescale(a: Any, bits: int, out: Any) -> None:
    for row in range(len(a)):
        for i in range(a.shape[1]):
            out[row, i] = rescaled(a[row, i], bits)


@kernel(f"int64(int64, {ROWS_IN}, {ROWS_IN}, int64, {ROWS_OUT})")
def _combine(operation: int, a: Any, b: Any, bits: int, out: Any) -> int:
    seen, last = 0, b.shape[1] - 1
    for row in range(len(a)):
        other = min(row, len(b) - 1)
        if operation == ADD:
            for i in range(a.shape[1]):
                out[row, i] = total = rescaled(a[row, i], bits) + b[other, min(i, last)]
                seen |= abs(total)  # two values within the bound cannot wrap
        elif operation == MULTIPLY:
            for i in range(a.shape[1]):
                product = times(a[row, i], b[other, min(i, last)])
                out[row, i] = rescaled(product, bits)
                seen |= abs(product)
        else:
            for i in range(a.shape[1]):
                out[row, i] = result = scaled(a[row, i], b[other, min(i, last)], bits)
                seen |= abs(result)
    return seen


@kernel(f"int64({ROWS_IN}, {ROWS_IN}, {ROWS_OUT})")
def _turn(x: Any, circle: Any, out: Any) -> int:
    seen, half = 0, x.shape[1] // 2
    for row in range(len(x)):
        position = row // (len(x) // len(circle))
        for i in range(half):
            a, b, cos, sin = x[row, i], x[row, half + i], circle[position, i], circle[position, half + i]
            a_cos, b_sin, b_cos, a_sin = times(a, cos), times(b, sin), times(b, cos), times(a, sin)
            seen |= abs(a_cos) | abs(b_sin) | abs(b_cos) | abs(a_sin)
            if seen >> 62:  # the sums could wrap
                return int(seen)
            seen |= abs(a_cos - b_sin) | abs(b_cos + a_sin)
            out[row, i], out[row, half + i] = rescaled(a_cos - b_sin, UNIT), rescaled(b_cos + a_sin, UNIT)
    return seen
