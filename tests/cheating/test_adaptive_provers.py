"""Provers that fit their lie to the protocol, beside an honest evaluator."""

from unittest.mock import patch

import msgpack
import numpy as np
import pytest
from py_ecc import optimized_bls12_381 as ecc
from py_ecc.bls.point_compression import compress_G1, decompress_G1
from support.cheaters import Scene, argument_of, challenges, executing_with, resigned, scene
from support.generating import order_text
from support.parties import Parties, random_checkpoint, random_corrections, rejected, small_hnd

from gkr_hnd.crypto.errors import Overflow, Reason
from gkr_hnd.crypto.field import P
from gkr_hnd.protocol.model import fixedpoint, ops
from gkr_hnd.protocol.wire.messages import Decision, Proof

BLOCK = "2"  # the last, so that a false output that passes is the job's output
LARGE = 1 << 20
both_relations = pytest.mark.parametrize("kind", ["derived", "field"])


@pytest.fixture(scope="module")
def s():
    return scene()


# Errors that cancel. With the challenge that keeps them apart rigged, each lie is accepted.


def test_errors_that_cancel_across_products(s):
    """Q gains what K loses, and the registered weights are opened."""
    run = s.execute(BLOCK, s.prover_with(("wq", (0, 0), LARGE), ("wk", (0, 0), -LARGE)))
    with challenges(alpha=1):
        assert s.finish(run).output != s.boundaries[-1].digest
    with rejected(Reason.SUMCHECK, BLOCK, "verify"):
        s.finish(run)


def test_errors_that_cancel_across_matrices(s):
    cheat = s.prover_with(("wq", (0, 0), LARGE), ("wk", (0, 0), -LARGE))
    with challenges(beta=1):
        assert s.finish(s.execute(BLOCK, cheat), cheat).output != s.boundaries[-1].digest
    with rejected(Reason.OPENING, BLOCK, "verify"):
        s.finish(s.execute(BLOCK, cheat), cheat)


def test_errors_that_cancel_across_tiles(s):
    """The same cell of two tiles side by side, which weigh the same where the column's high bit is 1/2."""
    width = s.job.model.stages[BLOCK].tiling.shape[1]
    cheat = s.prover_with(("w1", (0, 0), LARGE), ("w1", (0, width), -LARGE))
    with challenges(column=(P + 1) // 2):
        assert s.finish(s.execute(BLOCK, cheat), cheat).output != s.boundaries[-1].digest
    with rejected(Reason.OPENING, BLOCK, "verify"):
        s.finish(s.execute(BLOCK, cheat), cheat)


# Values that wrap. An honest prover refuses these inputs; one that computes in plain int64 does not.


def fault(parties, run):
    return Decision.decode(parties.decide(run.job, "0", *parties.prove(run)).body).fault.reason


def test_a_pointwise_product_that_wraps_int64(s):
    """2^32·2^32 wraps to 0, which would skip the block's attention and be right in every product."""
    supplied = {name: 0 * table for name, table in random_corrections(small_hnd()).items()}
    order = s.parties.order(np.full((3, 6), 2.0**12), supplied | {"c1": supplied["c1"] + 2**12})
    with pytest.raises(Overflow, match="pointwise product"):
        s.parties.execute(order, "0", order.blobs[0])
    with executing_with(times=lambda honest, a, b: fixedpoint.rescale(a * b, 20)):
        run = s.parties.execute(order, "0", order.blobs[0])
    assert fault(s.parties, run) == Reason.RANGE


def test_an_accumulator_that_wraps_int64():
    """It is right mod 2^64 and within the bound, so only the field can tell."""
    family = small_hnd(blocks=1)
    checkpoint = {key: 0 * tensor for key, tensor in random_checkpoint(family).items()}
    checkpoint["blocks.0.norm1.weight"] += 1
    checkpoint["blocks.0.attn.v.weight"] += 2**24
    parties = Parties.of(family, checkpoint)
    ones = {name: table**0 for name, table in random_corrections(family).items()}
    order = parties.order(np.ones((3, 6)), ones)
    with pytest.raises(Overflow, match="product with wv"):
        parties.execute(order, "0", order.blobs[0])
    with patch.object(ops, "matmul", lambda a, b: a @ getattr(b, "values", b).astype(np.int64)):
        run = parties.execute(order, "0", order.blobs[0])
    assert fault(parties, run) == Reason.EVALUATION


# Bad points and scalars.

COMPRESSED, AT_INFINITY, SIGN = 1 << 383, 1 << 382, 1 << 381
OF_ORDER_THREE = (ecc.FQ(0), ecc.FQ(2), ecc.FQ(1))
BAD_POINTS = {
    "off the curve": (lambda z: COMPRESSED | 1, Reason.MALFORMED),
    "outside the subgroup": (
        lambda z: compress_G1(ecc.add(decompress_G1(z), OF_ORDER_THREE)),
        Reason.MALFORMED,
    ),
    "at infinity": (lambda z: COMPRESSED | AT_INFINITY, Reason.OPENING),
    "at infinity, with a sign": (lambda z: COMPRESSED | AT_INFINITY | SIGN, Reason.MALFORMED),
    "at infinity, with an x": (lambda z: z & ~SIGN | AT_INFINITY, Reason.MALFORMED),
    "not marked as compressed": (lambda z: z ^ COMPRESSED, Reason.MALFORMED),
}


@both_relations
@pytest.mark.parametrize("case", BAD_POINTS)
def test_bad_points_in_an_opening(kind, case):
    s, (change, reason) = scene(kind), BAD_POINTS[case]
    proof = s.decision("0").proof
    opening = argument_of(proof).opening
    bad = [change(int.from_bytes(opening[at : at + 48])).to_bytes(48) for at in range(0, len(opening), 48)]
    for false in (bad[0] + opening[48:], opening[:-48] + bad[-1], b"".join(bad)):
        with rejected(reason, "0", "verify"):
            s.submit("0", None, s.reargued(proof, opening=false))


@both_relations
def test_non_canonical_scalars_that_are_right_mod_p(kind):
    s = scene(kind)
    proof = s.decision("0").proof
    argument = argument_of(proof)
    wire = msgpack.unpackb(argument.encode())
    for at, value in enumerate(vars(argument).values(), 2):
        if isinstance(value, tuple):
            unreduced = wire[at][:-32] + int(value[-1] + P).to_bytes(32, "little")
            data = msgpack.packb([*wire[:at], unreduced, *wire[at + 1 :]])
            with rejected(Reason.MALFORMED, "0", "verify"):
                s.submit("0", None, resigned(s.keys["prover"], Proof, proof, argument=data))


# Steered corrections. The paper's mutations try each correction of a block.


def test_steered_corrections_that_switch_off_the_mlp(s):
    """Every product is true, and the evaluator reaches the same output. Only the left operands differ."""
    with executing_with(correction=lambda honest, name, derive: honest(name, derive) * (name != "c2")):
        run = s.execute(BLOCK)
    assert run.execution.output.digest != s.boundaries[-1].digest
    with rejected(Reason.EVALUATION, BLOCK, "settle"):
        s.finish(run)


def test_a_steered_correction_in_the_head_that_makes_the_worst_token_the_best():
    parties = Parties.random(small_hnd(blocks=1, vocabulary=7, context=4))
    s = Scene(parties, order_text(parties, [1, 2], 1))
    with executing_with(correction=lambda honest, name, derive: -honest(name, derive)):
        run = s.execute("head")
    assert run.execution.output.digest != s.boundaries[-1].digest
    with rejected(Reason.EVALUATION, "head", "settle"):
        s.finish(run)
