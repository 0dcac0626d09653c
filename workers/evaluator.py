"""The paper's computation worker. It is handed no dense weights, no proof and no expected value."""

from collections.abc import Callable, Container
from dataclasses import replace

from gkr_hnd.crypto.errors import Foreign, Overflow, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol.model.memory import Memories, Past
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire.limits import MAX_TOKENS
from gkr_hnd.protocol.wire.messages import Fault, Query, Response
from gkr_hnd.protocol.wire.signed import Signed

Fetch = Callable[[bytes, int], Blob]  # a blob by its digest, of at most so many bytes


class Evaluator:
    def __init__(self, key: SecretKey, verifiers: Container[bytes]):
        self._key, self._verifiers = key, verifiers

    def evaluate(self, model: Model, asked: bytes, fetch: Fetch, memories: Memories | None = None) -> bytes:
        """The signed response. Every parameter comes from the query and the registration."""
        query = Signed.receive(asked).open(Query, self._verifiers)
        stage, relation = model.stages.get(query.stage), relation_of(model)
        if stage is None or stage.id != query.registration:
            raise Foreign(Reason.REGISTRATION, "the query is for another model")
        family, start = model.family, query.place.start if query.place else 0
        if start + query.rows > (family.context or MAX_TOKENS):
            raise Foreign(Reason.BINDING, "the query is for more tokens than the model's context")
        if query.supplied and not (stage.name in model.blocks and family.corrections()):
            raise Foreign(Reason.BINDING, "the query supplies corrections to a stage that takes none")
        past = Past(stage, query.place, query.rows, memories)  # first, since it may have to be asked for
        witness = fetch(query.witness, relation.witness_size(stage, query.rows, query.choice, start))
        if witness.digest != query.witness:
            raise Foreign(Reason.WITNESS, "the witness does not have the digest that the query names")
        try:
            evaluation = relation.evaluate(stage, query, witness, past)
            response = Response(query.digest(), replace(evaluation, memory=past.close()), None)
        except Overflow as error:
            response = Response(query.digest(), None, Fault(Reason.RANGE, str(error)))
        except Rejected as error:
            response = Response(query.digest(), None, Fault(Reason.WITNESS, error.detail))
        return Signed.by(self._key, response).encode()
