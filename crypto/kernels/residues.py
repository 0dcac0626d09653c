"""Arithmetic mod p on scalars as they are encoded: 32 bytes, little-endian."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from ..field import SCALAR_BYTES, P, Packed
from .compiling import I64, instruction, kernel, pointer, signed

DIGITS, DIGIT_BITS = 16, 22

_P, _INT = int(P), types.int64
_OF_TWO = "void({0}, {0}, uint8[:, ::1])".format("Array(uint8, 2, 'C', readonly=True)")
_SCALAR, _ROOMY, _DOUBLE = ir.IntType(256), ir.IntType(320), ir.IntType(512)


def recut(limbs: NDArray[np.float64]) -> NDArray[np.float64]:
    """From 16 limbs of 16 bits along the last axis, to a row of 12 limbs of 22 bits for each scalar."""
    narrow = np.require(limbs, np.float64, ["C", "W"]).reshape(-1, 16)
    wide = np.empty((len(narrow), 12))
    _recut(narrow, wide)
    return wide


def reduce_digits(digits: NDArray[np.int64], bits: int) -> Packed:
    """Σ_k digits[…, k]·2^(bits·k) mod p, for any signed digits."""
    if (digits.shape[-1], bits) != (DIGITS, DIGIT_BITS):
        raise ValueError(f"a number has {DIGITS} digits of {DIGIT_BITS} bits")
    numbers = np.ascontiguousarray(digits).reshape(-1, DIGITS)
    out = np.empty((len(numbers), SCALAR_BYTES), np.uint8)
    _reduce_all(numbers, out)
    return out.reshape(*digits.shape[:-1], SCALAR_BYTES)


def outer(left: Packed, right: Packed) -> Packed:
    """left[i]·right[j], listed by i and then by j."""
    if not left.shape[1:] == right.shape[1:] == (SCALAR_BYTES,):
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    out = np.empty((len(left) * len(right), SCALAR_BYTES), np.uint8)
    _outer(left, right, out)
    return out


def dot(left: Packed, right: Packed) -> Packed:
    """Σ_i left[i]·right[i]"""
    if not left.shape == right.shape == (len(left), SCALAR_BYTES):
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    work = np.zeros((2, SCALAR_BYTES), np.uint8)
    _dot(left, right, work)
    return work[:1]


@instruction(types.void, _INT, _INT, _INT)
def multiply(b: Any, out: Any, left: Any, right: Any) -> None:
    """Like the next three, it takes the addresses of reduced scalars, and `out` may be an operand's."""
    _store(b, out, _reduce(b, b.mul(*(b.zext(_load(b, at), _DOUBLE) for at in (left, right)))))


@instruction(types.void, _INT, _INT, _INT)
def add(b: Any, out: Any, left: Any, right: Any) -> None:
    _store(b, out, _lower(b, b.add(_load(b, left), _load(b, right))))  # 2p < 2^256


@instruction(types.void, _INT, _INT, _INT)
def subtract(b: Any, out: Any, left: Any, right: Any) -> None:
    _store(b, out, _lower(b, b.add(_load(b, left), b.sub(_SCALAR(_P), _load(b, right)))))


@instruction(types.void, _INT, _INT)
def copy(b: Any, out: Any, source: Any) -> None:
    _store(b, out, _load(b, source))


def _load(b: Any, address: Any) -> Any:
    return b.load(pointer(b, address, _SCALAR), align=1)


def _store(b: Any, address: Any, value: Any) -> None:
    b.store(value, pointer(b, address, _SCALAR), align=1)


def _reduce(b: Any, x: Any) -> Any:
    """x mod p for x < 2^510, by Barrett's method. The estimated quotient is at most 2 short."""
    top = b.zext(b.trunc(b.lshr(x, _DOUBLE(254)), _SCALAR), _DOUBLE)
    quotient = b.lshr(b.mul(top, _DOUBLE(2**510 // _P)), _DOUBLE(256))
    rest = b.sub(b.trunc(x, _ROOMY), b.mul(b.trunc(quotient, _ROOMY), _ROOMY(_P)))
    return b.trunc(_lower(b, _lower(b, rest)), _SCALAR)


def _lower(b: Any, x: Any) -> Any:
    """x − p, unless that is negative."""
    return b.select(b.icmp_unsigned("<", x, x.type(_P)), x, b.sub(x, x.type(_P)))


@instruction(types.void, _INT, _INT)
def _reduce_one(b: Any, digits: Any, out: Any) -> None:
    total = _DOUBLE(_P << 140)  # more than the digits can take away
    for k in range(0, DIGITS, 2):
        low, high = (b.sext(b.load(pointer(b, digits, I64, 8 * i)), ir.IntType(128)) for i in (k, k + 1))
        pair = b.add(low, b.shl(high, high.type(DIGIT_BITS)))
        total = b.add(total, b.shl(b.sext(pair, _DOUBLE), _DOUBLE(DIGIT_BITS * k)))
    _store(b, out, _reduce(b, total))


@kernel("void(int64[:, ::1], uint8[:, ::1])")
def _reduce_all(digits: Any, out: Any) -> None:
    for i in range(len(digits)):
        _reduce_one(signed(digits.ctypes.data) + 8 * DIGITS * i, signed(out.ctypes.data) + SCALAR_BYTES * i)


@kernel(_OF_TWO)
def _outer(left: Any, right: Any, out: Any) -> None:
    a, b, product = signed(left.ctypes.data), signed(right.ctypes.data), signed(out.ctypes.data)
    for i in range(len(left)):
        for j in range(len(right)):
            multiply(product, a + SCALAR_BYTES * i, b + SCALAR_BYTES * j)
            product += SCALAR_BYTES


@kernel(_OF_TWO)
def _dot(left: Any, right: Any, work: Any) -> None:
    a, b, total = signed(left.ctypes.data), signed(right.ctypes.data), signed(work.ctypes.data)
    for i in range(len(left)):
        multiply(total + SCALAR_BYTES, a + SCALAR_BYTES * i, b + SCALAR_BYTES * i)
        add(total, total, total + SCALAR_BYTES)


@kernel("void(float64[:, ::1], float64[:, ::1])")
def _recut(narrow: Any, wide: Any) -> None:
    for i in range(len(narrow)):
        held = count = k = 0  # `count` bits wait in `held`
        for j in range(16):
            held |= int(narrow[i, j]) << count
            count += 16
            if count >= DIGIT_BITS:
                wide[i, k] = held & (1 << DIGIT_BITS) - 1
                held, count, k = held >> DIGIT_BITS, count - DIGIT_BITS, k + 1
        wide[i, k] = held
