"""How a client cuts a generation into segments. No token depends on it."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Annotated

from gkr_hnd.protocol.course import Course
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import HEAD, Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire.encoding import Between, Record
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES, MAX_TOKENS
from gkr_hnd.protocol.wire.messages import Choice, Decoding, Head, Segment

MOST_ROWS = 256
# A segment has a fixed cost of about a hundred rows, so a prompt's last `_SHORT` tokens are never cut.
_SHORT = 64
# Of a longer one, only these share a segment with the answer, which the next turn may not repeat exactly.
_TAIL = 32
_FIRST_STREAMED, _GROWTH = 16, 3


@dataclass(frozen=True)
class Pace(Record):
    tag = "pace"

    stream: bool = False  # the first segments are short
    shared: Annotated[int, Between(0, MAX_TOKENS)] = 0  # other prompts may begin with so many of its tokens

    def segment(self, job: Job, course: Course, budget: float) -> Segment:
        """The next one, with at most `budget` bytes of witness if one row allows that."""
        start, left, answered = course.rows, course.sequence(job)[course.rows :], len(course.new)
        if job.head is None:
            raise ValueError("only a generation has segments")

        def most(limit: int, chosen: bool) -> int:
            def size(rows: int) -> int:
                return witness_size(job.model, start, rows, rows - len(left) + 1 if chosen else 0)

            return bisect_right(range(1, min(limit, MOST_ROWS) + 1), min(budget, MAX_BLOB_BYTES), key=size)

        wanted = job.head.limit - answered
        if self.stream:
            wanted = min(wanted, max(_FIRST_STREAMED, _GROWTH * answered))
        if self.shared - start >= _TAIL and self.shared < len(job.given):
            span = self.shared - start
        elif len(left) > _SHORT:
            span = len(left) - _TAIL
        elif (rows := most(len(left) + wanted - 1, chosen=True)) >= len(left) or len(left) == 1:
            head = Head(max(1, rows - len(left) + 1), answered, job.head.decoding)
            return Segment(job.id, start, left, course.pasts, head)
        else:
            span = len(left) - 1
        count = -(-span // max(1, most(span, chosen=False)))  # of equal segments
        return Segment(job.id, start, left[: -(-span // count)], course.pasts, None)


def witness_size(model: Model, start: int, rows: int, chosen: int) -> int:
    """Of all the stages of a segment whose head chooses so many tokens, at most."""
    size, stages = relation_of(model).witness_size, model.stages
    body = sum(size(stage, rows, None, start) for name, stage in stages.items() if name != HEAD)
    choice = Choice(start + rows - chosen + 1, Decoding())
    return body + (size(stages[HEAD], rows, choice, start) if chosen > 0 else 0)
