"""Honest runs: the values, the shape of the reduction, and the format."""

import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import field_reference as plain
from support.field_cheaters import ROWS, SHAPE, WEIGHTS, argument_of, field_scene, refused, scene, written_out
from support.parties import (
    VECTORS,
    Parties,
    hnd_tiny,
    random_checkpoint,
    random_corrections,
    random_input,
    small_hnd,
)
from support.reference import matrix_extension

from gkr_hnd.crypto.commitments import mlkzg
from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.crypto.field import P
from gkr_hnd.protocol.relations import channel
from gkr_hnd.protocol.relations.field import Field
from gkr_hnd.protocol.relations.reduction import Reduction
from gkr_hnd.protocol.relations.trace import Public, Trace
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decoding, Proof, Query
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester

SIZES = {
    "rows": st.integers(1, 9),
    "heads": st.integers(1, 5),
    "size": st.integers(1, 5),
    "d_ff": st.integers(1, 11),
    "seed": st.integers(0, 99),
}


def plain_blocks(shape, rows, seed):
    """Each block's weights, corrections and tensors."""
    x, checkpoint = plain.integers(random_input(shape, rows, seed)), random_checkpoint(shape, seed)
    for index in range(shape.blocks):
        w = plain.block_weights(checkpoint, index)
        c = plain.block_corrections(random_corrections(shape, rows, seed), index)
        yield w, c, (named := plain.block(x, w, c, shape.heads))
        x = named["X+"]


def test_hnd_tiny_gives_the_known_output_and_its_receipt_audits():
    parties = Parties.of(*hnd_tiny(), relation="field")
    order = parties.order(np.load(VECTORS / "input.npy"), dict(np.load(VECTORS / "corrections.npz")))
    receipt, output = parties.run(order)
    assert [list(map(str, row)) for row in output] == json.loads((VECTORS / "field.json").read_text())
    assert parties.audit(receipt).chain.output == Field().encode_output(parties.model, output).digest


@settings(max_examples=15)
@given(**SIZES)
@example(rows=1, heads=1, size=1, d_ff=1, seed=0)
@example(rows=5, heads=3, size=5, d_ff=7, seed=0)
def test_every_tensor_of_a_chain_is_that_of_plain_integers(rows, heads, size, d_ff, seed):
    shape = small_hnd(heads * size, heads, d_ff, blocks=2)
    cast = field_scene(shape, rows, seed)
    for index, (_, _, expected) in enumerate(plain_blocks(shape, rows, seed)):
        stage = cast.job.model.stages[str(index)]
        x = tensors.decode_scalars(cast.boundaries[index], rows, shape.width)
        public = Public(stage, tensors.decode(cast.supplied(stage.name), rows, 2 + 2 * heads))
        trace = Trace(public, cast.parties.weights(stage), x)
        assert {name: written_out(table).tolist() for name, table in trace.tensors.items()} == expected
    assert requester.accept(cast.job, cast.receipt, cast.boundaries[-1]).tolist() == expected["X+"]


@settings(max_examples=15)
@given(**SIZES, tile=st.integers(2, 7))
@example(rows=1, heads=1, size=1, d_ff=1, seed=0, tile=2)
@example(rows=4, heads=2, size=2, d_ff=8, seed=0, tile=7)
@example(rows=5, heads=3, size=5, d_ff=7, seed=0, tile=3)
def test_a_second_verifier_accepts_and_is_left_with_true_claims(rows, heads, size, d_ff, seed, tile):
    """This pins the transcript: each label, and each message before the challenge that follows it."""
    shape = small_hnd(heads * size, heads, d_ff, blocks=1)
    cast, [(w, c, named)] = field_scene(shape, rows, seed, tile=tile), plain_blocks(shape, rows, seed)
    stage, (witness, proof) = cast.job.model.stages["0"], cast.prove(cast.execute("0"))
    statement, argument = Proof.decode(proof.body).statement, argument_of(proof)

    second = plain.Verifier(statement.encode(), argument.messages, shape, w["a"], w["b"], c)
    y, x = second.block()
    assert list(second.opened) == Field().opened(stage) == WEIGHTS
    tables = w | named | {gamma: [w[gamma]] for gamma in ("gamma1", "gamma2")}
    for name, (row, column, value) in {"X+": y, "X": x, **second.opened}.items():
        assert matrix_extension(tables[name], row, column, plain.P) == value, name

    opening = second.opening(tile, stage.shapes)
    combined = stage.commitments(*WEIGHTS).msm(opening.weights)
    mlkzg.verify(cast.job.model.verifying_key, combined, opening.cell, opening.value, argument.opening)

    query = Query.decode(Signed.decode(cast.parties.verifier.verify(cast.job, "0", cast.seal(proof))[0]).body)
    assert list(query.point) == y[0] + y[1] + x[0] + x[1]
    table = [[c["c1"][t], c["c2"][t], *c["cq"][t], *c["ck"][t]] for t in range(rows)]
    assert argument.corrections == bytes(tensors.encode([np.array(table)]).data)
    first, last = (tensors.encode_scalars(np.array(named[name], object)).data for name in ("X", "X+"))
    assert bytes(witness.data) == b"".join([first, argument.corrections, last])
    assert len(witness.data) <= Field().witness_size(stage, rows)


