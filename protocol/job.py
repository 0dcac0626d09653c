"""A signed request, checked against its model."""

from collections.abc import Container

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected

from .model.stages import token_boundary
from .registration import HEAD, Model
from .relations import relation_of
from .wire.limits import MAX_TOKENS
from .wire.messages import Assignment, Choice, Request
from .wire.signed import Signed


class Job:
    """`root` is the request root, and the job's id."""

    def __init__(self, signed: Signed, model: Model, clients: Container[bytes]):
        self.signed, self.model = signed, model
        self.request = request = signed.open(Request, clients)
        self.root = request.digest()
        self.stages = list(model.stages) if request.generation else model.blocks
        self._assignments = {assignment.stage: assignment for assignment in request.assignments}
        _expect(request.client == signed.key, "names another client than its signer")
        _expect(request.model == model.id, "is for another model")
        _expect(request.rows <= (model.family.context or MAX_TOKENS), "is longer than the context")
        _expect(any(request.nonce), "has a zero nonce")
        _expect(
            [a.stage for a in request.assignments] == self.stages, "does not assign each stage once, in order"
        )
        _expect(
            all(
                len({request.verifier, a.prover, *a.evaluators}) == 2 + len(a.evaluators)
                for a in request.assignments
            ),
            "names one key twice for a stage",
        )
        _expect(len(request.corrections) in (0, len(model.blocks)), "has corrections for only some blocks")
        _expect(not request.corrections or bool(model.family.corrections()), "has needless corrections")

        refusal = relation_of(model).refusal(model, request)
        _expect(not refusal, str(refusal))
        if generation := request.generation:
            prompt, family = generation.prompt, model.family
            _expect(max(prompt) < family.vocabulary, "has a prompt token outside the vocabulary")
            _expect(
                (request.rows, request.input) == (len(prompt), token_boundary(prompt).digest),
                "has two prompts",
            )
            _expect(self.rows[-1] <= family.context, "may outgrow the context")
            _expect(not request.corrections, "supplies corrections for tokens that are not known yet")

    @property
    def rows(self) -> range:
        """What T may be. A generation of n tokens takes prompt + n − 1 rows."""
        generation, least = self.request.generation, self.request.rows
        return range(least, least + (generation.max_new_tokens if generation else 1))

    def choice(self, stage: str) -> Choice | None:
        generation = self.request.generation
        return Choice(len(generation.prompt), generation.decoding) if generation and stage == HEAD else None

    def assignment(self, stage: str) -> Assignment:
        if stage not in self._assignments:
            raise Foreign(Reason.BINDING, "the job has no such stage")
        return self._assignments[stage]

    def corrections(self, stage: str) -> bytes | None:
        """The digest of the stage's supplied corrections."""
        return dict(zip(self.model.blocks, self.request.corrections, strict=False)).get(stage)


def _expect(condition: bool, complaint: str) -> None:
    if not condition:
        raise Rejected(Reason.BINDING, f"the request {complaint}")
