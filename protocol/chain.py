"""From decisions on stages to a decision on the job."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected, malformed
from gkr_hnd.crypto.hashing import digest

from .job import Job
from .messages import Decision, Receipt, Response, Statement
from .signed import Signed
from .verdict import link, open_proof


class Step(NamedTuple):
    """An accepted stage and its evidence."""

    statement: Statement
    proof: Signed
    response: Signed
    link: bytes


class Chain(NamedTuple):
    steps: list[Step]
    history: bytes

    @property
    def output(self) -> bytes:
        """B_L"""
        return self.steps[-1].statement.output


def open_decision(job: Job, stage: str, signed: Signed) -> Step:
    """Raises the decision's own rejection, if it is one."""
    decision = signed.open(Decision, [job.request.verifier])
    if (decision.job, decision.stage) != (job.root, stage):
        raise Foreign(
            Reason.CHAIN, "a decision on another job or block stands in its place", stage, "compose"
        )
    if decision.fault:
        step = "settle" if decision.response else "verify"
        raise Rejected(decision.fault.reason, decision.fault.detail, stage, step)
    if not decision.response:
        raise malformed("a decision accepts without a response")
    proof = open_proof(job, stage, decision.proof)
    decision.response.open(Response, job.assignment(stage).evaluators)
    if decision.link != link(job, proof, decision.response):
        raise Rejected(Reason.CHAIN, "the link does not follow from proof and response", stage, "compose")
    return Step(proof.statement, decision.proof, decision.response, decision.link)


def compose(job: Job, decisions: Sequence[Signed]) -> Chain:
    if len(decisions) != len(job.stages):
        raise Rejected(
            Reason.CHAIN, f"{len(decisions)} blocks are decided, of {len(job.stages)}", None, "compose"
        )
    steps = [open_decision(job, stage, signed) for stage, signed in zip(job.stages, decisions, strict=True)]
    if steps[0].statement.input != job.request.input:
        raise Rejected(
            Reason.INPUT, "the chain does not start from the request's input", job.stages[0], "compose"
        )
    for before, after in pairwise(steps):
        if after.statement.input != before.statement.output:
            detail = f"its input is not the output of block {before.statement.stage}"
            raise Rejected(Reason.CHAIN, detail, after.statement.stage, "compose")
    # h_{l+1} = Hash(h_l, link_l), from h_0 = Hash(request root)
    history = digest("history", job.root)
    for step in steps:
        history = digest("history", history, step.link)
    return Chain(steps, history)


def open_receipt(job: Job, signed: Signed) -> Chain:
    """What a client checks of its own verifier's receipt."""
    receipt = signed.open(Receipt, [job.request.verifier])
    if receipt.request != job.signed:
        raise Rejected(Reason.BINDING, "the receipt answers another request")
    chain = compose(job, receipt.decisions)
    if receipt.history != chain.history:
        raise Rejected(Reason.CHAIN, "the receipt's history does not follow from its decisions")
    return chain
