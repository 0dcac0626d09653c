"""BLS12-381 against py_ecc, an independent implementation."""

import random
from itertools import count

import numpy as np
import pytest
from py_ecc import optimized_bls12_381 as ecc
from py_ecc.bls.point_compression import compress_G1, compress_G2, modular_squareroot_in_FQ2
from support.parties import rejected

from gkr_hnd.crypto import blst, curve
from gkr_hnd.crypto.errors import Reason, Unavailable
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.field import P

Q = ecc.field_modulus
COMPRESSED, AT_INFINITY, SIGN = 1 << 383, 1 << 382, 1 << 381
SCALARS = [0, 1, 2, int(P) - 1, random.Random(0).randrange(P)]


def expected(scalar):
    return compress_G1(ecc.multiply(ecc.G1, int(scalar % P))).to_bytes(48)


def multiples(logs):
    return b"".join(curve.multiply(curve.G, log) for log in logs)


def g2_bytes(point):
    return b"".join(half.to_bytes(48) for half in compress_G2(point))


def on_curve(x):
    return pow(x**3 + 4, (Q - 1) // 2, Q) == 1


def second_name_of_a_point():
    """x + q, for a point of the subgroup whose x leaves room for it."""
    encodings = (int.from_bytes(expected(k)) for k in count(1))
    return next(z + Q for z in encodings if z % SIGN + Q < SIGN)


@pytest.mark.parametrize("scalar", SCALARS)
def test_multiples_and_their_encodings(scalar):
    point = curve.multiply(curve.G, scalar)
    assert curve.compress(point) == expected(scalar)
    assert curve.decompress(expected(scalar)) == point
    assert curve.deserialize(curve.serialize(point)) == point
    assert curve.g2_multiple(scalar) == g2_bytes(ecc.multiply(ecc.G2, scalar))


@pytest.mark.parametrize(("a", "b"), [(3, 4), (5, 5), (5, P - 5), (0, 7), (7, 0), (0, 0)])
def test_addition(a, b):
    assert curve.compress(curve.add(multiples([a]), multiples([b]))) == expected(a + b)


@pytest.mark.parametrize("size", [0, 1, 2, 3, 31, 32, 33, 200])
@pytest.mark.parametrize("pool", [None, [0], [0, 0, 9], [1, P - 1]], ids=["any", "infinite", "sparse", "±G"])
def test_msm(size, pool):
    rng = random.Random(size)
    logs = [rng.choice(pool) if pool else rng.randrange(P) for _ in range(size)]
    scalars = [rng.choice([0, 1, P - 1, rng.randrange(P), rng.randrange(P)]) for _ in range(size)]
    total = sum(a * b for a, b in zip(logs, scalars, strict=True))
    assert curve.compress(curve.msm(multiples(logs), scalars)) == expected(total)


@pytest.mark.parametrize("size", [1, 2, 3, 70])
def test_short_msm_at_every_width(size):
    rng = random.Random(size)
    logs = [rng.randrange(1, 1000) if i != 2 else 0 for i in range(size)]
    points = multiples(logs)
    for bits in range(63):
        scalars = [(-1) ** bits * (2**bits - 1), *(rng.randrange(1 - 2**bits, 2**bits) for _ in logs[1:])]
        total = sum(a * b for a, b in zip(logs, scalars, strict=True))
        assert curve.short_msm(points, np.array(scalars)) == multiples([total % P]), bits


@pytest.mark.parametrize(
    "scalars", [[0] * 40, [0] * 39 + [BOUND], [-BOUND, *[1] * 39], [-8, 8, -128, 128] * 10, [2**15] * 40]
)
def test_short_msm_of_zeros_outliers_and_exact_halves(scalars):
    logs = [1, P - 1, 0, 5] * 10
    total = sum(a * b for a, b in zip(logs, scalars, strict=True))
    assert curve.short_msm(multiples(logs[:4]) * 10, np.array(scalars)) == multiples([total % P])


@pytest.mark.parametrize("window", range(2, 16))
def test_digit_msm_at_both_ends_of_every_window(window):
    half, logs = 1 << window - 1, [7, 7, 0, P - 7, 11, 13]
    points = multiples(logs)
    for digits in ([-half], [-half, half - 1], [half - 1] * 6, [-half] * 6, [0] * 6, [1, -1, 1, 0, -1, 1]):
        total = sum(a * b for a, b in zip(logs, digits, strict=False))
        assert curve.digit_msm(points[: 96 * len(digits)], np.array(digits), window) == multiples([total % P])


@pytest.mark.parametrize("window", [1, 16])
def test_a_window_that_blst_would_misread(window):
    with pytest.raises(ValueError, match="2 to 15 bits"):
        curve.digit_msm(multiples([1, 2]), np.array([0, 0]), window)


def test_an_msm_needs_a_scalar_for_each_point():
    for msm in (curve.msm, lambda points, scalars: curve.digit_msm(points, np.array(scalars), 4)):
        with pytest.raises(ValueError, match="one scalar for each point"):
            msm(multiples([1, 2]), [1, 2, 3])


BAD_G1 = {
    "off the curve": COMPRESSED | next(x for x in count(1) if not on_curve(x)),
    "outside the subgroup": COMPRESSED | next(x for x in count(1) if on_curve(x)),
    "of order three": COMPRESSED,
    "x not reduced": second_name_of_a_point(),
    "no compression flag": int.from_bytes(expected(1)) ^ COMPRESSED,
    "infinity with a sign": COMPRESSED | AT_INFINITY | SIGN,
    "infinity with an x": COMPRESSED | AT_INFINITY | 1,
    "all zeros": 0,
}


@pytest.mark.parametrize("case", BAD_G1)
def test_a_bad_point_is_refused_among_good_ones(case):
    with rejected(Reason.MALFORMED):
        curve.decompress(expected(1) + BAD_G1[case].to_bytes(48) + expected(2))


def test_a_point_cut_short_is_refused():
    with rejected(Reason.MALFORMED):
        curve.decompress(expected(0)[:-1])  # a C string's terminator would complete it


def test_bad_g2_points_are_refused():
    xs = [ecc.FQ2([k, 1]) for k in range(8)]
    roots = [(x, modular_squareroot_in_FQ2(x**3 + ecc.b2)) for x in xs]
    outside = next(g2_bytes((x, y, ecc.FQ2.one())) for x, y in roots if y is not None)
    off = next((COMPRESSED | 1).to_bytes(48) + int(x.coeffs[0]).to_bytes(48) for x, y in roots if y is None)
    for data in (outside, off, g2_bytes(ecc.Z2), g2_bytes(ecc.G2)[:-1], g2_bytes(ecc.G2) + b"\0"):
        with rejected(Reason.MALFORMED):
            curve.g2_decompress(data)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(Unavailable, match="is missing; install"):
        blst._load()


def test_pairings_are_bilinear_and_ignore_infinity():
    def pairs(*logs):
        return [(multiples([a]), curve.g2_decompress(curve.g2_multiple(b))) for a, b in logs]

    assert curve.pairings_equal(pairs((6, 7)), pairs((2, 11), (0, 3), (4, 5)))
    assert curve.pairings_equal(pairs((0, 7)), [])
    assert not curve.pairings_equal(pairs((6, 7)), pairs((2, 11), (4, 6)))
    assert not curve.pairings_equal(pairs((0, 7)), pairs((1, 1)))
