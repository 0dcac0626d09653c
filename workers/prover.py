"""The prover executes and proves its blocks. Nobody trusts it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

from gkr_hnd.crypto.errors import BadInput, Foreign, Reason
from gkr_hnd.crypto.exact.cores import all_cores
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, seal
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model import memory
from gkr_hnd.protocol.model.draft import Draft
from gkr_hnd.protocol.model.memory import Memories, Past
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.registration import HEAD, Stage, Weights
from gkr_hnd.protocol.relations import Execution, Hand, relation_of
from gkr_hnd.protocol.relations.fixed import FixedExecution
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.encoding import Between, Record
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES, MAX_REGISTRATION_BYTES, require
from gkr_hnd.protocol.wire.messages import Proof, Statement
from gkr_hnd.protocol.wire.signed import Signed


@dataclass(frozen=True)
class Notes(Record):
    """From `publish` to `prove`, signed and sealed to the prover, so that any of its hosts can go on."""

    tag = "notes"

    statement: Statement
    notes: Annotated[bytes, Between(0, MAX_REGISTRATION_BYTES)]


@dataclass(frozen=True)
class Run:
    job: Job
    stage: Stage
    rows: int
    input: Blob
    execution: Execution
    memory: bytes | None = None


class Drafting(NamedTuple):
    """A generation's rows, and with direct attention the runs of its stages after `embed`, in order."""

    rows: int
    input: Blob
    runs: Iterator[Run]


class Prover:
    def __init__(self, key: SecretKey, weights: Callable[[Stage], Weights], memories: Memories | None = None):
        self._key, self._weights, self._memories = key, weights, memories

    def draft(self, job: Job) -> Drafting:
        """The rows are the given tokens, then all that the head will choose but the last."""
        model, choice, stopping, most = job.model, job.choice(HEAD), job.stopping, job.rows[-1]
        if not choice or not stopping or len(job.rows) == 1:
            return Drafting(len(job.given), token_boundary(job.given), iter(()))
        pasts = {name: Past(model.stages[name], job.place(name), most, self._memories) for name in job.stages}
        draft, answered = Draft(model, self._every_weight, pasts, most if model.direct else 0), job.answered
        with all_cores():
            new = draft.write(
                job.given,
                choice,
                lambda new: len(new) == len(job.rows) or bool(stopping.ending([*answered, *new])),
            )
        tokens, memories = [*job.given, *new[:-1]], {name: past.close() for name, past in pasts.items()}

        def runs() -> Iterator[Run]:
            for name in job.stages[1:] if model.direct else ():
                stage, drafted = model.stages[name], draft.take(name)
                execution = FixedExecution.of(stage, drafted)
                yield Run(job, stage, len(tokens), tensors.encode([drafted.input]), execution, memories[name])

        return Drafting(len(tokens), token_boundary(tokens), runs())

    def remember(self, job: Job, starts: Sequence[int]) -> Iterator[Blob]:
        """Every block's memories again, of the segments before `job`, which start at these rows."""
        model = job.model
        pasts = {name: Past(stage, None, job.start, None) for name, stage in model.stages.items()}
        draft, last = Draft(model, self._every_weight, pasts), dict[str, bytes]()
        for start, end in pairwise([*starts, job.start]):
            with all_cores():
                draft.read(job.earlier[start:end])
            for name in model.blocks:
                yield (blob := memory.encode(last.get(name), pasts[name].history, start))
                last[name] = blob.digest

    def execute(self, job: Job, name: str, rows: int, boundary: Blob, supplied: Blob | None) -> Run:
        stage, choice, relation = job.model.stages[name], job.choice(name), relation_of(job.model)
        size = relation.witness_size(stage, rows, choice, job.start)
        require(f"the size in bytes of a block's witness at {rows} tokens", size, MAX_BLOB_BYTES)
        weights, past = self._weights(stage), Past(stage, job.place(name), rows, self._memories)
        execution = relation.execute(stage, weights, rows, boundary, supplied, choice, past)
        return Run(job, stage, rows, boundary, execution, past.close())

    def publish(self, run: Run) -> tuple[Blob, bytes]:
        """The witness, and sealed notes for `prove`."""
        stage, execution, witness = run.stage, run.execution, run.execution.witness()
        statement = Statement(
            run.job.root,
            stage.name,
            stage.id,
            run.rows,
            run.input.digest,
            execution.output.digest,
            witness.digest,
            run.memory,
        )
        notes = Signed.by(self._key, Notes(statement, execution.notes(statement)))
        return witness, seal(self._key.public, notes.encode())

    def prove(self, job: Job, name: str, sealed: bytes, hand: Hand | None = None) -> bytes:
        """The proof, signed and then sealed to the verifier: an evaluator who could read it could copy it."""
        notes = Signed.receive(self._key.unseal(sealed)).open(Notes, [self._key.public])
        if (notes.statement.job, notes.statement.stage) != (job.root, name):
            raise Foreign(Reason.BINDING, "the notes are for another job or block")
        stage = job.model.stages[name]
        argument = relation_of(job.model).prove(
            stage, self._weights(stage), notes.statement, notes.notes, job.start, hand
        )
        return seal(job.request.verifier, Signed.by(self._key, Proof(notes.statement, argument)).encode())

    def _every_weight(self, stage: Stage) -> Weights:
        try:
            return self._weights(stage)
        except BadInput as error:
            raise BadInput(
                f"the prover of `embed` drafts the text, which takes every block: {error}"
            ) from None
