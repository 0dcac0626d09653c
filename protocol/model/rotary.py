"""Rotary positions: entries j and j + d_h/2 of a head are a point, turned by the angle position·θ_j."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

import gmpy2
import numpy as np

from gkr_hnd.crypto import kernels
from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.kernels.scales import UNIT

from ..wire.encoding import Between

EXACT = 60  # a record holds frequencies and gain at scale 2^60
MAX_HEAD_SIZE, MAX_GAIN = 512, 2
_PAGE = 128  # positions


@dataclass(frozen=True)
class Rotary:
    """The result of a checkpoint's scaling formula, so that a verifier needs none."""

    frequencies: Annotated[tuple[Annotated[int, Between(0, 2**EXACT)], ...], Between(1, MAX_HEAD_SIZE // 2)]
    gain: Annotated[int, Between(0, MAX_GAIN << EXACT)] = 2**EXACT  # YaRN's attention factor


def rotate(x: Integers, rotary: Rotary, start: int) -> Integers:
    """x is (T, H, d_h), from position `start` on. With a and b the halves of a head, and cos and sin from
    `table`, the result is RS₃₀(a·cos − b·sin) and then RS₃₀(b·cos + a·sin)."""
    return kernels.pointwise.turn(x, table(rotary, start, start + len(x)))


def table(rotary: Rotary, low: int, high: int) -> Integers:
    """2^30·gain·cos(p·θ_j), and then the same of sin, for low ≤ p < high: shaped (high − low, d_h).

    Write p = 128·m + n. The entry is the point `_circle(128·m, gain)`, turned by `_circle(n, 1)` as in
    `rotate`. That is within 3·2^−30 of the truth, and 16,384 positions take 256 rows of MPFR.
    """
    pages = range(low // _PAGE, (high - 1) // _PAGE + 1)
    parts = [_page(rotary, m)[max(0, low - m * _PAGE) : high - m * _PAGE] for m in pages]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@lru_cache(maxsize=256)  # the longest context, for both of Gemma's rotaries
def _page(rotary: Rotary, m: int) -> Integers:
    point = _circle(rotary.frequencies, m * _PAGE, rotary.gain)
    return kernels.pointwise.turn(np.tile(point, (_PAGE, 1, 1)), _steps(rotary.frequencies))[:, 0]


@lru_cache(maxsize=8)
def _steps(frequencies: tuple[int, ...]) -> Integers:
    return np.stack([_circle(frequencies, n, 2**EXACT) for n in range(_PAGE)])


def _circle(frequencies: tuple[int, ...], position: int, gain: int) -> Integers:
    """2^30·gain·(cos, sin)(position·θ_j), to nearest. At 128 bits the angles are exact."""
    with gmpy2.context(precision=128):
        radius = gmpy2.mpfr(gain) / 2 ** (EXACT - UNIT)
        points = (gmpy2.sin_cos(gmpy2.mpfr(position * theta) / 2**EXACT) for theta in frequencies)
        pairs = [[int(gmpy2.rint_round(radius * x)) for x in (c, s)] for s, c in points]
    return np.array(pairs, np.int64).T.ravel()
