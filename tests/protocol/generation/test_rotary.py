"""Rotary tables against MPFR, and the rotation against Python integers."""

import gmpy2
import numpy as np
import pytest
from support.chat_models import small_family
from test_direct_operators import away, spread

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.model.rotary import Rotary, rotate, table
from gkr_hnd.protocol.wire.limits import MAX_TOKENS

YARN = small_family("llama", head_dim=16, rope_scaling={"rope_type": "yarn", "factor": 4}).rotary


def cos_and_sin(rotary, positions):
    return np.stack(np.hsplit(table(rotary, 0, positions), 2))


def test_plain_frequencies_are_the_nearest_integers():
    assert small_family("llama", head_dim=8).rotary == Rotary(
        tuple(away(2**60, 10**j) for j in range(4)), 2**60
    )


@pytest.mark.parametrize("rotary", [YARN, Rotary((2**60, 1, 0), 2**61)])
def test_the_table_is_within_three_units_at_every_distance(rotary):
    whole = cos_and_sin(rotary, MAX_TOKENS)
    with gmpy2.context(precision=200):
        for position in (*range(0, MAX_TOKENS, 61), MAX_TOKENS - 1):
            angles = [gmpy2.mpfr(position * theta) / 2**60 for theta in rotary.frequencies]
            real = [
                [float(f(angle) * rotary.gain / 2**30) for angle in angles] for f in (gmpy2.cos, gmpy2.sin)
            ]
            assert np.abs(whole[:, position] - real).max() < 3


def test_the_table_never_changes():
    assert Blob(cos_and_sin(YARN, MAX_TOKENS).astype("<i8").tobytes()).digest.hex()[:16] == "43d68606401391ce"


@pytest.mark.parametrize(("start", "rows"), [(0, 1), (0, 128), (127, 2), (128, 1), (250, 140)])
def test_rotating_is_exact_from_any_row(start, rows):
    x = spread((rows, 3, 16), 30)
    (a, b), (cos, sin) = (
        np.split(x.astype(object), 2, axis=-1),
        cos_and_sin(YARN, 400)[:, start : start + rows, None],
    )
    turned = np.concatenate([a * cos - b * sin, b * cos + a * sin], axis=-1)
    assert rotate(x, YARN, start).ravel().tolist() == [away(value, 2**30) for value in turned.ravel()]


@pytest.mark.parametrize("point", [(2**34, 0), (7 << 29, 7 << 29)], ids=["a product", "a sum"])
def test_a_rotation_never_wraps(point):
    with pytest.raises(Overflow):
        rotate(np.array([[point]]), Rotary((2**60,)), 1)
