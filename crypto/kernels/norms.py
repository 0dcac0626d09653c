"""Rows divided by their root mean square. `floor` is added to a row's sum of squares, and is at least 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .checked import ROWS_IN, ROWS_OUT, inverse_root, require, rescaled, rows_of, scaled, times
from .compiling import kernel, signed
from .scales import NORM, UNIT

Integers = NDArray[np.int64]
_WIDEST = 2**17  # so that 2^52·√width is below 2^61


def inverse_rms(x: Integers, floor: int, bits: int) -> Integers:
    rows, out = rows_of(x), np.empty((*x.shape[:-1], 1), np.int64)
    _inverse_rms(rows, *_floor(rows, floor), bits, rows_of(out))
    return out


def rms_norm(x: Integers, gain: Integers, floor: int) -> Integers:
    rows, out = rows_of(x), np.empty(x.shape, np.int64)
    require(_rms_norm(rows, gain.reshape(1, x.shape[-1]), *_floor(rows, floor), rows_of(out)))
    return out


def layer_norm(x: Integers, gain: Integers, shift: Integers, floor: int, bits: int) -> Integers:
    rows, out, row = rows_of(x), np.empty(x.shape, np.int64), (1, x.shape[-1])
    require(
        _layer_norm(rows, gain.reshape(row), shift.reshape(row), *_floor(rows, floor), bits, rows_of(out))
    )
    return out


def _floor(rows: Integers, floor: int) -> tuple[int, int]:
    """In two parts, since it may have more than 63 bits."""
    if rows.shape[1] > _WIDEST:
        raise ValueError(f"cannot normalise rows of {rows.shape[1]} entries")
    return divmod(floor, 2**62)


@kernel(f"void({ROWS_IN}, int64, int64, int64, {ROWS_OUT})")
def _inverse_rms(x: Any, high: int, low: int, bits: int, out: Any) -> None:
    d = x.shape[1]
    for row in range(len(x)):
        out[row, 0] = inverse_root(signed(x.ctypes.data) + 8 * d * row, d, high, low, bits)


@kernel(f"int64({ROWS_IN}, {ROWS_IN}, int64, int64, {ROWS_OUT})")
def _rms_norm(x: Any, gain: Any, high: int, low: int, out: Any) -> int:
    seen, d = 0, x.shape[1]
    for row in range(len(x)):
        inverse = inverse_root(signed(x.ctypes.data) + 8 * d * row, d, high, low, NORM)
        for i in range(d):
            unit = times(x[row, i], inverse)
            out[row, i] = result = scaled(rescaled(unit, NORM - UNIT), gain[0, i], UNIT)
            seen |= abs(unit) | abs(result)
    return seen


@kernel(f"int64({ROWS_IN}, {ROWS_IN}, {ROWS_IN}, int64, int64, int64, {ROWS_OUT})")
def _layer_norm(x: Any, gain: Any, shift: Any, high: int, low: int, bits: int, out: Any) -> int:
    seen, d = 0, x.shape[1]
    for row in range(len(x)):
        upper = lower = 0  # the row's sum is upper·2^31 + lower
        for i in range(d):
            upper += x[row, i] >> 31
            lower += x[row, i] & 2**31 - 1
        mean = (upper // d << 31) + (2 * ((upper % d << 31) + lower) + d) // (2 * d)
        for i in range(d):
            out[row, i] = x[row, i] - mean
            seen |= abs(out[row, i])
        inverse = inverse_root(signed(out.ctypes.data) + 8 * d * row, d, high, low, NORM)
        for i in range(d):
            unit = times(out[row, i], inverse)
            product = times(rescaled(unit, NORM - bits), gain[0, i])
            out[row, i] = result = rescaled(product, bits) + shift[0, i]
            seen |= abs(unit) | abs(product) | abs(result)
    return seen
