"""From decisions on stages to a decision on their chain."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected, malformed
from gkr_hnd.crypto.hashing import digest

from .job import Job
from .model.stages import token_boundary
from .registration import EMBED, HEAD
from .verdict import link, open_proof
from .wire.messages import Decision, Head, Response, Statement
from .wire.signed import Signed


class Step(NamedTuple):
    """An accepted stage and its evidence."""

    statement: Statement
    proof: Signed
    response: Signed
    link: bytes


class Chain(NamedTuple):
    steps: list[Step]
    history: bytes
    tokens: tuple[int, ...]

    @property
    def output(self) -> bytes:
        """B_L"""
        return token_boundary(self.tokens).digest if self.tokens else self.steps[-1].statement.output

    @property
    def rows(self) -> int:
        statements = [step.statement for step in self.steps]
        return sum(statement.rows for statement in statements if statement.stage == statements[0].stage)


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
    # A reused segment names no model, and under ML-KZG only an auditor checks its proofs again.
    if proof.statement.registration != job.model.stages[stage].id:
        raise Rejected(Reason.REGISTRATION, "the decision is on another model's block", stage, "compose")
    decision.response.open(Response, job.assignment(stage).evaluators)
    if decision.link != link(job, proof, decision.response):
        raise Rejected(Reason.CHAIN, "the link does not follow from proof and response", stage, "compose")
    return Step(proof.statement, decision.proof, decision.response, decision.link)


def open_decisions(job: Job, decisions: Sequence[Signed]) -> list[Step]:
    if len(decisions) != len(job.stages):
        raise Rejected(
            Reason.CHAIN, f"{len(decisions)} blocks are decided, of {len(job.stages)}", None, "compose"
        )
    return [open_decision(job, stage, signed) for stage, signed in zip(job.stages, decisions, strict=True)]


def compose(job: Job, decisions: Sequence[Signed], tokens: Sequence[int] = ()) -> Chain:
    return join(job, open_decisions(job, decisions), tokens)


def join(job: Job, steps: list[Step], tokens: Sequence[int]) -> Chain:
    """`tokens` are those that the head is claimed to have chosen."""
    if job.head:
        # Joints first: a stage that swaps its input changes the tokens too, and the drafter is not to blame.
        _check_joints(steps)
        _check_tokens(job, job.head, steps, tokens)
    elif tokens:
        raise Rejected(Reason.OUTPUT, "tokens are claimed for a job that generates none", None, "compose")
    else:
        _check_start(steps[0].statement, job.input, "the request's input")
        _check_joints(steps)
    # h_{l+1} = Hash(h_l, link_l), from h_0 = Hash(root)
    history = digest("history", job.root)
    for step in steps:
        history = digest("history", history, step.link)
    return Chain(steps, history, tuple(tokens))


def _check_start(first: Statement, boundary: bytes, what: str) -> None:
    if first.input != boundary:
        raise Rejected(Reason.INPUT, f"the chain does not start from {what}", first.stage, "compose")


def _check_joints(steps: Sequence[Step]) -> None:
    for before, after in pairwise(step.statement for step in steps):
        if after.input != before.output:
            detail = f"its input is not the output of block {before.stage}"
            raise Rejected(Reason.CHAIN, detail, after.stage, "compose")


def _check_tokens(job: Job, head: Head, steps: Sequence[Step], tokens: Sequence[int]) -> None:
    """The prover of `embed` drafts the text, so it answers for the text's input and length."""
    if (
        not tokens
        or not all(0 <= token < job.model.choosable for token in tokens)
        or steps[-1].statement.output != token_boundary(tokens).digest
    ):
        raise Rejected(
            Reason.OUTPUT, "the claimed tokens are not the ones that the head chose", HEAD, "compose"
        )
    # One pass proves them all: its input is the given tokens, then all chosen ones but the last.
    sequence = [*job.given, *tokens[:-1]]
    _check_start(steps[0].statement, token_boundary(sequence).digest, "the prompt and the chosen tokens")
    for statement in (step.statement for step in steps):
        if statement.rows != len(sequence):
            raise Rejected(
                Reason.INPUT, "its length is not that of prompt and text", statement.stage, "compose"
            )
    text = [*job.answered, *tokens]
    ending = job.stopping.ending(text) if job.stopping else None
    if job.stopping and not ending and len(tokens) < head.limit:
        raise Rejected(
            Reason.STOPPING, "the text stops before its end and before the limit", EMBED, "compose"
        )
    if (ending and ending.count < len(text)) or len(tokens) > head.limit:
        raise Rejected(Reason.STOPPING, "the text goes on past its end", EMBED, "compose")
