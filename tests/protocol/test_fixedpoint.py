import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference

from gkr_hnd.crypto.errors import BadInput, Overflow
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.protocol.model import fixedpoint
from gkr_hnd.protocol.wire.limits import FRACTION_BITS

every_scale = pytest.mark.parametrize("bits", FRACTION_BITS)


def signed(values):
    return [*values, *(-value for value in values)]


@every_scale
def test_quantising_sends_halves_away_from_zero(bits):
    units = [0, 5e-324, np.nextafter(0.5, 0), 0.5, 1.5, 2.5, 2**51 + 0.5, 2**52 + 1, 2**62 - 512]
    values = np.array(signed(units)) / 2**bits
    assert fixedpoint.quantise(values, bits, "x").tolist() == reference.quantise(values, 2**bits).tolist()


@pytest.mark.parametrize("value", signed([2.0**42, 1e308]))
def test_quantising_refuses_what_does_not_fit(value):
    with pytest.raises(Overflow, match=r"the input.*fraction-bits"):
        fixedpoint.quantise(np.array([0, value]), 20, "the input")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_quantising_says_where_a_value_is_not_finite(value):
    with pytest.raises(BadInput, match=r"the input.*\[1, 0\]"):
        fixedpoint.quantise(np.array([[0.0], [value]]), 20, "the input")


@every_scale
def test_rescaling_sends_halves_away_from_zero(bits):
    s = 2**bits
    near_halves = [q * s + s // 2 + step for q in (0, 1, 2, BOUND // s) for step in (-1, 0, 1)]
    values = signed([0, 1, s, BOUND, *near_halves])
    assert fixedpoint.rescale(np.array(values), bits).tolist() == [reference.nearest(a, s) for a in values]


@pytest.mark.parametrize("sign", [1, -1])
def test_pointwise_results_up_to_the_bound_are_exact(sign):
    a, b = sign * np.array([BOUND, 1, 2**31 + 1, 0]), np.array([1, BOUND, 2**31 - 1, BOUND])
    assert fixedpoint.multiply(a, b).tolist() == [sign * BOUND] * 3 + [0]
    assert fixedpoint.add(a, sign * np.array([-BOUND, BOUND - 1, 0, 0])).tolist()[:2] == [0, sign * BOUND]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("operation", "a", "b"),
    [
        (fixedpoint.multiply, 2**31, 2**31),
        (fixedpoint.multiply, 2**32, 2**31),
        (fixedpoint.multiply, 2**32, 2**32),  # wraps to zero
        (fixedpoint.multiply, BOUND, BOUND),
        (fixedpoint.add, BOUND, 1),
        (fixedpoint.add, BOUND, BOUND),
    ],
)
def test_pointwise_results_past_the_bound_are_refused(operation, a, b, sign):
    with pytest.raises(Overflow):
        operation(np.array([1, sign * a]), np.array([1, sign * b]))


@given(
    st.sampled_from(FRACTION_BITS),
    st.sampled_from([1, 2, 7, 128, 1000]),
    st.sampled_from([0.0, 1e-12, 1e-5, 1.0]),
)
def test_derived_corrections_at_every_width(bits, length, epsilon):
    rng, s = np.random.default_rng(length), 2**bits
    for width in range(bits % 3, 63, 3):
        x = np.stack([rng.integers(1 - 2**width, 2**width, length), np.full(length, 1 - 2**width)])
        rms = [[reference.rms_correction(row, epsilon, s)] for row in x.tolist()]
        l1 = [[reference.l1_correction(row, epsilon, s)] for row in x.tolist()]
        assert fixedpoint.inverse_rms(x, epsilon, bits, 2 * bits).tolist() == rms
        assert fixedpoint.inverse_l1(x, epsilon, bits).tolist() == l1
