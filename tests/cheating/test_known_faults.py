"""One adaptive cheater for each kind of fault that has broken a system like ours.

Where the fault can be put into our code from outside, the test first shows that the cheater then succeeds.
"""

import tracemalloc
from unittest.mock import patch

import msgpack
import numpy as np
import pytest
from support.cheaters import (
    TABLE_HEADER,
    argument_of,
    blob_of,
    bumped,
    challenges,
    claiming,
    parties_of,
    parts_of,
    resigned,
    scene,
    signing,
    tables_of,
)
from support.parties import dropped, rejected
from support.reference import chi

from gkr_hnd.crypto import field, transcript
from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.sumcheck import prove_sumcheck
from gkr_hnd.crypto.transcript import Transcript
from gkr_hnd.protocol import audit, verdict
from gkr_hnd.protocol.model import attention, fixedpoint
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.relations import products
from gkr_hnd.protocol.relations.channel import Verifying
from gkr_hnd.protocol.wire.limits import MAX_TOKENS
from gkr_hnd.protocol.wire.messages import Proof
from gkr_hnd.workers.prover import Prover

BLOCK = "1"
both_relations = pytest.mark.parametrize("kind", ["derived", "field"])


@pytest.fixture(scope="module")
def s():
    return scene()


@pytest.fixture(scope="module")
def proof(s):
    return s.decision(BLOCK).proof


@pytest.fixture(scope="module")
def drawn(s, proof):
    with challenges() as drawn:
        verdict.check_proof(s.job, BLOCK, proof)
    return drawn


# A public input left out of the transcript: "Frozen Heart", Expander, jolt-atlas.


def short_relation(weights):
    """Small integers e with Σ e_i·weights_i = 0 mod p, by Brun's form of Euclid's algorithm."""
    rows = [(weight, np.eye(len(weights), dtype=int).astype(object)[i]) for i, weight in enumerate(weights)]
    while True:
        *rest, (second, v), (largest, u) = sorted(rows, key=lambda row: row[0])
        times, remainder = divmod(largest, second)
        if not remainder:
            return u - int(times) * v
        rows = [*rest, (second, v), (remainder, u - int(times) * v)]


def forged_at_the_known_point(s, block):
    """A run whose last table, and so its output, is false, but takes the true value at the honest point."""
    run = s.execute(block)
    witness, proof = s.prove(run)
    *tables, last = tables_of(witness)
    point, (output,) = (
        verdict.check_proof(s.job, block, proof).pending.query.point,
        tables_of(run.execution.output),
    )
    row, column = point[:2], point[2:5] if last.dtype == object else point[-4:]
    weights = [chi(row, t, P) * chi(column, j, P) % P for t, j in np.ndindex(last.shape)]
    false = last + short_relation(weights).reshape(last.shape).astype(last.dtype)
    if last.dtype != object:
        output = output + fixedpoint.rescale(false, 20) - fixedpoint.rescale(last, 20)
    return claiming(run, blob_of([*tables, false]), blob_of([false if last.dtype == object else output]))


@both_relations
def test_frozen_heart_a_false_output_chosen_after_the_challenges(kind):
    s, start = scene(kind), Transcript.__init__
    last = s.job.stages[-1]
    with patch.object(Transcript, "__init__", lambda self, statement: start(self, b"")):
        assert s.finish(forged_at_the_known_point(s, last)).output != s.boundaries[-1].digest
    with rejected(Reason.EVALUATION, last, "settle"):
        s.finish(forged_at_the_known_point(s, last))


# A batching challenge drawn before the claims were absorbed: Jolt, Ceno, Plonky3.


def test_false_results_cannot_cancel_under_alpha(s, proof, drawn):
    y = bumped(bumped(argument_of(proof).y, 0, drawn["alpha"]), 1, -1)
    with rejected(Reason.SUMCHECK, BLOCK, "verify"):
        s.submit(BLOCK, None, s.reargued(proof, y=y))


@pytest.mark.parametrize(("name", "other"), [("a", "b"), ("b", "a")])
def test_operands_that_cancel_in_the_sumcheck_move_beta(s, proof, drawn, name, other):
    """Products 3 and 4 are attention scores, whose operands the opening itself does not cover."""
    argument, alpha = argument_of(proof), drawn["alpha"]
    values, others = getattr(argument, name), getattr(argument, other)
    values = bumped(bumped(values, 3, alpha * others[4]), 4, -others[3])
    with rejected(Reason.OPENING, BLOCK, "verify"):
        s.submit(BLOCK, None, s.reargued(proof, **{name: values}))


