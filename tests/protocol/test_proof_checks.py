"""What the verifier asks of a proof before it signs a query."""

from dataclasses import replace

import pytest
from support.cheaters import STRANGER, argument_of, badly_signed, flipped, resigned, scene, tables_of
from support.parties import dropped, rejected

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.keys import seal
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decision, Proof, Query
from gkr_hnd.protocol.wire.signed import Signed

BLOCK = "1"


@pytest.fixture(scope="module")
def s():
    return scene()


@pytest.fixture(scope="module")
def proof(s):
    return s.prove(s.execute(BLOCK))[1]


def submit(s, proof):
    """With no witness: none of these proofs may get as far as the evaluator."""
    s.submit(BLOCK, None, proof)


@pytest.mark.parametrize("role", ["evaluator", "verifier", "client", "stranger"])
def test_a_key_that_the_request_does_not_name(s, proof, role):
    with dropped(Reason.WRONG_KEY):
        submit(s, resigned(s.keys.get(role, STRANGER), Proof, proof))


def test_the_prover_of_another_block(s):
    assignments = tuple(
        replace(a, prover=STRANGER.public) if a.stage == BLOCK else a for a in s.job.request.assignments
    )
    job = s.job_with(assignments=assignments)
    sealed = s.parties.prove(replace(s.execute(BLOCK), job=job))[1]
    with dropped(Reason.WRONG_KEY):
        s.parties.verifier.verify(job, BLOCK, sealed)


def test_the_broker_cannot_frame_the_prover(s, proof):
    for forged in (badly_signed(proof), replace(proof, body=flipped(proof.body, -1))):
        with dropped(Reason.SIGNATURE):
            submit(s, forged)
    with dropped(Reason.BINDING):
        submit(s, s.twin.prove(s.twin.execute(BLOCK))[1])
    with dropped(Reason.MALFORMED):
        submit(s, Signed.by(s.keys["prover"], Proof.decode(proof.body).statement))
    with dropped(Reason.MALFORMED):
        s.parties.verifier.verify(s.job, BLOCK, seal(s.keys["verifier"].public, b"noise"))
    with dropped(Reason.WRONG_KEY):
        s.parties.verifier.verify(s.job, BLOCK, proof.encode())
    with dropped(Reason.BINDING):
        s.parties.verifier.verify(s.job, "7", s.seal(proof))


def test_a_proof_of_fewer_tokens(s):
    prefix = tensors.encode([tables_of(s.boundaries[int(BLOCK)])[0][:2]])
    with rejected(Reason.INPUT, BLOCK, "verify"):
        submit(s, s.prove(s.execute(BLOCK, rows=2, boundary=prefix))[1])


def test_the_transcript_binds_the_job(s):
    with rejected(Reason.SUMCHECK, BLOCK, "verify"):
        submit(s, s.restated(s.twin.prove(s.twin.execute(BLOCK))[1], job=s.job.root))


def test_an_argument_that_cannot_be_read_is_the_provers_fault(s, proof):
    argument = argument_of(proof)
    off_curve = replace(argument, opening=bytes(len(argument.opening)))
    for data in (b"", argument.encode() + b"\0", off_curve.encode()):
        with rejected(Reason.MALFORMED, BLOCK, "verify"):
            submit(s, resigned(s.keys["prover"], Proof, proof, argument=data))


def test_a_rejection_carries_its_evidence(s, proof):
    false = s.restated(proof, output=bytes(32))
    decision = s.decide(BLOCK, None, false).open(Decision, [s.keys["verifier"].public])
    assert (decision.proof, decision.response, decision.link) == (false, None, None)


def test_the_evaluator_is_shown_no_expected_value(s):
    witness, notes = s.parties.prover.publish(s.execute(BLOCK))
    sealed = s.parties.prover.prove(s.job, BLOCK, notes)
    asking = s.parties.verifier.verify(s.job, BLOCK, sealed)
    proof = Signed.decode(s.keys["verifier"].unseal(sealed))
    argument, stated = argument_of(proof), Proof.decode(proof.body)
    secrets = [field.to_bytes([x]) for x in (*argument.y, *argument.a, *argument.b)]
    visible = notes + sealed + asking.query + asking.pending
    assert not any(secret in visible for secret in (*secrets, stated.statement.output))
    query = Signed.decode(asking.query).open(Query, [s.keys["verifier"].public])
    assert (query.job, query.proof, query.witness) == (s.job.root, stated.digest(), witness.digest)


def test_a_prover_goes_on_only_from_its_own_notes(s):
    prover, key = s.parties.prover, s.keys["prover"]
    notes = prover.publish(s.execute(BLOCK))[1]
    for job, block in ((s.twin.job, BLOCK), (s.job, "0")):
        with dropped(Reason.BINDING):
            prover.prove(job, block, notes)
    forged = replace(Signed.decode(key.unseal(notes)), key=STRANGER.public)
    with dropped(Reason.WRONG_KEY):
        prover.prove(s.job, BLOCK, seal(key.public, forged.encode()))
