"""Recomputing all that a receipt states, so that no evaluator has to be believed."""

from collections.abc import Callable, Mapping, Sequence

from gkr_hnd.crypto.errors import Overflow, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob

from .model.memory import Past
from .model.stages import token_boundary
from .receipt import Passage
from .registration import Stage, Weights
from .relations import relation_of


class _Memories(dict[bytes, Blob]):
    """Of one block. Each past that a segment names is a memory that was recomputed before it."""

    def load(self, digest: bytes, limit: int) -> Blob:
        return self[digest]

    def keep(self, memory: Blob) -> None:
        self[memory.digest] = memory


def replay(
    passages: Sequence[Passage], weights: Callable[[Stage], Weights], given: Mapping[bytes, Blob]
) -> None:
    """`given` holds, by digest, the input and the corrections that the request only names.

    Each stage runs on every passage before the next stage starts, so one stage's weights are held at a time.
    """
    boundaries = [
        token_boundary([*job.given, *chain.tokens[:-1]]) if job.given else given[job.input]
        for job, chain, _ in passages
    ]
    last = passages[-1].job  # it has every stage
    for stage in map(last.model.stages.__getitem__, last.stages):
        held, memories = weights(stage), _Memories()
        for index, passage in enumerate(passages):
            if stage.name in passage.job.stages:
                supplied = given.get(passage.job.corrections(stage.name) or b"")
                boundaries[index] = _run(passage, stage, held, boundaries[index], supplied, memories)


def _run(
    passage: Passage, stage: Stage, weights: Weights, x: Blob, supplied: Blob | None, memories: _Memories
) -> Blob:
    job, name = passage.job, stage.name
    stated = passage.chain.steps[job.stages.index(name)].statement
    past = Past(stage, job.place(name), stated.rows, memories)
    try:
        run = relation_of(job.model).execute(stage, weights, stated.rows, x, supplied, job.choice(name), past)
    except Overflow as error:
        raise Rejected(Reason.RANGE, f"the checkpoint gives no output: {error}", name, "replay") from None
    if run.output.digest != stated.output:
        raise Rejected(Reason.OUTPUT, "the checkpoint gives another output than the receipt", name, "replay")
    if past.close() != stated.memory:
        raise Rejected(
            Reason.CHAIN, "the checkpoint gives other keys and values than the receipt", name, "replay"
        )
    return run.output
