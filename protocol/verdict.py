"""The verifier's two checks of one stage. The verifier and the auditor both run these, and no others."""

from dataclasses import dataclass
from typing import NamedTuple

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected, malformed
from gkr_hnd.crypto.hashing import digest

from .job import Job
from .relations import Opening, relation_of
from .wire.encoding import Record
from .wire.messages import Proof, Query, Response, Scalars
from .wire.signed import Signed


@dataclass(frozen=True)
class Pending(Record):
    """A proof that holds if the evaluator answers `query` with `expected`."""

    tag = "pending"

    proof: Signed
    query: Query
    expected: Scalars


class Checked(NamedTuple):
    """Under Pedersen commitments `opening` is still to be shown, and `hint` names the table for that."""

    pending: Pending
    opening: Opening
    hint: bytes


def open_proof(job: Job, stage: str, signed: Signed) -> Proof:
    proof = signed.open(Proof, [job.assignment(stage).prover])
    if (proof.statement.job, proof.statement.stage) != (job.root, stage):
        raise Foreign(Reason.BINDING, "the proof is for another job or block")
    return proof


def check_proof(job: Job, name: str, signed: Signed) -> Checked:
    """Only a proof whose sum-checks hold, and under ML-KZG its opening, leads to a query."""
    proof, stage = open_proof(job, name, signed), job.model.stages[name]
    statement, supplied = proof.statement, job.corrections(name)
    if statement.registration != stage.id:
        raise Rejected(Reason.REGISTRATION, "the proof is for another model's block")
    if statement.rows not in job.rows:
        raise Rejected(
            Reason.INPUT, f"the proof is for {statement.rows} tokens, which the request does not allow"
        )
    place = job.place(name)
    if (statement.memory is not None) != (place is not None and name in job.model.blocks):
        raise malformed("the blocks of a segment name a memory, and no other stage does")
    claims = relation_of(job.model).verify(stage, statement, supplied, proof.argument, job.start)
    query = Query(
        job.root,
        name,
        stage.id,
        statement.rows,
        supplied is not None,
        proof.digest(),
        statement.witness,
        claims.point,
        job.choice(name),
        place,
    )
    return Checked(Pending(signed, query, claims.values), claims.opening, claims.hint)


def check_response(job: Job, pending: Pending, signed: Signed) -> None:
    stage, statement = pending.query.stage, Proof.decode(pending.proof.body).statement
    response = signed.open(Response, job.assignment(stage).evaluators)
    if response.query != pending.query.digest():
        raise Foreign(Reason.BINDING, "the response answers another query")
    if response.fault:
        # Any other reason would pass the evaluator's word off as the verifier's own finding.
        reason = Reason.RANGE if response.fault.reason == Reason.RANGE else Reason.WITNESS
        raise Rejected(reason, f"the evaluator refused the witness: {response.fault.detail!r}")
    if not (evaluation := response.evaluation):
        raise malformed("the response is empty")
    if evaluation.input != statement.input:
        raise Rejected(Reason.INPUT, "the witness starts from another input than the proof states")
    if evaluation.corrections != job.corrections(stage):
        raise Rejected(Reason.CORRECTIONS, "the witness uses other corrections than the request's")
    if evaluation.output != statement.output:
        raise Rejected(Reason.OUTPUT, "the witness leads to another output than the proof states")
    if evaluation.memory != statement.memory:
        raise Rejected(Reason.OUTPUT, "the witness leads to other keys and values than the proof states")
    if evaluation.values != pending.expected:
        raise Rejected(Reason.EVALUATION, "the evaluator's values differ from the proof's")


def link(job: Job, proof: Proof, response: Signed) -> bytes:
    """Hash(root, l, B_l, B_{l+1}, A_l, σ)"""
    statement = proof.statement
    stage = statement.stage.encode()
    return digest(
        "link", job.root, stage, statement.input, statement.output, proof.digest(), response.signature
    )
