"""The paper's retained verifier: the client's own. It is handed no weights and no witness.

A message that is not provably the named party's raises `Foreign` and decides nothing. Any other failed
check becomes a signed rejection that carries its evidence.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected
from gkr_hnd.crypto.field import SCALAR_BYTES
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, seal
from gkr_hnd.protocol import chain, opening, verdict
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import HEAD
from gkr_hnd.protocol.verdict import Pending
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decision, Fault, Part, Proof, Receipt
from gkr_hnd.protocol.wire.signed import Signed

from .home.progress import Progress

Fetch = Callable[
    [str, bytes, int], Blob
]  # from a stage's prover: a blob by its digest, of at most so many bytes


class Asking(NamedTuple):
    query: bytes  # signed, for the evaluator
    pending: bytes  # signed and sealed to the verifier itself, so that any of its hosts can settle


class Verifier:
    def __init__(self, key: SecretKey):
        self._key = key

    def verify(self, job: Job, stage: str, sealed: bytes) -> Asking | Signed:
        """A query, or a decision that rejects."""
        proof = Signed.receive(self._key.unseal(sealed))
        try:
            pending = verdict.check_proof(job, stage, proof).pending
        except Foreign:
            raise
        except Rejected as error:
            return Signed.by(self._key, Decision(job.root, stage, proof, None, None, Fault.of(error)))
        kept = seal(self._key.public, Signed.by(self._key, pending).encode())
        return Asking(Signed.by(self._key, pending.query).encode(), kept)

    def settle(self, job: Job, stage: str, kept: bytes, answer: bytes) -> Signed:
        """The decision."""
        pending = Signed.receive(self._key.unseal(kept)).open(Pending, [self._key.public])
        if (pending.query.job, pending.query.stage) != (job.root, stage):
            raise Foreign(Reason.BINDING, "the pending proof is for another job or block")
        response = Signed.receive(answer)
        try:
            verdict.check_response(job, pending, response)
        except Foreign:
            raise
        except Rejected as error:
            return Signed.by(
                self._key, Decision(job.root, stage, pending.proof, response, None, Fault.of(error))
            )
        link = verdict.link(job, Proof.decode(pending.proof.body), response)
        return Signed.by(self._key, Decision(job.root, stage, pending.proof, response, link, None))

    def compose(self, job: Job, progress: Progress, decisions: Sequence[Signed], fetch: Fetch) -> Progress:
        """With one more chain of stages accepted, or `Rejected`."""
        whole, model = job.whole, job.model
        job = progress.course.next(whole, job.signed_segment)
        steps = chain.open_decisions(job, decisions)
        aggregation = carried = None
        # The opening comes first, or one block's false weights would be blamed on whoever drafted the text.
        if model.deferred:
            stages = [verdict.check_proof(job, step.statement.stage, step.proof) for step in steps]
            size = SCALAR_BYTES << model.generators.variables
            hints = [fetch(name, stage.hint, size) for name, stage in zip(job.stages, stages, strict=True)]
            aggregation, carried = opening.prove(job, stages, progress.carried, hints)
        tokens: tuple[int, ...] = ()
        if job.head:  # its output is the tokens that it chose
            last = steps[-1].statement
            count = last.rows - len(job.given) + 1
            output = fetch(HEAD, last.output, tensors.largest_size(count, 1))
            tokens = tuple(tensors.decode(output, count, 1).ravel().tolist())
        composed = chain.join(job, steps, tokens)
        part = Part(job.signed_segment, tuple(decisions), tokens, aggregation)
        return progress.after(progress.course.after(whole, job, composed), part, carried)

    def receipt(self, job: Job, progress: Progress) -> Signed:
        """Once the job is done."""
        course, last = progress.course, progress.parts[-1]
        if job.model.format == 1:
            return Signed.by(self._key, Receipt(job.signed, last.decisions, course.seal(job), last.tokens))
        table = progress.opening.table if progress.opening else b""
        return Signed.by(
            self._key, Receipt(job.signed, history=course.seal(job), parts=progress.parts, table=table)
        )