def test_false_weights_cannot_cancel_under_beta(s, proof, drawn):
    """b_0 and b_1 move so that Σ β^i·b_i stays, and b_3 repairs the sum-check."""
    argument, alpha, beta = argument_of(proof), drawn["alpha"], drawn["beta"]
    a = argument.a
    repair = (alpha * a[1] - beta * a[0]) * field.inverse(alpha**3 * a[3] % P)
    b = bumped(bumped(bumped(argument.b, 0, beta), 1, -1), 3, repair)
    with rejected(Reason.OPENING, BLOCK, "verify"):
        s.submit(BLOCK, None, s.reargued(proof, b=b))


def test_every_claim_of_the_field_relation_moves_the_next_challenge():
    def challenge_after(*sent):
        channel = Verifying(Transcript(b""), sent)
        channel.receive("claim", 2, None)
        channel.sumcheck(0, 1, 2, 2, None)
        return channel.transcript.challenge("beta")

    sent = (0,) * 6
    assert len({challenge_after(*sent), *(challenge_after(*bumped(sent, at)) for at in range(6))}) == 7


# Weight openings that are not bound, so that another model's proof passes: jolt-atlas.


@pytest.mark.parametrize(
    ("kind", "stage"),
    [("derived", "0"), ("field", "0"), ("generation", "embed"), ("generation", "0"), ("generation", "head")],
)
def test_another_models_weights_under_this_models_id(kind, stage):
    s, other = scene(kind), parties_of(kind, seed=1)
    cheat = Prover(s.keys["prover"], other.weights)
    with rejected(Reason.OPENING, stage, "verify"):
        s.finish(s.execute(stage, cheat), cheat)


# An empty round message that slips past the degree check: akita.


@pytest.mark.parametrize(("rounds", "degree"), [(0, 2), (3, 2), (5, 2), (4, 3)])
def test_a_sumcheck_of_other_rounds_or_another_degree(s, rounds, degree):
    """The stage has four rounds of degree two."""

    def prove(transcript, terms, honest_rounds, **options):
        assert honest_rounds == 4
        messages = prove_sumcheck(transcript.fork(), terms, rounds, degree).messages
        return prove_sumcheck(transcript, terms, honest_rounds, **options)._replace(messages=messages)

    with patch.object(products, "prove_sumcheck", prove), rejected(Reason.MALFORMED, BLOCK, "verify"):
        s.finish(s.execute(BLOCK))


def test_rounds_of_zeros_for_claims_of_zero(s, proof):
    """0 = Σ 0·0 passes every round, whatever the challenges."""
    zeros = {name: (0,) * len(getattr(argument_of(proof), name)) for name in ("y", "sumcheck", "a", "b")}
    with rejected(Reason.OPENING, BLOCK, "verify"):
        s.submit(BLOCK, None, s.reargued(proof, **zeros))


# A size field in the proof that drives an allocation: Jolt.


@both_relations
def test_sizes_that_would_drive_an_allocation(kind):
    s = scene(kind)
    run, proof = s.execute(BLOCK), s.decision(BLOCK).proof
    first, *rest = parts_of(run.execution.witness())
    huge = TABLE_HEADER.pack(2**32 - 1, 2**32 - 1, first[8]) + first[TABLE_HEADER.size :]
    argument = Proof.decode(proof.body).argument
    at = argument.index(b"-argument\x01") + 10
    four_gigabytes = argument[:at] + b"\xc6\xff\xff\xff\xff" + argument[at:]
    tracemalloc.start()
    try:
        with rejected(Reason.INPUT, BLOCK, "verify"):
            s.submit(BLOCK, None, s.restated(proof, rows=MAX_TOKENS))
        with rejected(Reason.MALFORMED, BLOCK, "verify"):
            s.submit(BLOCK, None, resigned(s.keys["prover"], Proof, proof, argument=four_gigabytes))
        with rejected(Reason.WITNESS, BLOCK, "settle"):
            s.finish(claiming(run, witness=Blob(b"".join([huge, *rest]))))
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


# A value without a range check that wraps round the field, and zero with two encodings: EZKL.


def accumulator_as(s, change):
    """The run, with the last accumulator of its witness written as `change` gives it: (width, values)."""
    run = s.execute(BLOCK)
    *parts, _ = parts_of(run.execution.witness())
    table = tables_of(run.execution.witness())[-1]
    width, values = change(table.ravel().tolist())
    data = b"".join(int(value).to_bytes(width, "little", signed=True) for value in values)
    return claiming(run, witness=Blob(b"".join([*parts, TABLE_HEADER.pack(*table.shape, width), data])))


OUT_OF_RANGE = {
    "the same mod p": lambda values: (33, [values[0] + P, *values[1:]]),
    "as field elements": lambda values: (32, [value % P for value in values]),
    "the same mod 2^64": lambda values: (9, [values[0] + 2**64, *values[1:]]),
    "one past the bound": lambda values: (8, [BOUND + 1, *values[1:]]),
    "its own negative in int64": lambda values: (8, [-(2**63), *values[1:]]),
    "wider than it need be": lambda values: (8, values),
    "zero in no bytes": lambda values: (0, [0] * len(values)),
    "zero in two bytes": lambda values: (2, [0] * len(values)),
}


