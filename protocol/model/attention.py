"""A block's keys and values, and softmax attention over them as a direct operator."""

from math import isqrt

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.matrix import Floats, Integers, matmul, peak

from .direct import softmax
from .fixedpoint import multiply, rescale

Mask = NDArray[np.bool_]

_EXACT = 2.0**53 / (1 + 2.0**-20)  # float64 holds every integer up to here; the margin is for two norms
_ROWS, _CACHED, _SCORES = 64, 1 << 15, 1 << 19  # a band's rows; the scores at once, at best and at most


class History:
    """One block's keys and values at the positions `first` to `end` − 1, with room for `capacity` rows.

    They are held as float64, heads first, so that BLAS reads them where they lie.
    """

    def __init__(self, first: int = 0, capacity: int = 0):
        self.first = self.end = first
        self.key_norm, self.value_peak = 0.0, 0  # over all rows; they choose a route, never a result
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
        value_peak = peak(v)
        if (bits := max(peak(k), value_peak).bit_length()) > 53:
            raise Overflow(f"a key or value needs {bits} bits, and 53 is the limit")
        if held + rows > self._tables.shape[2]:
            grown = np.empty((2, heads, max(held + rows, 2 * held, self._capacity), size))
            if held:
                grown[:, :, :held] = self._tables[:, :, :held]
            self._tables = grown
        keys, values = self._tables[:, :, held : held + rows]
        keys[:], values[:] = k.swapaxes(0, 1), v.swapaxes(0, 1)
        self.key_norm, self.value_peak = max(self.key_norm, _norm(keys)), max(self.value_peak, value_peak)
        self.end += rows

    def since(self, position: int) -> tuple[Integers, Integers]:
        """Copies of the keys and of the values from that position on, both (rows, G, d_h)."""
        k, v = self.between(position, self.end).swapaxes(1, 2).astype(np.int64, order="C")
        return k, v

    def between(self, low: int, high: int) -> Floats:
        """A view of the positions `low` to `high` − 1, shaped (keys and values, G, rows, d_h)."""
        if not self.first <= low <= high <= self.end:
            raise ValueError(f"rows {low}:{high} are wanted of a history of rows {self.first}:{self.end}")
        return self._tables[:, :, low - self.first : high - self.first]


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
    scaled = multiply(rescale(scores, fraction_bits), np.array([scale]))
    return softmax(rescale(scaled, fraction_bits), mask, fraction_bits)


def attend(q: Integers, history: History, scale: int, window: int, fraction_bits: int) -> Integers:
    """RS(softmax_weights(q·kᵀ)·v), where q (T, H, d_h) belongs to the last T rows of `history`.

    Head h reads the keys and values of group ⌊h·G/H⌋. A row's result, and whether it overflows, depend on
    the keys that it sees alone: a hidden score counts as zero.
    """
    rows, heads, size = q.shape
    start, groups = history.end - rows, history.between(history.end, history.end).shape[1]
    shared = heads // groups
    queries = q.reshape(rows, groups, shared, size).transpose(1, 0, 2, 3)  # (G, T, H/G, d_h)
    mixed = np.empty_like(queries)
    band = max(1, min(_ROWS, _SCORES // (shared * min(history.end, window + _ROWS if window else _SCORES))))
    for top in range(0, rows, band):
        end = min(top + band, rows)
        keys, values = history.between(max(0, start + top + 1 - window) if window else 0, start + end)
        mask = visible(end - top, keys.shape[1], window)[:, None]
        step = max(1, _CACHED // (shared * mask.size))
        for some in (slice(group, group + step) for group in range(0, groups, step)):
            scores = _scores(queries[some, top:end], keys[some], mask, history.key_norm)
            weights = softmax_weights(scores, mask, scale, fraction_bits)
            mixed[some, top:end] = _mix(weights, values[some], history.value_peak, fraction_bits)
    return mixed.transpose(1, 0, 2, 3).reshape(q.shape)


def _scores(q: Integers, keys: Floats, mask: Mask, key_norm: float) -> Integers:
    """q·kᵀ where it is visible and zero elsewhere, shaped (G, T, H/G, keys)."""
    flat, shape = q.reshape(len(q), -1, q.shape[-1]), (*q.shape[:-1], keys.shape[1])
    floats = flat.astype(np.float64)
    bound = _norm(floats) * key_norm  # on every partial sum, by Cauchy–Schwarz
    if bound < _EXACT:
        scores = (floats @ keys.mT).astype(np.int64).reshape(shape)
    elif bound < 2.0**61:
        scores = matmul(flat, keys.mT.astype(np.int64)).reshape(shape)
    else:  # a hidden score might overflow, so none is computed
        scores = np.zeros(shape, np.int64)
        for row, (seen,) in enumerate(mask):
            scores[:, row][..., seen] = matmul(q[:, row], keys[:, seen].mT.astype(np.int64))
    scores *= mask
    return scores


def _mix(weights: Integers, values: Floats, value_peak: int, fraction_bits: int) -> Integers:
    """RS(weights·v), shaped (G, T, H/G, d_h)."""
    flat = weights.reshape(len(weights), -1, weights.shape[-1])
    # A row's weights sum to s, but for the rounding of each.
    if (2**fraction_bits + flat.shape[-1]) * value_peak < _EXACT:
        mixed = (flat.astype(np.float64) @ values).astype(np.int64)
    else:
        mixed = matmul(flat, values.astype(np.int64))
    return rescale(mixed, fraction_bits).reshape(*weights.shape[:-1], -1)


def _norm(rows: Floats) -> float:
    return float(np.sqrt(np.vecdot(rows, rows).max()))
