"""What a receipt shows, to its client and to any auditor."""

from collections.abc import Callable
from typing import NamedTuple

from gkr_hnd.crypto.errors import Reason, Rejected, malformed

from . import opening
from .chain import Chain, Step, compose
from .course import Course
from .job import Job
from .verdict import Checked, check_proof
from .wire.messages import Decision, Part, Receipt
from .wire.signed import Signed


class Passage(NamedTuple):
    """One chain of stages."""

    job: Job
    chain: Chain
    part: Part


class Opened(NamedTuple):
    """A receipt whose decisions fit together. Under Pedersen commitments it shows nothing until `settle`."""

    job: Job
    chain: Chain  # all its passages' steps, and the job's new tokens
    passages: list[Passage]
    table: bytes

    def settle(self, examine: Callable[[Job, Step], Checked] | None = None) -> None:
        """Check the opening, which takes each proof's claim. `examine` may check more of each step."""
        model, claim = self.job.model, None
        if not (model.deferred or examine):
            return
        for job, chain, part in self.passages:
            stages = [(examine or _proof_alone)(job, step) for step in chain.steps]
            if part.aggregation:
                claim = opening.reduce(job, stages, claim, part.aggregation)
        if claim:
            opening.check(model, claim, self.table)


def open_receipt(job: Job, signed: Signed) -> Opened:
    receipt, model = signed.open(Receipt, [job.request.verifier]), job.model
    if receipt.request != job.signed:
        raise Rejected(Reason.BINDING, "the receipt answers another request")
    if receipt.version != model.format:
        raise malformed("the receipt is not of its model's format")
    parts = receipt.parts or (Part(None, receipt.decisions, receipt.tokens, None),)
    if {bool(receipt.table), *(part.aggregation is not None for part in parts)} != {model.deferred}:
        raise malformed("the receipt's opening is not that of its model's commitments")
    course, passages = Course(), []
    for part in parts:
        unit = course.next(job, part.segment)
        # A fault is only its signer's word, so neither its reason nor its text may become our finding.
        if any(decision.open(Decision, [signed.key]).fault for decision in part.decisions):
            raise malformed("the receipt holds a decision that rejects")
        passages.append(Passage(unit, chain := compose(unit, part.decisions, part.tokens), part))
        course = course.after(job, unit, chain)
    if not course.done(job):
        raise Rejected(Reason.STOPPING, "the receipt ends before the text does", None, "compose")
    chain = Chain(
        [step for passage in passages for step in passage.chain.steps], course.seal(job), course.new
    )
    if receipt.history != chain.history:
        raise Rejected(Reason.CHAIN, "the receipt's history does not follow from its decisions")
    return Opened(job, chain, passages, receipt.table)


def _proof_alone(job: Job, step: Step) -> Checked:
    return check_proof(job, step.statement.stage, step.proof)
