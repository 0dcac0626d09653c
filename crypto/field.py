"""The scalar field F_p of BLS12-381. Elements are gmpy2 integers; vectors are NumPy arrays of them."""

from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from gmpy2 import mpz, pack, unpack
from numpy.typing import NDArray

from .errors import malformed

Scalar = Annotated[int, "an element of F_p"]
Vector = NDArray[np.object_]
Packed = NDArray[np.uint8]  # scalars as `to_bytes` gives them, with a last axis for the bytes of each

P: int = mpz(0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001)
ZERO: Scalar = mpz(0)
ONE: Scalar = mpz(1)
SCALAR_BYTES = 32


def vector(values: Iterable[int]) -> Vector:
    return np.fromiter(values, dtype=object)


def from_integers(values: NDArray[Any]) -> Vector:
    """z ↦ z mod p, keeping the shape."""
    return vector(z % P for z in values.astype(np.int64).ravel().tolist()).reshape(values.shape)


def inverse(x: Scalar) -> Scalar:
    return pow(mpz(x), -1, P)  # type: ignore[no-any-return]


def powers(x: Scalar, count: int) -> Vector:
    """1, x, x², …"""
    result = np.full(count, ONE, dtype=object)
    for i in range(1, count):
        result[i] = result[i - 1] * x % P
    return result


def dot(left: Iterable[Scalar], right: Iterable[Scalar]) -> Scalar:
    return sum((a * b for a, b in zip(left, right, strict=True)), ZERO) % P


def to_bytes(scalars: Iterable[Scalar], size: int = SCALAR_BYTES) -> bytes:
    """Little-endian, `size` bytes each."""
    numbers = scalars.tolist() if isinstance(scalars, np.ndarray) else list(scalars)
    return bytes(pack(numbers, 8 * size).to_bytes(len(numbers) * size, "little"))


def from_bytes(data: bytes) -> Vector:
    """The inverse of `to_bytes`. Refuses x + p, so that each element has one encoding."""
    if len(data) % SCALAR_BYTES:
        raise malformed("a field element is not 32 bytes long")
    scalars = naturals(data, SCALAR_BYTES)
    if max(scalars, default=ZERO) >= P:
        raise malformed("a field element is not reduced")
    return vector(scalars)


def packed(data: bytes | bytearray | memoryview) -> Packed:
    """As `from_bytes`, but it leaves them as bytes, for kernels."""
    if memoryview(data).nbytes % SCALAR_BYTES:
        raise malformed("a field element is not 32 bytes long")
    scalars = np.frombuffer(data, np.uint8).reshape(-1, SCALAR_BYTES)
    from_bytes(scalars[scalars[:, -1] >= int(P >> 248)].tobytes())  # no other can be too large
    return scalars


def naturals(data: bytes, size: int) -> list[int]:
    # `unpack` drops zeros at the end, so a 1 stands behind them.
    return list(unpack(mpz.from_bytes(data + b"\1", "little"), 8 * size)[:-1])
