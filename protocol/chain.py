"""From decisions on stages to a decision on the job."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected, malformed
from gkr_hnd.crypto.hashing import digest

from .decoding import finished
from .job import Job
from .messages import Decision, Generation, Receipt, Response, Statement
from .registration import HEAD
from .signed import Signed
from .stages import token_boundary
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
    tokens: tuple[int, ...]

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


def compose(job: Job, decisions: Sequence[Signed], tokens: Sequence[int] = ()) -> Chain:
    """`tokens` are the claimed new tokens of a generation."""
    if len(decisions) != len(job.stages):
        raise Rejected(
            Reason.CHAIN, f"{len(decisions)} blocks are decided, of {len(job.stages)}", None, "compose"
        )
    steps = [open_decision(job, stage, signed) for stage, signed in zip(job.stages, decisions, strict=True)]
    generation = job.request.generation
    if generation:
        _check_tokens(job, generation, steps, tokens)
    elif tokens:
        raise Rejected(Reason.OUTPUT, "tokens are claimed for a job that generates none", None, "compose")
    # One pass proves a whole generation: its input is the request's prompt, then all new tokens but the last.
    start = token_boundary([*generation.prompt, *tokens[:-1]]).digest if generation else job.request.input
    if steps[0].statement.input != start:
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
    return Chain(steps, history, tuple(tokens))


def _check_tokens(job: Job, generation: Generation, steps: Sequence[Step], tokens: Sequence[int]) -> None:
    end_of_text = job.model.registration.end_of_text
    if not all(0 <= token < job.model.architecture.vocabulary for token in tokens):
        raise Rejected(Reason.OUTPUT, "a claimed token is outside the vocabulary", HEAD, "compose")
    if not finished(generation, end_of_text, tokens):
        raise Rejected(
            Reason.STOPPING, "the text stops before end-of-text and before the limit", HEAD, "compose"
        )
    if end_of_text in tokens[:-1] or len(tokens) > generation.max_new_tokens:
        raise Rejected(Reason.STOPPING, "the text goes on past its end", HEAD, "compose")
    if steps[-1].statement.output != token_boundary(tokens).digest:
        raise Rejected(
            Reason.OUTPUT, "the claimed tokens are not the ones that the head chose", HEAD, "compose"
        )
    for statement in (step.statement for step in steps):
        if statement.rows != len(generation.prompt) + len(tokens) - 1:
            raise Rejected(
                Reason.INPUT, "its length is not that of prompt and text", statement.stage, "compose"
            )


def open_receipt(job: Job, signed: Signed) -> Chain:
    """What a client checks of its own verifier's receipt."""
    receipt = signed.open(Receipt, [job.request.verifier])
    if receipt.request != job.signed:
        raise Rejected(Reason.BINDING, "the receipt answers another request")
    chain = compose(job, receipt.decisions, receipt.tokens)
    if receipt.history != chain.history:
        raise Rejected(Reason.CHAIN, "the receipt's history does not follow from its decisions")
    return chain
