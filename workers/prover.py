"""The prover executes and proves its blocks. Nobody trusts it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

from gkr_hnd.crypto.errors import BadInput, Foreign, Reason
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, seal
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.draft import draft
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.registration import Stage, Weights
from gkr_hnd.protocol.relations import Execution, relation_of
from gkr_hnd.protocol.wire.encoding import Between, Record
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES, MAX_REGISTRATION_BYTES, require
from gkr_hnd.protocol.wire.messages import Generation, Proof, Statement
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


class Prover:
    def __init__(self, key: SecretKey, weights: Callable[[Stage], Weights]):
        self._key, self._weights = key, weights

    def draft(self, job: Job, generation: Generation) -> tuple[int, Blob]:
        """T and the first boundary of a generation: the prompt, then all new tokens but the last."""
        try:
            weights = {stage: self._weights(stage) for stage in job.model.stages.values()}
        except BadInput as error:
            raise BadInput(
                f"the prover of `embed` drafts the text, which takes every block: {error}"
            ) from None
        # The last token is never an input, so it is drafted only if it ends the text before the limit.
        shorter = replace(generation, max_new_tokens=generation.max_new_tokens - 1)
        new = draft(job.model, weights.__getitem__, shorter)
        tokens = [
            *generation.prompt,
            *(token for token in new if token != job.model.registration.end_of_text),
        ]
        return len(tokens), token_boundary(tokens)

    def execute(self, job: Job, name: str, rows: int, boundary: Blob, supplied: Blob | None) -> Run:
        stage, choice = job.model.stages[name], job.choice(name)
        size = relation_of(job.model).witness_size(stage, rows, choice)
        require(f"the size in bytes of a block's witness at {rows} tokens", size, MAX_BLOB_BYTES)
        weights = self._weights(stage)
        execution = relation_of(job.model).execute(stage, weights, rows, boundary, supplied, choice)
        return Run(job, stage, rows, boundary, execution)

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
        )
        notes = Signed.by(self._key, Notes(statement, execution.notes(statement)))
        return witness, seal(self._key.public, notes.encode())

    def prove(self, job: Job, name: str, sealed: bytes) -> bytes:
        """The proof, signed and then sealed to the verifier: an evaluator who could read it could copy it."""
        notes = Signed.receive(self._key.unseal(sealed)).open(Notes, [self._key.public])
        if (notes.statement.job, notes.statement.stage) != (job.root, name):
            raise Foreign(Reason.BINDING, "the notes are for another job or block")
        stage = job.model.stages[name]
        argument = relation_of(job.model).prove(stage, self._weights(stage), notes.statement, notes.notes)
        return seal(job.request.verifier, Signed.by(self._key, Proof(notes.statement, argument)).encode())
