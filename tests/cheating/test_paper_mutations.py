"""The paper's eleven mutations, on the first block and on the last."""

from dataclasses import fields, replace

import numpy as np
import pytest
from support.cheaters import (
    BLOCKS,
    argument_of,
    bumped,
    claiming,
    executing_with,
    flipped,
    nudged,
    scene,
    tables_of,
)
from support.parties import Parties, dropped, rejected

from gkr_hnd.crypto import curve
from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.model import fixedpoint

pytestmark = pytest.mark.parametrize("block", [BLOCKS[0], BLOCKS[-1]])
MATRICES = ["wq", "wk", "wv", "wo", "w1", "w2"]


@pytest.fixture(params=["derived", "supplied"])
def s(request):
    return scene(request.param)


def test_no_mutation(s, block):
    assert s.submit(block, *s.prove(claiming(s.execute(block)))).output == s.boundaries[-1].digest


def test_witness_byte_changed_in_transit(s, block):
    witness, proof = s.prove(s.execute(block))
    with dropped(Reason.WITNESS):
        s.submit(block, Blob(flipped(witness.data, -1)), proof)


def test_witness_byte_changed_by_the_prover(s, block):
    """The lowest bit of an accumulator is rounded away, so only the evaluations can tell."""
    run = s.execute(block)
    witness = run.execution.witness()
    for table in range(2 if s.supplied(block) else 1, len(tables_of(witness))):
        with rejected(Reason.EVALUATION, block, "settle"):
            s.finish(claiming(run, witness=nudged(witness, table)))


def test_rounding_down(s, block):
    with executing_with(rescale=lambda honest, accumulator: accumulator >> 20):
        run = s.execute(block)
    with rejected(Reason.OUTPUT, block, "settle"):
        s.finish(run)


def test_rounding_that_no_boundary_shows(s, block):
    """The evaluator reaches the prover's output, but not the prover's left operands."""
    with executing_with(times=lambda honest, a, b: fixedpoint.multiply(a, b) >> 20):
        run = s.execute(block)
    with rejected(Reason.EVALUATION, block, "settle"):
        s.finish(run)


def test_proof_message(block):
    s = scene()
    witness, proof = s.prove(s.execute(block))
    argument = argument_of(proof)
    for name in (field.name for field in fields(argument) if field.name != "opening"):
        values = getattr(argument, name)
        for index in range(len(values)):
            with rejected(Reason.SUMCHECK, block, "verify"):
                s.submit(block, witness, s.reargued(proof, **{name: bumped(values, index)}))
    for at in range(0, len(argument.opening), 48):
        opening = argument.opening[:at] + curve.compress(curve.G) + argument.opening[at + 48 :]
        with rejected(Reason.OPENING, block, "verify"):
            s.submit(block, witness, s.reargued(proof, opening=opening))


def test_model_id(s, block):
    run, other = s.execute(block), Parties.random(seed=1).model.stages[block]
    with rejected(Reason.REGISTRATION, block, "verify"):
        s.finish(replace(run, stage=other))


@pytest.mark.parametrize("name", MATRICES)
def test_weight_commitment(block, name):
    s = scene()
    cheat = s.prover_with_other(name)
    run = s.execute(block, cheat)
    with rejected(Reason.OPENING, block, "verify"):
        s.finish(run, cheat)
    with rejected(Reason.SUMCHECK, block, "verify"):
        s.finish(run)  # opens the registered weights, which do not give these products


def test_input_hidden(s, block):
    boundary = s.boundaries[int(block)]
    with rejected(Reason.INPUT, block, "settle"):
        s.finish(replace(s.execute(block, boundary=nudged(boundary)), input=boundary))


def test_input_admitted(s, block):
    with rejected(Reason.INPUT if block == "0" else Reason.CHAIN, block, "compose"):
        s.finish(s.execute(block, boundary=nudged(s.boundaries[int(block)])))


def test_correction_other_than_the_requests(block):
    s = scene("supplied")
    for supplied in (nudged(s.supplied(block)), s.supplied(BLOCKS[int(block) - 1])):
        with rejected(Reason.CORRECTIONS, block, "settle"):
            s.finish(s.execute(block, supplied=supplied))


@pytest.mark.parametrize("target", ["c1", "c2", "cq", "ck"])
def test_correction_other_than_the_scheduled_one(s, block, target):
    with executing_with(correction=lambda honest, name, derive: honest(name, derive) + 8 * (name == target)):
        run = s.execute(block)
    with rejected(Reason.EVALUATION, block, "settle"):
        s.finish(run)


def test_correction_policy(s, block):
    other = None if s.supplied(block) else scene("supplied").supplied(block)
    with rejected(Reason.WITNESS, block, "settle"):
        s.finish(s.execute(block, supplied=other))


def test_output(s, block):
    run = s.execute(block)
    with rejected(Reason.OUTPUT, block, "settle"):
        s.finish(claiming(run, output=nudged(run.execution.output)))


def test_causal_mask(s, block):
    def unmasked(honest, q, k, v, weigh):
        return honest(q, k, v, lambda scores, mask: weigh(scores, np.ones_like(mask)))

    with executing_with(attention=unmasked):
        run = s.execute(block)
    with rejected(Reason.EVALUATION, block, "settle"):
        s.finish(run)


def test_numeric_spec_hidden(s, block):
    with executing_with(rescale=lambda honest, accumulator: fixedpoint.rescale(accumulator, 21)):
        run = s.execute(block)
    with rejected(Reason.OUTPUT, block, "settle"):
        s.finish(run)


def test_numeric_spec_admitted(s, block):
    other = Parties.random(fraction_bits=21).model.stages[block]
    with rejected(Reason.REGISTRATION, block, "verify"):
        s.finish(replace(s.execute(block), stage=other))


def test_block_provenance(s, block):
    """Another block's weights are run on this block's input, under ever more of this block's name."""
    run = s.execute(BLOCKS[int(block) - 1], boundary=s.boundaries[int(block)], supplied=s.supplied(block))
    witness, proof = s.prove(run)
    with dropped(Reason.BINDING):
        s.submit(block, witness, proof)
    with rejected(Reason.REGISTRATION, block, "verify"):
        s.submit(block, witness, s.restated(proof, stage=block))
    with rejected(Reason.SUMCHECK, block, "verify"):
        s.finish(replace(run, stage=s.job.model.stages[block]))