@pytest.mark.parametrize("heads", [1, 2, 3])
def test_there_are_9_plus_4h_operator_sumchecks_and_six_folds_of_the_papers_degrees(heads):
    cast = field_scene(small_hnd(6 * heads, heads, d_ff=33, blocks=1), rows=3, tile=7)
    witness, proof = cast.prove(cast.execute("0"))
    with (
        patch.object(channel, "verify_sumcheck", wraps=channel.verify_sumcheck) as sumchecks,
        patch.object(Reduction, "fold", autospec=True, side_effect=Reduction.fold) as folds,
    ):
        cast.submit("0", witness, proof)
    t, d, size, f = 2, plain.bits(6 * heads), 3, 6
    linear, norm, fold = (d, 2), (t + d, 4), (t + d, 2)  # rounds and degree
    mlp = [(f, 2), (t + f, 3), linear, norm, fold]
    head = [(t, 2), (2 * t, 3), (2 * t, 4), (size, 2)]
    attention = [linear, *head * heads, *[fold] * 3, *[linear] * 3, fold, norm, fold]
    assert [call.args[3:] for call in sumchecks.call_args_list] == [*mlp, *attention, (7, 2)]
    assert len(mlp + attention) == 9 + 4 * heads + 6
    folded = [(call.args[1], len(call.args[2])) for call in folds.call_args_list]
    assert folded == [("U", 2), ("Q", heads), ("K", heads), ("V", heads), ("H1", 3), ("X", 2)]
    assert len(argument_of(proof).messages) == (
        23 * t + 30 * d + 5 * f + 2 * 7 + 28 + heads * (16 * t + 2 * size + 7)
    )


def test_zero_inputs_and_negative_corrections_are_proved():
    parties, supplied = scene().parties, random_corrections(SHAPE, ROWS)
    assert not parties.run(parties.order(np.zeros((ROWS, SHAPE.width)), supplied))[1].any()
    supplied = {name: -1e9 * table for name, table in supplied.items()}
    x, w = random_input(SHAPE, ROWS), plain.block_weights(random_checkpoint(SHAPE), 0)
    expected = plain.block(plain.integers(x), w, plain.block_corrections(supplied, 0), SHAPE.heads)
    assert parties.run(parties.order(x, supplied))[1].tolist() == expected["X+"]


def test_a_request_without_corrections_is_refused_by_the_client_and_by_every_role():
    with pytest.raises(BadInput, match="lacks corrections, which the field relation cannot derive"):
        scene().parties.order(random_input(SHAPE, ROWS))
    with refused(Reason.BINDING, "lacks corrections"):
        scene().job_with(corrections=())


def test_a_generation_is_refused():
    parties = Parties.random(small_hnd(blocks=1, vocabulary=5, context=4), relation="field")
    with pytest.raises(BadInput, match="generates text, but the field relation gives field elements"):
        requester.order_generation(parties.keys["client"], parties.model, parties.terms, [1], 1, Decoding())
    assert [Field().opened(parties.model.stages[name]) for name in ("embed", "head")] == [[], []]


def test_a_block_is_limited_to_2_to_the_22_entries():
    job = scene().job  # T·(3·T + 7 + 7·9) entries
    assert Field().refusal(job.model, replace(job.request, rows=1170)) is None
    with refused(Reason.BINDING, "needs 4,195,693 field elements a block, and the limit is 4,194,304"):
        scene().job_with(rows=1171)


@pytest.mark.parametrize("value", [int(P), -1, 1.0, True, "1"])
def test_an_output_is_made_of_reduced_integers(value):
    with refused(Reason.OUTPUT, "not made of field elements"):
        Field().encode_output(scene().job.model, np.array([[0, value]], object))
