"""Arithmetic on int64 that never hides a wrap.

A result that int64 cannot hold becomes 2^63 − 1. A kernel ORs together the magnitudes of all the values that
must be within ±(2^62 − 1), and returns that as `seen`. So one test at its end, `require`, finds any that was
not. After such a value a kernel goes on with nonsense, which it must not use as an address. Nor may
it let +, − or * wrap: Numba tells LLVM that they never do, so the result, and `seen` with it, is undefined.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from ..errors import Overflow
from .compiling import I64, instruction, pointer

ROWS_IN, ROWS_OUT = "Array(int64, 2, 'C', readonly=True)", "int64[:, ::1]"
ROW_IN = "Array(int64, 1, 'C', readonly=True)"

_INT, _TOO_LARGE = types.int64, I64(2**63 - 1)
_PRODUCT, _SUM, _ROOMY = ir.IntType(128), ir.IntType(192), ir.IntType(320)


def require(seen: int) -> None:
    if seen >> 62:
        raise Overflow("a value needs 63 bits or more, and 62 is the limit")


def rows_of(x: NDArray[np.int64]) -> NDArray[np.int64]:
    """With its leading axes as one, and one entry after another."""
    x = np.ascontiguousarray(x)
    return x if x.ndim == 2 else x.reshape(-1, x.shape[-1])


@instruction(_INT, _INT, _INT)
def rescaled(b: Any, x: Any, bits: Any) -> Any:
    """x/2^bits, halves away from zero."""
    return _rescaled(b, x, bits)


@instruction(_INT, _INT, _INT)
def times(b: Any, x: Any, y: Any) -> Any:
    product = b.smul_with_overflow(x, y)
    return b.select(b.extract_value(product, 1), _TOO_LARGE, b.extract_value(product, 0))


@instruction(_INT, _INT, _INT, _INT)
def scaled(b: Any, x: Any, y: Any, bits: Any) -> Any:
    """x·y/2^bits, halves away from zero, however wide x·y is."""
    product = b.mul(b.sext(x, _PRODUCT), b.sext(y, _PRODUCT))
    return _narrowed(b, _rescaled(b, product, b.zext(bits, _PRODUCT)))


@instruction(_INT, _INT, _INT, _INT, _INT)
def wide_dot(b: Any, left: Any, right: Any, step: Any, count: Any) -> Any:
    """Σ_i left[i]·right[i], of int64 that lie in a row and of whole float64 that are `step` bytes apart."""
    total = cgutils.alloca_once_value(b, _SUM(0))
    with cgutils.for_range(b, count) as loop:
        y = b.load(pointer(b, b.add(right, b.mul(loop.index, step)), ir.DoubleType()))
        _add_product(b, total, _entry(b, left, loop.index), b.fptosi(y, I64))
    return _narrowed(b, b.load(total))


@instruction(_INT, *[_INT] * 5)
def inverse_root(b: Any, row: Any, count: Any, high: Any, low: Any, bits: Any) -> Any:
    """2^bits·√(count/D) to nearest, where D = Σ_i row[i]² + high·2^62 + low. It must be below 2^61."""
    total = cgutils.alloca_once_value(b, b.add(b.shl(b.zext(high, _SUM), _SUM(62)), b.zext(low, _SUM)))
    with cgutils.for_range(b, count) as loop:
        _add_product(b, total, *[_entry(b, row, loop.index)] * 2)
    # Bit by bit, the largest n with n²·D ≤ 4·count·4^bits. That is twice the root, rounded down.
    most = b.shl(b.zext(count, _ROOMY), b.zext(b.add(b.add(bits, bits), I64(2)), _ROOMY))
    twice = cgutils.alloca_once_value(b, I64(0))
    with cgutils.for_range(b, I64(62)) as loop:
        n = b.or_(b.load(twice), b.lshr(I64(2**61), loop.index))
        square = b.zext(b.mul(*[b.zext(n, _PRODUCT)] * 2), _ROOMY)
        fits = b.icmp_unsigned("<=", b.mul(square, b.zext(b.load(total), _ROOMY)), most)
        b.store(b.select(fits, n, b.load(twice)), twice)
    return b.lshr(b.add(b.load(twice), I64(1)), I64(1))


def _rescaled(b: Any, x: Any, bits: Any) -> Any:
    one = x.type(1)
    half = b.lshr(b.shl(one, bits), one)
    # Where x is negative, one less sends an exact half down. With no bits to drop there is no half.
    down = b.and_(b.lshr(x, x.type(x.type.width - 1)), b.zext(b.icmp_unsigned(">", bits, x.type(0)), x.type))
    return b.ashr(b.sub(b.add(x, half), down), bits)


def _narrowed(b: Any, wide: Any) -> Any:
    narrow = b.trunc(wide, I64)
    return b.select(b.icmp_signed("==", b.sext(narrow, wide.type), wide), narrow, _TOO_LARGE)


def _entry(b: Any, row: Any, index: Any) -> Any:
    return b.load(pointer(b, b.add(row, b.mul(index, I64(8))), I64))


def _add_product(b: Any, total: Any, x: Any, y: Any) -> None:
    b.store(b.add(b.load(total), b.sext(b.mul(b.sext(x, _PRODUCT), b.sext(y, _PRODUCT)), _SUM)), total)
