"""Whole verified runs against the restatement: exact, or refused where the restatement does not fit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference
from support.cheaters import tables_of
from support.parties import Parties, random_checkpoint, random_corrections, random_input, small_hnd

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.protocol.model.ops import BAND
from gkr_hnd.protocol.wire.limits import FRACTION_BITS

both_policies = pytest.mark.parametrize("policy", ["derived", "supplied"])


def case(family, rows, policy="derived", bits=20, seed=0):
    """The arguments of `reference.forward`."""
    return {
        "config": family,
        "checkpoint": random_checkpoint(family, seed),
        "fraction_bits": bits,
        "x": random_input(family, rows, seed),
        "supplied": random_corrections(family, rows, seed) if policy == "supplied" else None,
    }


def restated(case):
    try:
        return reference.forward(**case)[0]
    except reference.TooWide as error:
        return error


def fits(case):
    return isinstance(restated(case), list)


def check(case):
    parties = Parties.of(case["config"], case["checkpoint"], fraction_bits=case["fraction_bits"])
    order, expected = parties.order(case["x"], case["supplied"]), restated(case)
    if isinstance(expected, reference.TooWide):
        with pytest.raises(Overflow, match=rf"block {expected.block}\b.*{expected.operation}"):
            parties.decisions(order)
    else:
        assert [tables_of(boundary)[0].tolist() for boundary in parties.decisions(order)[1]] == expected
    return isinstance(expected, list)


@given(
    heads=st.integers(1, 3),
    head_size=st.integers(1, 5),
    d_ff=st.integers(1, 19),
    rows=st.integers(1, 9),
    policy=st.sampled_from(["derived", "supplied"]),
    bits=st.sampled_from(FRACTION_BITS),
    seed=st.integers(0, 999),
)
def test_ragged_shapes(heads, head_size, d_ff, rows, policy, bits, seed):
    check(case(small_hnd(heads * head_size, heads, d_ff, blocks=2), rows, policy, bits, seed))


@pytest.mark.parametrize("bits", FRACTION_BITS)
def test_every_scale(bits):
    assert check(case(small_hnd(blocks=1), 3, bits=bits))


@both_policies
@pytest.mark.parametrize("rows", [1, BAND, BAND + 1, 2 * BAND + 3])
def test_one_token_and_several_bands(rows, policy):
    assert check(case(small_hnd(blocks=1), rows, policy))


@both_policies
@pytest.mark.parametrize("bits", [8, 20])
def test_exact_halves(bits, policy):
    """With weights of ±1/2 and ±3/2, half of all accumulators end in an exact half."""
    rng, halves = np.random.default_rng(bits), case(small_hnd(blocks=1), 5, policy, bits)
    for tables in (halves["checkpoint"], halves["supplied"] or {}):
        tables.update({key: rng.choice([-1.5, -0.5, 0.5, 1.5], t.shape) for key, t in tables.items()})
    halves["x"] = (np.floor(halves["x"] * 2**bits) + 0.5) / 2**bits
    assert check(halves)


@both_policies
@pytest.mark.parametrize("epsilon", [0.0, 1e-5, 1.0])
@pytest.mark.parametrize("zero", [[0, 2], [0, 1, 2, 3]])
def test_zero_rows(zero, epsilon, policy):
    zeros = case(replace(small_hnd(blocks=1), rms_epsilon=epsilon, attention_epsilon=epsilon / 2), 4, policy)
    zeros["x"][zero] = 0
    assert check(zeros)


def test_zero_weights():
    zeros = case(small_hnd(blocks=1), 3)
    assert check(zeros | {"checkpoint": {key: 0 * tensor for key, tensor in zeros["checkpoint"].items()}})


@pytest.mark.parametrize("bits", [8, 24])
def test_the_widest_input(bits):
    wide = case(small_hnd(blocks=1), 3, bits=bits)
    wide["x"][1] = np.nextafter(2.0 ** (62 - bits), 0) * np.sign(wide["x"][1])
    assert check(wide)


@both_policies
@pytest.mark.parametrize(
    "key", [key for key in random_checkpoint(small_hnd()) if key.startswith("blocks.1.")]
)
def test_both_sides_of_the_bound(key, policy):
    """Scales one tensor until the restatement only just fits, and then until it only just does not."""
    base = case(small_hnd(blocks=2), 2, policy)

    def scaled(exponent):
        return base | {"checkpoint": base["checkpoint"] | {key: base["checkpoint"][key] * 2.0**exponent}}

    low, high = 0, 39
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(scaled(middle)) else (low, middle)
    assert check(scaled(low))
    assert not check(scaled(high))
