"""The encoding of integer tables: boundaries, corrections and the witness.

A table is its height and width (4 bytes each), the narrowest byte count w with every |value| < 2^(8w−1),
and the values in two's complement, all little-endian. The w bytes are stored as planes of 8, 4, 2 and 1
bytes, low bytes first, because NumPy converts those at memory speed.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import malformed
from gkr_hnd.crypto.exact.matrix import BOUND, Integers, peak
from gkr_hnd.crypto.field import SCALAR_BYTES, Vector
from gkr_hnd.crypto.hashing import Blob

from .limits import MAX_BLOB_BYTES, require

_HEADER = struct.Struct("<IIB")
_CACHED = 1 << 15  # entries that go through all their passes together


def encode(tables: Sequence[Integers]) -> Blob:
    """One table after another. Leading axes count as rows."""
    widths = [_width(peak(table)) for table in tables]
    size = sum(_HEADER.size + table.size * width for table, width in zip(tables, widths, strict=True))
    require("the size in bytes of a witness", size, MAX_BLOB_BYTES)
    data, at = np.empty(size, np.uint8), 0
    for table, width in zip(tables, widths, strict=True):
        _HEADER.pack_into(data.data, at, table.size // table.shape[-1], table.shape[-1], width)
        at += _HEADER.size
        values = np.ascontiguousarray(table, "<i8")
        for low, plane in _planes(width):
            data[at : at + table.size * plane].view(f"<u{plane}")[:] = _plane(values, low, plane)
            at += table.size * plane
    return Blob(data.data)


def encode_scalars(table: Vector) -> Blob:
    """A table of field elements: the same header, and 32 bytes each."""
    return Blob(_HEADER.pack(*table.shape, SCALAR_BYTES) + field.to_bytes(table.ravel()))


def largest_size(height: int, width: int) -> int:
    """No table of this shape, of either kind, takes more bytes."""
    return _HEADER.size + height * width * SCALAR_BYTES


class Reader:
    """Reads tables whose shapes the caller knows. No size is taken from the data."""

    def __init__(self, blob: Blob):
        self._data, self._at, self._last = blob.data, 0, 0

    def integers(self, *shape: int) -> Integers:
        width, count = self._header(shape)
        if not 1 <= width <= 8:
            raise malformed("a table's values are not 1 to 8 bytes wide")
        *lower, (start, top) = _planes(width)
        planes = [np.frombuffer(self._take(count * plane), f"<u{plane}") for _, plane in lower]
        upper, table, largest = np.frombuffer(self._take(count * top), f"<i{top}"), np.empty(count, "<i8"), 0
        for some in _pieces(count):
            part = table[some]
            part[:] = upper[some]
            if lower:
                part <<= 8 * start
            for place, values in zip(lower, planes, strict=True):
                _plane(part, *place)[:] = values[some]
            largest = max(largest, peak(part))
        if largest > BOUND:
            raise malformed("a table holds a value outside ±(2^62 − 1)")
        if width != _width(largest):
            raise malformed("a table is not at its narrowest width")
        return table.reshape(shape)

    def scalars(self, *shape: int) -> Vector:
        width, count = self._header(shape)
        if width != SCALAR_BYTES:
            raise malformed("a table does not hold field elements")
        return field.from_bytes(bytes(self._take(count * width))).reshape(shape)

    def next_rows(self) -> int:
        """The height that the next table claims, for a caller who knows only a bound on it."""
        return int.from_bytes(self._data[self._at : self._at + 4], "little")

    def last_digest(self) -> bytes:
        """The digest that the table just read has as a blob of its own."""
        return Blob(self._data[self._last : self._at]).digest

    def finish(self) -> None:
        if self._at != len(self._data):
            raise malformed("bytes follow the last table")

    def _header(self, shape: Sequence[int]) -> tuple[int, int]:
        self._last = self._at
        rows, columns, width = _HEADER.unpack(self._take(_HEADER.size))
        if (rows, columns) != (math.prod(shape[:-1]), shape[-1]):
            raise malformed(f"a table is {rows}×{columns}, not {'×'.join(map(str, shape))}")
        return width, rows * columns

    def _take(self, size: int) -> memoryview:
        if self._at + size > len(self._data):
            raise malformed("a table is cut short")
        self._at += size
        return self._data[self._at - size : self._at]


def decode(blob: Blob, *shape: int) -> Integers:
    reader = Reader(blob)
    table = reader.integers(*shape)
    reader.finish()
    return table


def decode_scalars(blob: Blob, *shape: int) -> Vector:
    reader = Reader(blob)
    table = reader.scalars(*shape)
    reader.finish()
    return table


def _plane(values: Integers, low: int, plane: int) -> NDArray[Any]:
    """A view of those bytes of each value."""
    return values.reshape(-1).view(f"<u{plane}")[low // plane :: 8 // plane]


def _pieces(count: int) -> Iterator[slice]:
    return (slice(at, at + _CACHED) for at in range(0, count, _CACHED))


def _width(largest: int) -> int:
    return largest.bit_length() // 8 + 1


def _planes(width: int) -> Iterator[tuple[int, int]]:
    """(first byte, bytes) of each plane."""
    low = 0
    for plane in (8, 4, 2, 1):
        if width & plane:
            yield low, plane
            low += plane
