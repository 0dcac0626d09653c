"""Points that are multiplied again and again: a basis of the SRS, or a stage's commitments.

With a table of 2^(c·k)·P for each point P, all windows of a scalar share one set of buckets, which about
halves an MSM. A table only saves time: without one, the result is the same.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from .. import curve, field
from ..curve import G1, G1_BYTES
from ..field import Scalar
from ..hashing import digest

Tables = Callable[[bytes], bytes | None]  # what `Bases.tabulate` gave, by `Bases.key`, if it was kept


def no_tables(key: bytes) -> None:
    return None


class Bases:
    """Unless `shifted`, the table holds just the points, and spares their decoding.

    That suits the tens of thousands of points in a Pedersen opening, where shifts take 18 times the room to
    save a quarter of the time.
    """

    def __init__(
        self,
        count: int,
        encoded: bytes,
        decode: Callable[[bytes], G1],
        tables: Tables = no_tables,
        shifted: bool = True,
    ):
        self.count, self._encoded, self._decode, self._tables = count, encoded, decode, tables
        # One addition for each digit, and about 1.4·2^c to sum the buckets.
        self._window = min(range(4, 16), key=lambda c: count * -(-256 // c) + 1.4 * 2**c) if shifted else 0
        self._digits = -(-256 // self._window) if shifted else 1

    @cached_property
    def points(self) -> G1:
        if self._table is None:
            return self._decode(self._encoded)
        return G1(np.frombuffer(self._table, np.uint8).reshape(-1, self._digits, G1_BYTES)[:, 0].tobytes())

    @cached_property
    def key(self) -> bytes:
        return digest("table", bytes([self._window]), self._encoded)

    def tabulate(self) -> bytes:
        if not self._window:
            return self.points
        points = map(G1, curve.cut(self.points, G1_BYTES))
        return b"".join(curve.shifts(point, self._window, self._digits) for point in points)

    def msm(self, scalars: Iterable[Scalar]) -> G1:
        if not self._window:
            return curve.packed_msm(self.points, field.to_bytes(scalars))
        if self._table is None:
            return curve.msm(self.points, scalars)
        # Adding half of 2^c to each digit, and taking it off again after, makes the digits signed.
        window, half = self._window, 1 << self._window - 1
        starts = window * np.arange(self._digits)
        offset = sum(half << int(start) for start in starts)
        data = field.to_bytes([x + offset for x in scalars], 40)
        words = np.frombuffer(data, "<u2").reshape(-1, 20).astype(np.int64)
        pairs = words[:, starts // 16] | words[:, starts // 16 + 1] << 16
        return curve.digit_msm(self._table, ((pairs >> starts % 16) & (2 * half - 1)).ravel() - half, window)

    @cached_property
    def _table(self) -> G1 | None:
        table = self._tables(self.key)
        return None if table is None else G1(table)
