"""A block's keys and values, and softmax attention over them as a direct operator."""

from math import isqrt

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto import kernels
from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.matrix import Floats, Integers

from .direct import EXP, softmax
from .fixedpoint import multiply, rescale

Mask = NDArray[np.bool_]


class History:
    """One block's keys and values at the positions `first` to `end` − 1, with room for `capacity` rows.

    They are held as float64, heads first, so that products read them where they lie.
    """

    def __init__(self, first: int = 0, capacity: int = 0):
        self.first = self.end = first
        self._bounds = 0.0, 0  # on every key's norm and every value; they choose a route, never a result
        self._capacity = capacity
        self._tables: Floats = np.empty((2, 0, 0, 0))  # (keys and values, G, rows, d_h)

    def extend(self, k: Integers, v: Integers) -> None:
        """Both are (rows, G, d_h). An entry of 2^53 or more is an `Overflow`."""
        rows, heads, size = k.shape
        held = self.end - self.first
        if v.shape != k.shape or (held and self._tables.shape[1::2] != (heads, size)):
            raise ValueError("the keys and values of a history must all have one shape")
        if not rows:
            return
        if not held or held + rows > self._tables.shape[2]:
            grown = np.empty((2, heads, max(held + rows, 2 * held, self._capacity), size))
            if held:
                grown[:, :, :held] = self._tables[:, :, :held]
            self._tables = grown
        norm, keys, values = kernels.attention.store(self._tables, held, k, v)
        if (bits := (keys | values).bit_length()) > 53:
            raise Overflow(f"a key or value needs {bits} bits, and 53 is the limit")
        self._bounds = max(self._bounds[0], norm), self._bounds[1] | values
        self.end += rows

    def attend(self, q: Integers, scale: int, window: int, fraction_bits: int) -> Integers:
        """RS(softmax_weights(q·kᵀ)·v), where q (T, H, d_h) belongs to the last T rows.

        Head h reads the keys and values of group ⌊h·G/H⌋. A row's result, and whether it overflows, depend
        on the keys that it sees alone.
        """
        self._require(max(0, self.end - len(q) + 1 - window) if window else 0, self.end)
        held = self.end - self.first
        return kernels.attention.attend(
            q, self._tables, held, window, self._bounds, EXP.entries, scale, fraction_bits
        )

    def since(self, position: int) -> tuple[Integers, Integers]:
        """Copies of the keys and of the values from that position on, both (rows, G, d_h)."""
        k, v = self.between(position, self.end).swapaxes(1, 2).astype(np.int64, order="C")
        return k, v

    def between(self, low: int, high: int) -> Floats:
        """A view of the positions `low` to `high` − 1, shaped (keys and values, G, rows, d_h)."""
        self._require(low, high)
        return self._tables[:, :, low - self.first : high - self.first]

    def _require(self, low: int, high: int) -> None:
        if not self.first <= low <= high <= self.end:
            raise ValueError(f"rows {low}:{high} are wanted of a history of rows {self.first}:{self.end}")


def score_scale(n: int, fraction_bits: int) -> int:
    """s/√n, to nearest."""
    return (isqrt(4 ** (fraction_bits + 1) // n) + 1) // 2


def visible(rows: int, keys: int, window: int = 0) -> Mask:
    """For the last `rows` of `keys` positions: i sees j if 0 ≤ i − j, and i − j < window if there is one."""
    mask = np.tri(rows, keys, keys - rows, dtype=bool)
    if 0 < window < keys:
        mask &= ~np.tri(rows, keys, keys - rows - window, dtype=bool)
    return mask


def softmax_weights(scores: Integers, mask: Mask, scale: int, fraction_bits: int) -> Integers:
    """softmax(RS(RS(scores)·scale)) over the visible keys, for accumulators `scores`."""
    scaled = multiply(rescale(scores, fraction_bits), np.array([scale]), fraction_bits)
    return softmax(scaled, mask, fraction_bits)
