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

from gkr_hnd.crypto import kernels
from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.kernels.scales import STEP, UNIT

from .fixedpoint import square_floor

_NO_GAP = np.zeros(1, np.int64)


class Curve:
    """A function of x ≥ 0 that is taken as zero from `end` on, interpolated linearly between its entries."""

    def __init__(self, function: Callable[[Any], Any], end: int):
        self._function, self.end = function, end

    @cached_property
    def entries(self) -> Integers:
        with gmpy2.context(precision=128):
            points = (gmpy2.mpfr(k) / 2**STEP for k in range(self.end << STEP))
            return np.array([*(int(gmpy2.rint_round(self._function(x) * 2**UNIT)) for x in points), 0])

    def __call__(self, x: Integers, fraction_bits: int) -> Integers:
        return kernels.curves.read(self.entries, x, fraction_bits)


def _tanh_gap(x: Any) -> Any:
    return x * (1 - gmpy2.tanh(gmpy2.sqrt(2 / gmpy2.const_pi()) * (x + gmpy2.mpfr("0.044715") * x**3))) / 2


EXP = Curve(lambda x: gmpy2.exp(-x), 22)  # e^−x
# GELU(x) = max(x, 0) − gap(|x|), in both of its forms.
GELU_TANH = Curve(_tanh_gap, 8)
GELU_ERF = Curve(lambda x: x * gmpy2.erfc(x / gmpy2.sqrt(2)) / 2, 8)
SILU = Curve(lambda x: x / (1 + gmpy2.exp(x)), 25)  # likewise, of x/(1 + e^−x)


def relu(x: Integers, fraction_bits: int, gap: Curve | None = None) -> Integers:
    """max(x, 0), less gap(|x|) if there is one."""
    return kernels.curves.activate(gap.entries if gap else _NO_GAP, x, None, fraction_bits)


def gated(gate: Integers, up: Integers, fraction_bits: int, gap: Curve | None) -> Integers:
    """RS(relu(gate, gap) ⊙ up)"""
    return kernels.curves.activate(gap.entries if gap else _NO_GAP, gate, up, fraction_bits)


def layer_norm(x: Integers, gain: Integers, shift: Integers, epsilon: float, fraction_bits: int) -> Integers:
    """RS(n ⊙ gain) + shift, where n is (x − μ)·r at scale s, and r is `inverse_rms` of x − μ at 2^52."""
    floor = square_floor(epsilon, x.shape[-1], fraction_bits)
    return kernels.norms.layer_norm(x, gain, shift, floor, fraction_bits)


def rms_norm(x: Integers, gain: Integers, epsilon: float, fraction_bits: int) -> Integers:
    """RS₃₀(RS₂₂(x·r) ⊙ gain) along the last axis, where r is `inverse_rms` at 2^52.

    The normalised row is kept at 2^30. Beside an outlier of 10^5 the other entries are tiny, and a large
    gain would enlarge their rounding at scale s.
    """
    return kernels.norms.rms_norm(x, gain, square_floor(epsilon, x.shape[-1], fraction_bits))


def softmax(scores: Integers, visible: NDArray[np.bool_], fraction_bits: int) -> Integers:
    """Along the last axis, over the visible entries; zero elsewhere."""
    return kernels.curves.softmax(EXP.entries, scores, visible, fraction_bits)
