"""The paper's retained verifier: the client's own. It is handed no weights and no witness.

A message that is not provably the named party's raises `Foreign` and decides nothing. Any other failed
check becomes a signed rejection that carries its evidence.
"""

from typing import NamedTuple

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, seal
from gkr_hnd.protocol import chain, verdict
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import HEAD
from gkr_hnd.protocol.verdict import Pending
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decision, Fault, Proof, Receipt
from gkr_hnd.protocol.wire.signed import Signed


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
            pending = verdict.verify_proof(job, stage, proof)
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

    def compose(self, job: Job, decisions: list[Signed], output: Blob | None = None) -> Signed:
        """The receipt, or `Rejected`. Of a generation it takes the last boundary, which is the new tokens."""
        tokens: tuple[int, ...] = ()
        if job.request.generation and output:
            count = chain.open_decision(job, HEAD, decisions[-1]).statement.rows - job.request.rows + 1
            tokens = tuple(tensors.decode(output, count, 1).ravel().tolist())
        history = chain.compose(job, decisions, tokens).history
        return Signed.by(self._key, Receipt(job.signed, tuple(decisions), history, tokens))
