"""From accepted chains of stages to the whole job: which segment may come next, and when the job is done."""

from dataclasses import dataclass, replace
from typing import Annotated

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.hashing import DIGEST_BYTES, digest

from .chain import Chain
from .job import Job, SegmentJob
from .wire.encoding import Between, Digest
from .wire.limits import MAX_BLOCKS, MAX_TOKENS
from .wire.messages import Tokens
from .wire.signed import Signed


@dataclass(frozen=True)
class Course:
    """How far a job has come. All of it follows from verified statements."""

    rows: Annotated[int, Between(0, MAX_TOKENS)] = 0  # that accepted segments cover
    new: Tokens = ()  # chosen under this job's request
    pasts: Annotated[tuple[Digest, ...], Between(0, MAX_BLOCKS)] = ()
    history: Digest = bytes(DIGEST_BYTES)  # of the chains so far; it names no request, so it can be reused

    def sequence(self, job: Job) -> tuple[int, ...]:
        return job.given + self.new

    def next(self, job: Job, segment: Signed | None) -> Job:
        """What the next chain of stages works on, if it is to be this segment."""
        _expect(not self.done(job), "the receipt goes on after the job's end", Reason.STOPPING)
        _expect(
            job.segmented == (segment is not None), "a generation runs as segments, and nothing else does"
        )
        if segment is None or job.head is None:
            return job
        known = self.sequence(job)
        unit = SegmentJob(job, segment, known[: self.rows])
        end, head = unit.start + len(unit.given), unit.head
        _expect(unit.given == known[unit.start : end], "a segment reads other tokens than the job's")
        _expect(unit.segment.pasts == self.pasts, "a segment's past is not what the segment before it left")
        if unit.segment.job != job.id or head is None:
            _expect(
                end < len(job.given), "only a segment of this job, with a head, may read the prompt's end"
            )
        else:
            _expect(end == len(known), "a segment chooses a token that is known already")
            _expect(
                (head.decoding, head.answered) == (job.head.decoding, len(self.new)),
                "a segment chooses tokens under other options than the request's",
            )
        return unit

    def after(self, job: Job, unit: Job, chain: Chain) -> "Course":
        """`unit` is what `next` gave, and `chain` what `compose` made of its decisions."""
        history = chain.history if job.model.format == 1 else digest("history", self.history, chain.history)
        if not isinstance(unit, SegmentJob):
            return replace(self, rows=chain.rows, new=chain.tokens, history=history)
        new, end = chain.tokens, unit.start + len(unit.given)
        if unit.segment.job != job.id:
            # So its rows, which are those tokens but the last, end before the prompt does.
            _expect(
                new == job.given[end : end + len(new)],
                "a reused segment chose other tokens than the prompt's",
            )
            new = ()
        pasts = tuple(step.statement.memory for step in chain.steps if step.statement.memory)
        return Course(unit.start + chain.rows, self.new + new, pasts, history)

    def done(self, job: Job) -> bool:
        return bool(job.stopping.ending(self.new) if job.stopping else self.rows)

    def seal(self, job: Job) -> bytes:
        """The receipt's history."""
        return self.history if job.model.format == 1 else digest("history", job.id, self.history)


def _expect(condition: bool, complaint: str, reason: Reason = Reason.CHAIN) -> None:
    if not condition:
        raise Rejected(reason, complaint, None, "compose")
