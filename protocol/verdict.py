"""The verifier's two checks of one stage. The verifier and the auditor both run these, and no others."""

from dataclasses import dataclass

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected, malformed
from gkr_hnd.crypto.hashing import digest

from .job import Job
from .relations import relation_of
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


def open_proof(job: Job, stage: str, signed: Signed) -> Proof:
    proof = signed.open(Proof, [job.assignment(stage).prover])
    if (proof.statement.job, proof.statement.stage) != (job.root, stage):
        raise Foreign(Reason.BINDING, "the proof is for another job or block")
    return proof


def verify_proof(job: Job, name: str, signed: Signed) -> Pending:
    """Only a proof whose sum-checks and opening hold leads to a query."""
    proof, stage = open_proof(job, name, signed), job.model.stages[name]
    statement, supplied = proof.statement, job.corrections(name)
    if statement.registration != stage.id:
        raise Rejected(Reason.REGISTRATION, "the proof is for another model's block")
    if statement.rows not in job.rows:
        raise Rejected(
            Reason.INPUT, f"the proof is for {statement.rows} tokens, which the request does not allow"
        )
    point, expected = relation_of(job.model).verify(stage, statement, supplied, proof.argument)
    query = Query(
        job.root,
        name,
        stage.id,
        statement.rows,
        supplied is not None,
        proof.digest(),
        statement.witness,
        point,
        job.choice(name),
    )
    return Pending(signed, query, expected)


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
    if evaluation.values != pending.expected:
        raise Rejected(Reason.EVALUATION, "the evaluator's values differ from the proof's")


def link(job: Job, proof: Proof, response: Signed) -> bytes:
    """Hash(request root, l, B_l, B_{l+1}, A_l, σ)"""
    statement = proof.statement
    stage = statement.stage.encode()
    return digest(
        "link", job.root, stage, statement.input, statement.output, proof.digest(), response.signature
    )
