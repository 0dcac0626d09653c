"""The prover's tables in a sum-check: each round's message, and binding the round's variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import field
from ..field import SCALAR_BYTES, P, Packed, Scalar, Vector
from .compiling import kernel, signed
from .residues import add, copy, multiply, subtract

_TABLES = "uint8[:, :, :, ::1]"  # (factor, row, entry, byte)
_SCALARS = "uint8[:, ::1]"


class Factors:
    """Σ_i weights[i] · Σ_x Π_k factors[k][i, x]. A factor with one row stands for every i."""

    def __init__(self, weights: Vector, factors: Sequence[Vector | Packed]):
        self._weights, self._rows = _encoded(weights), [len(factor) for factor in factors]
        self._length = max((factor.shape[1] for factor in factors), default=1)
        # A zero stays behind the last entry, to pair with it.
        self._tables = np.zeros((len(factors), len(weights), self._length + 1, SCALAR_BYTES), np.uint8)
        for table, factor in zip(self._tables, factors, strict=True):
            table[:, : factor.shape[1]] = _encoded(factor)

    def message(self, degree: int) -> list[Scalar]:
        """This sum with the lowest variable at 0, 2, …, degree."""
        work = np.zeros((3 * degree + 2, SCALAR_BYTES), np.uint8)
        _message(self._tables, -(-self._length // 2), self._weights, degree, work)
        return field.naturals(work[:degree].tobytes(), SCALAR_BYTES)

    def bind(self, r: Scalar) -> None:
        self._length = -(-self._length // 2)
        work = bytearray(int(r % P).to_bytes(2 * SCALAR_BYTES, "little"))
        _bind(self._tables, self._length, np.frombuffer(work, np.uint8))

    def first(self) -> list[Vector]:
        """For each factor, the first entry of each row."""
        tables = zip(self._tables, self._rows, strict=True)
        return [field.from_bytes(table[:rows, 0].tobytes()) for table, rows in tables]


def _encoded(scalars: NDArray[Any]) -> Packed:
    """Reducing takes longer than encoding, and most tables are reduced already."""
    if scalars.dtype == np.uint8:
        return scalars
    numbers = scalars.ravel().tolist()
    if min(numbers) < 0 or max(numbers) >= P:
        numbers = [number % P for number in numbers]
    return np.frombuffer(bytearray(field.to_bytes(numbers)), np.uint8).reshape(*scalars.shape, SCALAR_BYTES)


@kernel(f"void({_TABLES}, int64, {_SCALARS}, int64, {_SCALARS})")
def _message(tables: Any, pairs: int, weights: Any, degree: int, work: Any) -> None:
    size = SCALAR_BYTES * degree  # of one scalar for each point of the message
    message = signed(work.ctypes.data)
    sums, products, value = message + size, message + 2 * size, message + 3 * size
    slope = value + SCALAR_BYTES
    for row in range(len(weights)):
        for pair in range(pairs):
            for k in range(len(tables)):
                # Within a round each factor is a line: low + x·slope.
                low = signed(tables.ctypes.data) + SCALAR_BYTES * (
                    (k * len(weights) + row) * tables.shape[2] + 2 * pair
                )
                subtract(slope, low + SCALAR_BYTES, low)
                for point in range(0, size, SCALAR_BYTES):
                    if point:
                        add(value, low + SCALAR_BYTES if point == SCALAR_BYTES else value, slope)
                    if k:
                        multiply(products + point, products + point, value if point else low)
                    else:
                        copy(products + point, value if point else low)
            for point in range(0, size, SCALAR_BYTES):
                add(sums + point, sums + point, products + point)
        for point in range(0, size, SCALAR_BYTES):
            multiply(value, sums + point, signed(weights.ctypes.data) + SCALAR_BYTES * row)
            add(message + point, message + point, value)
            subtract(sums + point, sums + point, sums + point)


@kernel(f"void({_TABLES}, int64, uint8[::1])")
def _bind(tables: Any, pairs: int, work: Any) -> None:
    r = signed(work.ctypes.data)
    step = r + SCALAR_BYTES
    for row in range(len(tables) * tables.shape[1]):
        start = signed(tables.ctypes.data) + row * tables.shape[2] * SCALAR_BYTES
        for pair in range(pairs):
            low = start + 2 * SCALAR_BYTES * pair
            subtract(step, low + SCALAR_BYTES, low)
            multiply(step, step, r)
            add(start + SCALAR_BYTES * pair, low, step)
        subtract(start + SCALAR_BYTES * pairs, r, r)  # the zero behind the last entry
