"""The one opening of a job under Pedersen commitments. Until it holds, no stage's acceptance is final."""

from collections.abc import Sequence
from typing import NamedTuple

from gkr_hnd.crypto.commitments import aggregate
from gkr_hnd.crypto.commitments.aggregate import Argument, Claim
from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob

from .job import Job
from .registration import Model
from .verdict import Checked
from .wire.messages import Aggregation


class Carried(NamedTuple):
    """The one claim that all stages so far have left, and the table G that opens it."""

    claim: Claim
    table: bytes


class FalseWeights(Rejected):
    """A block's own hint shows that it did not use the registered weights."""

    evidence: Blob


def reduce(job: Job, stages: Sequence[Checked], carried: Claim | None, aggregation: Aggregation) -> Claim:
    """The verifier's side of the sum-check that moves the stages' claims, and the carried one, to one."""
    argument = Argument(aggregation.sumcheck, aggregation.evaluations)
    return aggregate.reduce(job.root, *_claims(job, stages), carried, argument, job.model.commitments.count)


def check(model: Model, claim: Claim, table: bytes) -> None:
    aggregate.check(model.generators, model.commitments, claim, table)


def prove(
    job: Job, stages: Sequence[Checked], carried: Carried | None, hints: Sequence[Blob]
) -> tuple[Aggregation, Carried]:
    """Made by the client for later auditors, and checked as they will: the hints are the prover's."""
    model, (proofs, claims) = job.model, _claims(job, stages)
    try:
        argument, table = aggregate.prove(job.root, proofs, claims, carried, [hint.data for hint in hints])
        claim = reduce(job, stages, carried.claim if carried else None, aggregation := Aggregation(*argument))
        check(model, claim, table)
    except Rejected as error:
        for name, claim, hint in zip(job.stages, claims, hints, strict=True):
            if fault := aggregate.fault(model.generators, model.commitments, claim, hint.data):
                blame = FalseWeights(Reason.OPENING, fault, name, "compose")
                blame.evidence = hint
                raise blame from None
        raise BadInput(
            f"the opening fails though each block's holds, which is our own fault: {error}"
        ) from None
    return aggregation, Carried(claim, table)


def _claims(job: Job, stages: Sequence[Checked]) -> tuple[list[bytes], list[Claim]]:
    claims = [s.opening.claim(job.model.stages[s.pending.query.stage]) for s in stages]
    return [stage.pending.query.proof for stage in stages], claims
