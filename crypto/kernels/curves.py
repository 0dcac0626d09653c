"""Functions that are read from tables. A curve is its entries, of which the last is zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .checked import ROW_IN, ROWS_IN, ROWS_OUT, require, rescaled, rows_of, times
from .compiling import integers_at, kernel, part, signed
from .scales import FINE, STEP, UNIT

Integers = NDArray[np.int64]
_NO_ROWS = np.empty((0, 0), np.int64)


def read(curve: Integers, x: Integers, bits: int) -> Integers:
    out = np.empty(x.shape, np.int64)
    _read_all(curve, rows_of(x), bits, rows_of(out))
    return out


def activate(gap: Integers, x: Integers, up: Integers | None, bits: int) -> Integers:
    """max(x, 0) − gap(|x|), or RS of that times `up`."""
    if up is not None and up.shape != x.shape:
        raise ValueError(f"cannot gate {up.shape} by {x.shape}")
    out = np.empty(x.shape, np.int64)
    require(_activate(gap, rows_of(x), _NO_ROWS if up is None else rows_of(up), bits, rows_of(out)))
    return out


def softmax(exp: Integers, scores: Integers, visible: NDArray[np.bool_], bits: int) -> Integers:
    seen = np.broadcast_to(visible, scores.shape)
    packed, out = scores[seen], np.zeros(scores.shape, np.int64)
    _softmax_all(exp, packed, seen.sum(axis=-1).ravel(), bits)
    out[seen] = packed
    return out


@part
def _read(curve: int, length: int, x: int, bits: int) -> int:
    """At x ≥ 0, of the `length` entries at the address `curve`. Any other x gives zero."""
    if not 0 <= x < (length - 1 >> STEP) << bits:
        return 0
    entries, fine = integers_at(curve), x << FINE - bits
    index, rest = fine >> FINE - STEP, fine & (1 << FINE - STEP) - 1
    return entries[index] + ((entries[index + 1] - entries[index]) * rest >> FINE - STEP)  # type: ignore[no-any-return]


@part
def weigh(exp: int, length: int, address: int, step: int, count: int, bits: int) -> None:
    """Softmax in place, of `count` scores that are `step` entries apart."""
    scores, top, total = integers_at(address), -(2**62), 0
    for j in range(count):
        top = max(top, scores[j * step])
    for j in range(count):
        scores[j * step] = weight = _read(exp, length, top - scores[j * step], bits)
        total += weight
    # The largest weight is 2^30, so the reciprocal has at most 31 bits and the product at most 61.
    reciprocal = (1 << 61) // total
    for j in range(count):
        scores[j * step] = rescaled(scores[j * step] * reciprocal, 61 - bits)


@kernel(f"void({ROW_IN}, {ROWS_IN}, int64, {ROWS_OUT})")
def _read_all(curve: Any, x: Any, bits: int, out: Any) -> None:
    for row in range(len(x)):
        for i in range(x.shape[1]):
            out[row, i] = _read(signed(curve.ctypes.data), len(curve), x[row, i], bits)


@kernel(f"int64({ROW_IN}, {ROWS_IN}, {ROWS_IN}, int64, {ROWS_OUT})")
def _activate(gap: Any, x: Any, up: Any, bits: int, out: Any) -> int:
    seen, curve = 0, signed(gap.ctypes.data)
    for row in range(len(x)):
        for i in range(x.shape[1]):
            y = max(x[row, i], 0) - rescaled(_read(curve, len(gap), abs(x[row, i]), bits), UNIT - bits)
            if len(up):
                product = times(y, up[row, i])
                seen |= abs(product)
                y = rescaled(product, bits)
            out[row, i] = y
    return seen


@kernel(f"void({ROW_IN}, int64[::1], {ROW_IN}, int64)")
def _softmax_all(exp: Any, scores: Any, counts: Any, bits: int) -> None:
    address = signed(scores.ctypes.data)
    for row in range(len(counts)):
        weigh(signed(exp.ctypes.data), len(exp), address, 1, counts[row], bits)
        address += 8 * counts[row]
