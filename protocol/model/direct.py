"""Direct operators: norms, softmax and activations, in integers alone.

They need no proof, because the evaluator applies them itself in its scan. Their tables come from MPFR,
whose results are correctly rounded, so no bit depends on libm or on the processor.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.exact.matrix import BOUND, Integers, narrow, peak

from .fixedpoint import add, inverse_rms, multiply, rescale, scaled

UNIT = 30  # a table's values are at scale 2^30
_STEP, _FINE = 10, 24  # it has an entry at each multiple of 2^-10, and is read at scale 2^24
_NORM = 52  # 1/σ is taken at 2^52, for a row with a large σ would lose most of its digits at 2^(2f)


class Curve:
    """A function of x ≥ 0 that is taken as zero from `end` on, interpolated linearly between its entries."""

    def __init__(self, function: Callable[[Any], Any], end: int):
        self._function, self.end = function, end

    @cached_property
    def entries(self) -> Integers:
        with gmpy2.context(precision=128):
            points = (gmpy2.mpfr(k) / 2**_STEP for k in range(self.end << _STEP))
            return np.array([*(int(gmpy2.rint_round(self._function(x) * 2**UNIT)) for x in points), 0])

    @cached_property
    def _slopes(self) -> Integers:
        return np.diff(self.entries, append=0)

    def __call__(self, x: Integers, fraction_bits: int) -> Integers:
        x = np.minimum(x, self.end << fraction_bits)
        x <<= _FINE - fraction_bits
        index = x >> _FINE - _STEP
        x &= (1 << _FINE - _STEP) - 1
        x *= self._slopes.take(index)
        x >>= _FINE - _STEP
        x += self.entries.take(index)
        return x


def _tanh_gap(x: Any) -> Any:
    return x * (1 - gmpy2.tanh(gmpy2.sqrt(2 / gmpy2.const_pi()) * (x + gmpy2.mpfr("0.044715") * x**3))) / 2


EXP = Curve(lambda x: gmpy2.exp(-x), 22)  # e^−x
# GELU(x) = max(x, 0) − gap(|x|), in both of its forms.
GELU_TANH = Curve(_tanh_gap, 8)
GELU_ERF = Curve(lambda x: x * gmpy2.erfc(x / gmpy2.sqrt(2)) / 2, 8)
SILU = Curve(lambda x: x / (1 + gmpy2.exp(x)), 25)  # likewise, of x/(1 + e^−x)


def relu(x: Integers, fraction_bits: int, gap: Curve | None = None) -> Integers:
    """max(x, 0), less gap(|x|) if there is one."""
    result = np.maximum(x, 0)
    if gap:
        result -= rescale(gap(np.abs(x), fraction_bits), UNIT - fraction_bits)
    return result


def gated(gate: Integers, up: Integers, fraction_bits: int, gap: Curve | None) -> Integers:
    """RS(relu(gate, gap) ⊙ up)"""
    return rescale(multiply(relu(gate, fraction_bits, gap), up), fraction_bits)


def normalise(x: Integers, epsilon: float, fraction_bits: int, centre: bool = True) -> Integers:
    """(x − μ)/√(σ² + ε) of each row. Without `centre`, μ is 0, as in RMSNorm."""
    if centre:
        d = x.shape[-1]
        total = x.sum(axis=-1, keepdims=True, dtype=np.int64 if (2 * peak(x) + 1) * d <= BOUND else object)
        x = narrow(x - np.asarray((2 * total + d) // (2 * d), np.int64))
    return rescale(multiply(x, inverse_rms(x, epsilon, fraction_bits, _NORM)), _NORM - fraction_bits)


def layer_norm(x: Integers, gain: Integers, shift: Integers, epsilon: float, fraction_bits: int) -> Integers:
    """RS(normalise(x) ⊙ gain) + shift"""
    return add(rescale(multiply(normalise(x, epsilon, fraction_bits), gain), fraction_bits), shift)


def rms_norm(x: Integers, gain: Integers, epsilon: float, fraction_bits: int) -> Integers:
    """RS₃₀(RS₂₂(x·r) ⊙ gain) along the last axis, where r is `inverse_rms` at 2^52.

    The normalised row is kept at 2^30. Beside an outlier of 10^5 the other entries are tiny, and a large
    gain would enlarge their rounding at scale s.
    """
    rows = x.reshape(-1, x.shape[-1])
    unit = rescale(multiply(rows, inverse_rms(rows, epsilon, fraction_bits, _NORM)), _NORM - UNIT)
    return scaled(unit, gain, UNIT).reshape(x.shape)


def softmax(scores: Integers, visible: NDArray[np.bool_], fraction_bits: int) -> Integers:
    """Along the last axis, over the visible entries; zero elsewhere."""
    top = scores.max(axis=-1, keepdims=True, where=visible, initial=-BOUND)
    weights = EXP(np.where(visible, top - scores, BOUND), fraction_bits)
    # The largest weight is 2^30, so the reciprocal has at most 31 bits and the product at most 61.
    weights *= (1 << 61) // weights.sum(axis=-1, keepdims=True)
    return rescale(weights, 61 - fraction_bits)
