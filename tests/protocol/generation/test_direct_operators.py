"""Each direct operator, bit for bit against a restatement in Python integers, and close to the real one."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.model.direct import (
    EXP,
    GELU_ERF,
    GELU_TANH,
    SILU,
    gated,
    layer_norm,
    relu,
    rms_norm,
    softmax,
)
from gkr_hnd.protocol.model.fixedpoint import scaled

BITS = pytest.mark.parametrize("f", [8, 20, 24])
CURVES = {
    "exp": (EXP, lambda x: math.exp(-x)),
    "tanh": (GELU_TANH, lambda x: x * (1 - math.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2),
    "erf": (GELU_ERF, lambda x: x * math.erfc(x / math.sqrt(2)) / 2),
    "silu": (SILU, lambda x: x * math.exp(-x) / (1 + math.exp(-x))),
}


def away(numerator, denominator):
    return (2 * abs(numerator) + denominator) // (2 * denominator) * (1 if numerator > 0 else -1)


def read(curve, x, f):
    index, rest = divmod(x << 24 - f, 1 << 14)
    if index >= curve.end * 1024:
        return 0
    low, high = map(int, curve.entries[index : index + 2])
    return low + (high - low) * rest // (1 << 14)


def normalise(x, epsilon, f):
    return layer_norm(x, np.full(x.shape[-1], 2**f), np.zeros(x.shape[-1], np.int64), epsilon, f)


def plain_normalise(row, epsilon, f):
    d = len(row)
    mean = (2 * sum(row) + d) // (2 * d)
    floor = max(1, math.floor(Fraction(epsilon) * d * 4**f + Fraction(1, 2)))
    inverse = (math.isqrt(4 * d * 2**104 // (sum((x - mean) ** 2 for x in row) + floor)) + 1) // 2
    return [away((x - mean) * inverse, 2 ** (52 - f)) for x in row]


def plain_softmax(row, seen, f):
    weights = [read(EXP, max(row[:seen]) - x, f) for x in row[:seen]]
    return [away(w * (2**61 // sum(weights)), 2 ** (61 - f)) for w in weights] + [0] * (len(row) - seen)


def spread(shape, bits, seed=0):
    """Values of every magnitude below 2^bits."""
    rng = np.random.default_rng(seed)
    return rng.integers(1 - 2**bits, 2**bits, shape) >> rng.integers(0, bits, shape)


@pytest.mark.parametrize("name", CURVES)
def test_a_table_holds_its_function_to_nearest_and_ends_where_that_is_zero(name):
    curve, function = CURVES[name]
    exact = np.array([function(k / 1024) * 2**30 for k in range(curve.end * 1024 + 1)])
    assert np.abs(curve.entries - exact).max() <= 0.5 + 1e-5
    assert curve.entries[-1] == 0


def test_the_exponentials_are_those_of_decimal_arithmetic():
    with localcontext(prec=40):
        exact = [round((Decimal(-k) / 1024).exp() * 2**30) for k in range(0, 22 * 1024, 7)]
    assert EXP.entries[:-1:7].tolist() == exact


def test_the_tables_never_change():
    digests = {
        name: Blob(c.entries.astype("<i8").tobytes()).digest.hex()[:16] for name, (c, _) in CURVES.items()
    }
    assert digests == {
        "exp": "34746ca3b024ce4c",
        "tanh": "8d2f9f0b7fb24268",
        "erf": "65200d6f920bb231",
        "silu": "7704c6be30a8dc59",
    }


@BITS
@pytest.mark.parametrize("name", CURVES)
def test_reading_a_table(name, f):
    curve, function = CURVES[name]
    end = curve.end << f
    x = np.array([0, 1, end - 1, end, end + 1, BOUND, *np.abs(spread(500, f + 5))])
    given, y = x.copy(), curve(x, f)
    assert y.tolist() == [read(curve, int(value), f) for value in x]
    assert np.abs(y / 2**30 - [function(value / 2**f) for value in x.tolist()]).max() < 1.3e-7
    assert np.array_equal(x, given)


@BITS
@pytest.mark.parametrize("name", ["tanh", "erf", "silu"])
def test_activations(name, f):
    curve, gap = CURVES[name]
    x = [0, BOUND, -BOUND, *spread(500, f + 4).tolist()]
    y = relu(np.array(x), f, curve)
    assert y.tolist() == [max(v, 0) - away(read(curve, abs(v), f), 2 ** (30 - f)) for v in x]
    # x·Φ(x), on both sides of zero
    real = [v / 2**f - gap(v / 2**f) for v in x[3:]]
    assert np.abs(y[3:] / 2**f - real).max() < 0.5 / 2**f + 1.3e-7


def test_relu():
    assert relu(np.array([-BOUND, -1, 0, 1, BOUND]), 20).tolist() == [0, 0, 0, 1, BOUND]


@BITS
@pytest.mark.parametrize("bits", [3, 24, 33, 61])  # squares overflow int64 from 32, and sums at 61
def test_normalising_is_exact_at_every_size(bits, f):
    x = spread((20, 37), bits)
    x[0], x[1] = 0, 2**bits - 1
    for epsilon in (0.0, 1e-5):
        expected = [plain_normalise(row, epsilon, f) for row in x.tolist()]
        assert normalise(x, epsilon, f).tolist() == expected


@BITS
@pytest.mark.parametrize(("bits", "gain_bits"), [(3, 20), (24, 22), (40, 36), (61, 55)])
def test_rms_norm_is_exact_for_each_head(bits, gain_bits, f):
    x, gain = spread((5, 3, 37), bits), spread((1, 37), gain_bits, 1)
    x[0] = 0

    def plain(row):
        floor = math.floor(Fraction(1e-6) * 37 * 4**f + Fraction(1, 2))
        r = (math.isqrt(4 * 37 * 2**104 // (sum(v * v for v in row) + floor)) + 1) // 2
        return [away(away(v * r, 2**22) * g, 2**30) for v, g in zip(row, gain[0].tolist(), strict=True)]

    assert rms_norm(x, gain, 1e-6, f).tolist() == [list(map(plain, heads)) for heads in x.tolist()]


def test_a_scaled_product_may_be_wide_but_its_result_may_not():
    a = np.array([2**61 + 1, -(2**61) - 1, 1, -1, 0, BOUND])
    assert scaled(a, np.array([2**29]), 30).tolist() == [2**60 + 1, -(2**60) - 1, 1, -1, 0, 2**61]
    assert scaled(a, np.array([2**30]), 30).tolist() == a.tolist()
    with pytest.raises(Overflow):
        scaled(a, np.array([2**30 + 1]), 30)


def test_the_gate():
    gate, up = spread(200, 26), spread(200, 34, 1)
    products = relu(gate, 20, SILU).astype(object) * up
    assert gated(gate, up, 20, SILU).tolist() == [away(product, 2**20) for product in products]
    with pytest.raises(Overflow):
        gated(np.array([2**31]), np.array([2**31]), 20, SILU)


def test_a_row_with_an_outlier_as_large_as_gpt2s_keeps_its_digits():
    x = np.random.default_rng(0).normal(0, 1, (8, 768))
    x[:, 447] = 3000
    x = np.rint(x * 2**20)
    real = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5 * 4**20)
    assert np.abs(normalise(x.astype(np.int64), 1e-5, 20) - real * 2**20).max() < 1.5


def test_a_deviation_past_the_bound_is_refused():
    with pytest.raises(Overflow, match="63 bits"):
        normalise(np.array([[BOUND, -BOUND, -BOUND]]), 1e-5, 20)


@BITS
@pytest.mark.parametrize("size", [4, 38])
def test_softmax(size, f):
    scores, mask = spread((2, 30, 30), f + size), np.tri(30, dtype=bool)
    y = softmax(scores, mask, f)
    assert y.tolist() == [[plain_softmax(row, t + 1, f) for t, row in enumerate(h)] for h in scores.tolist()]
    hidden = np.where(mask, scores, -np.inf)
    real = np.exp((hidden - hidden.max(-1, keepdims=True)) / 2**f)
    assert np.abs(y / 2**f - real / real.sum(-1, keepdims=True)).max() < 0.5 / 2**f + 2e-7


def test_softmax_ignores_what_is_hidden_however_large():
    scores = np.array([[-BOUND, BOUND, BOUND], [-BOUND, BOUND, 0], [7, 7, 7]])
    weights = softmax(scores, np.tri(3, dtype=bool), 20)
    assert weights.tolist() == [[2**20, 0, 0], [0, 2**20, 0], [349525] * 3]
