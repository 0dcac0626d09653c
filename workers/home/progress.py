"""What a client keeps of a job between its segments, and what a later job may begin with."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Self

from gkr_hnd.crypto import field as scalars
from gkr_hnd.crypto.commitments.aggregate import Claim
from gkr_hnd.protocol.course import Course
from gkr_hnd.protocol.opening import Carried
from gkr_hnd.protocol.wire.encoding import Between, Name, Record
from gkr_hnd.protocol.wire.limits import MAX_ARGUMENT_BYTES, MAX_REGISTRATION_BYTES, MAX_TOKENS
from gkr_hnd.protocol.wire.messages import Part, Scalars, Tokens

Row = Annotated[int, Between(0, MAX_TOKENS)]


@dataclass(frozen=True)
class Usage(Record):
    tag = "usage"

    reused: Row = 0  # tokens of the prompt that an earlier job proved
    fetched: Annotated[int, Between(0, 2**63)] = 0  # bytes, by the evaluators' own count


@dataclass(frozen=True)
class Text(Record):
    """The new tokens of the accepted segments."""

    tag = "text"

    tokens: Tokens


@dataclass(frozen=True)
class Opened:
    """`Carried`, as a record holds it."""

    weights: Annotated[bytes, Between(0, MAX_REGISTRATION_BYTES)]  # one for each tile of the model
    point: Scalars  # the cell, then the value
    table: Annotated[bytes, Between(0, MAX_ARGUMENT_BYTES)]


@dataclass(frozen=True)
class Progress(Record):
    tag = "progress"

    course: Course = field(default_factory=Course)
    parts: Annotated[tuple[Part, ...], Between(0, MAX_TOKENS)] = ()
    starts: Annotated[tuple[Row, ...], Between(0, MAX_TOKENS)] = ()  # each part's first row
    opening: Opened | None = None
    usage: Usage = field(default_factory=Usage)

    @property
    def carried(self) -> Carried | None:
        if not (kept := self.opening):
            return None
        return Carried(
            Claim([(0, scalars.from_bytes(kept.weights))], kept.point[:-1], kept.point[-1]), kept.table
        )

    def after(self, course: Course, part: Part, carried: Carried | None) -> Self:
        opening = None
        if carried:
            ((_, weights),), cell, value = carried.claim
            opening = Opened(scalars.to_bytes(weights), (*cell, value), carried.table)
        starts = (*self.starts, self.course.rows)
        return replace(self, course=course, parts=(*self.parts, part), starts=starts, opening=opening)


@dataclass(frozen=True)
class Reusable(Record):
    """Signed with its name in the cache, so that no file can stand in for another."""

    tag = "reusable"

    name: Name
    progress: Progress
