"""MSMs with small integers over fixed points, at one addition for each bfloat16 weight.

An integer is a sum of digits ±m·2^e with m odd and below 256, and a bfloat16 is a single one. A table holds
every m·P_i, so digits need sorting only by e and sign. That makes few and long runs, which blst adds in
affine form with shared inversions. The table takes 12 KB a point.
"""

from ctypes import create_string_buffer

import numpy as np

from .. import curve
from ..blst import FUNCTIONS, array, call, on_all_cores
from ..curve import G1, G1_BYTES
from ..exact.matrix import Integers

_LIMIT = 256  # of m
_BATCH = 16  # points that a thread takes at a time


class Multiples:
    """No point may be at infinity."""

    def __init__(self, points: G1):
        self._table = np.empty((len(points) // G1_BYTES, _LIMIT // 2, G1_BYTES), np.uint8)

        def fill(start: int) -> None:
            part = points[start * G1_BYTES : (start + _BATCH) * G1_BYTES]
            every = np.empty((len(part) // G1_BYTES, _LIMIT, G1_BYTES), np.uint8)  # 1·P … 256·P
            precompute = FUNCTIONS["p1s_mult_wbits_precompute"]
            precompute(every.ctypes.data, _LIMIT.bit_length(), array(part), len(every))
            self._table[start : start + _BATCH] = every[:, ::2]

        on_all_cores(fill, range(0, len(self._table), _BATCH))

    def msm(self, integers: Integers) -> G1:
        """Σ integer_i·P_i over the leading points, for integers within ±(2^62 − 1)."""
        if len(integers) > len(self._table):
            raise ValueError("an MSM has more integers than points")
        if not integers.any():
            return curve.INFINITY
        point, digit, exponent = _digits(integers)
        runs = (2 * exponent + (digit < 0)).astype(np.uint8)
        entries = point * (_LIMIT // 2) + (np.abs(digit) >> 1)
        pointers = (self._table.ctypes.data + G1_BYTES * entries[runs.argsort(kind="stable")]).astype(
            np.uintp
        )
        # Horner's rule in e, from the last run to the first.
        total, part = create_string_buffer(144), create_string_buffer(144)
        end = pointers.ctypes.data + pointers.nbytes
        for run, length in reversed(list(enumerate(np.bincount(runs).tolist()))):
            if run % 2:
                FUNCTIONS["p1_double"](total, total)
            if length:
                end -= length * pointers.itemsize
                FUNCTIONS["p1s_add"](part, end, length)
                FUNCTIONS["p1_cneg"](part, run % 2)
                FUNCTIONS["p1_add_or_double"](total, total, part)
        return G1(call("p1_to_affine", G1_BYTES, total))


def _digits(integers: Integers) -> tuple[Integers, ...]:
    """Each i, ±m and e, such that integer_i is the sum of its ±m·2^e: the non-adjacent form of width 9."""
    found, point = [], np.arange(len(integers))
    while len(left := np.flatnonzero(integers)):
        point, integers = point[left], integers[left]
        exponent = np.bitwise_count((integers & -integers) - 1).astype(np.int64)
        odd = integers >> exponent
        digit = ((odd + _LIMIT) & (2 * _LIMIT - 1)) - _LIMIT
        found.append((point, digit, exponent))
        integers = (odd - digit) << exponent
    return tuple(map(np.concatenate, zip(*found, strict=True)))