@pytest.mark.parametrize("case", OUT_OF_RANGE)
def test_an_accumulator_out_of_range_or_in_a_second_encoding(s, case):
    with rejected(Reason.WITNESS, BLOCK, "settle"):
        s.finish(accumulator_as(s, OUT_OF_RANGE[case]))


# Padding to a power of two that changes what a sum or a softmax means: jolt-atlas.


@pytest.mark.parametrize(
    ("term", "reason", "step"), [(0, Reason.OPENING, "verify"), (3, Reason.EVALUATION, "settle")]
)
def test_padding_that_makes_up_for_a_false_product(s, term, reason, step):
    """One more inner index, in the padding of wq or of the scores, carries just what the sum lacks."""
    run = s.execute(BLOCK, s.prover_with_other("w2"))
    y = argument_of(s.prove(run)[1]).y

    def prove(transcript, terms, *arguments, **options):
        for k, (_, packed) in enumerate(terms):
            factors = [field.from_bytes(table.tobytes()).reshape(table.shape[:2]) for table in packed]
            terms[k] = terms[k]._replace(factors=factors)
        claimed = field.dot(np.concatenate([alpha for alpha, _ in terms]), y)
        lacking = claimed - sum(alpha @ (a * b).sum(axis=1) for alpha, (a, b) in terms)
        alpha, (a, b) = terms[term]
        extra = np.full((len(a), 1), lacking * field.inverse(alpha.sum() % P) % P, object)
        terms[term] = terms[term]._replace(factors=[np.hstack([a, extra**0]), np.hstack([b, extra])])
        return prove_sumcheck(transcript, terms, *arguments, **options)

    with patch.object(products, "prove_sumcheck", prove), rejected(reason, BLOCK, step):
        s.finish(run)


def test_a_softmax_that_counts_its_padding():
    s, softmax = scene("generation"), attention.softmax

    def padded(scores, visible, bits):
        more = [(0, 0), (0, 8 - scores.shape[-1])]
        weights = softmax(np.pad(scores, [(0, 0), *more]), np.pad(visible, more, constant_values=True), bits)
        return weights[..., : scores.shape[-1]]

    with patch.object(attention, "softmax", padded):
        run = s.execute("0")
    with rejected(Reason.EVALUATION, "0", "settle"):
        s.finish(run)


def test_a_witness_that_brings_its_own_padding(s):
    run = s.execute(BLOCK)
    *tables, last = tables_of(run.execution.witness())
    for more in ([(0, 1), (0, 0)], [(0, 0), (0, 2)]):
        with rejected(Reason.WITNESS, BLOCK, "settle"):
            s.finish(claiming(run, witness=blob_of([*tables, np.pad(last, more, constant_values=1)])))


# Keys and proofs without a version: EZKL.


def of_version_three(data):
    tag, _, *fields = msgpack.unpackb(data)
    return msgpack.packb([tag, 3, *fields])


@both_relations
def test_messages_of_another_version(kind):
    s = scene(kind)
    proof, prover = s.decision(BLOCK).proof, s.keys["prover"]
    argument = of_version_three(Proof.decode(proof.body).argument)
    with rejected(Reason.VERSION, BLOCK, "verify"):
        s.submit(BLOCK, None, resigned(prover, Proof, proof, argument=argument))
    with dropped(Reason.VERSION):
        s.submit(BLOCK, None, signing(prover, of_version_three(proof.body)))
    with dropped(Reason.VERSION):
        Model(signing(s.keys["registrar"], of_version_three(s.job.model.signed.body)))
    with pytest.raises(BadInput, match="from a newer gkr-hnd"):
        audit.read_receipt(audit.write_receipt(s.receipt).replace(b" 1\n", b" 2\n", 1))


@both_relations
def test_a_proof_under_another_versions_transcript(kind):
    s = scene(kind)
    with patch.object(transcript, "DOMAIN", "gkr-hnd/2/"):
        witness, proof = s.prove(s.execute(BLOCK))
    with rejected(Reason.SUMCHECK, BLOCK, "verify"):
        s.submit(BLOCK, witness, proof)


@pytest.mark.parametrize(("kind", "other"), [("derived", "field"), ("field", "derived")])
def test_an_argument_of_the_other_relation(kind, other):
    s, argument = scene(kind), argument_of(scene(other).decision(BLOCK).proof).encode()
    with rejected(Reason.MALFORMED, BLOCK, "verify"):
        s.submit(BLOCK, None, resigned(s.keys["prover"], Proof, s.decision(BLOCK).proof, argument=argument))
