"""What a chain of stages works on: a signed request, or one segment of it, checked against its model."""

from collections.abc import Container, Sequence

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected

from .model.stages import token_boundary
from .model.stopping import Stopping
from .registration import HEAD, Model
from .relations import relation_of
from .wire.limits import MAX_SEGMENT_ROWS, MAX_TOKENS
from .wire.messages import Assignment, Choice, Head, Place, Request, Segment
from .wire.signed import Signed


class Job:
    """`id` is the request root. `root` is what the stages' messages name: here, the same."""

    def __init__(self, signed: Signed, model: Model, clients: Container[bytes]):
        self.signed, self.model = signed, model
        self.request = request = signed.open(Request, clients)
        self.id = self.root = request.digest()
        self.whole = self
        self.signed_segment: Signed | None = None
        self.stages = list(model.stages) if request.generation else model.blocks
        self._assignments = {assignment.stage: assignment for assignment in request.assignments}
        # Of a generation: the tokens before its rows, the known ones of its rows, and what the head chooses.
        self.earlier: tuple[int, ...] = ()
        self.given: tuple[int, ...] = ()
        self.head: Head | None = None
        self.stopping: Stopping | None = None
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
            self.given, self.head = prompt, Head(generation.max_new_tokens, 0, generation.decoding)
            self.stopping = Stopping(model, generation)
            _expect(max(prompt) < family.vocabulary, "has a prompt token outside the vocabulary")
            _expect(
                (request.rows, request.input) == (len(prompt), token_boundary(prompt).digest),
                "has two prompts",
            )
            _expect(self.rows[-1] <= family.context, "may outgrow the context")
            _expect(not request.corrections, "supplies corrections for tokens that are not known yet")
            _expect(
                not generation.stop or bool(model.language.pieces),
                "has stop strings, but the model's registration does not bind its tokens' bytes; "
                "register the model again",
            )

    @property
    def segmented(self) -> bool:
        """Whether the request runs as segments, and never as it is."""
        return self.request.generation is not None and self.model.format > 1

    @property
    def start(self) -> int:
        """The position of the first row."""
        return len(self.earlier)

    @property
    def rows(self) -> range:
        """What T may be. Choosing n tokens takes n − 1 more rows than the given ones."""
        least = len(self.given) or self.request.rows
        return range(least, least + (self.head.limit if self.head else 1))

    @property
    def input(self) -> bytes:
        """The digest of what the first stage is sent."""
        return token_boundary(self.given).digest if self.given else self.request.input

    @property
    def answered(self) -> tuple[int, ...]:
        """The new tokens that come before those that the head chooses."""
        known = self.earlier + self.given
        return known[len(known) - self.head.answered :] if self.head else ()

    def choice(self, stage: str) -> Choice | None:
        if stage != HEAD or not (head := self.head):
            return None
        known = self.earlier + self.given
        counted = (known, head.answered) if head.decoding.penalises else ((), 0)
        return Choice(len(known), head.decoding, *counted)

    def place(self, stage: str) -> Place | None:
        return None

    def assignment(self, stage: str) -> Assignment:
        if stage not in self.stages:
            raise Foreign(Reason.BINDING, "the job has no such stage")
        return self._assignments[stage]

    def corrections(self, stage: str) -> bytes | None:
        """The digest of the stage's supplied corrections."""
        return dict(zip(self.model.blocks, self.request.corrections, strict=False)).get(stage)


class SegmentJob(Job):
    """A segment, under the parties of `job`. `earlier` are the tokens before its rows.

    This checks only that the segment can be run. Whether it is the one that comes next is for `Course`.
    """

    def __init__(self, job: Job, signed: Signed, earlier: Sequence[int]):
        vars(self).update(vars(job))  # the request is checked already
        self.signed_segment = signed
        self.segment = segment = signed.open(Segment, [job.request.client])
        model, self.root = job.model, segment.digest()
        self.earlier, self.given, self.head = tuple(earlier), segment.tokens, segment.head
        self.stages = [stage for stage in model.stages if segment.head or stage != HEAD]
        self._pasts = dict(zip(model.blocks, segment.pasts, strict=False))
        if segment.job != job.id:  # it is reused, and stopped by the rule of its own request
            self.stopping = None
        fits = (
            job.segmented
            and segment.start == len(earlier)
            and len(segment.pasts) == (len(model.blocks) if segment.start else 0)
            and max(segment.tokens) < model.family.vocabulary
            and self.rows[-1] <= min(MAX_SEGMENT_ROWS, model.family.context - segment.start)
            and (segment.head.answered if segment.head else 0) < segment.start + len(segment.tokens)
        )
        if not fits:
            raise Rejected(
                Reason.CHAIN, "a segment does not fit its model, or does not start at the next row"
            )

    def place(self, stage: str) -> Place:
        return Place(self.start, self._pasts.get(stage))


def _expect(condition: bool, complaint: str) -> None:
    if not condition:
        raise Rejected(Reason.BINDING, f"the request {complaint}")
