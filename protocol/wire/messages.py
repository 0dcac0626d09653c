"""What the parties sign. `job` is the root of a request or of a segment, and `stage` a stage's name."""

from dataclasses import dataclass
from typing import Annotated, Self

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import Scalar

from .encoding import Between, Digest, Key, Name, Record, Time, only_in
from .limits import (
    MAX_ARGUMENT_BYTES,
    MAX_BLOCKS,
    MAX_EVALUATORS,
    MAX_STAGES,
    MAX_STOP_LENGTH,
    MAX_STOPS,
    MAX_TOKENS,
    MAX_VOCABULARY,
)
from .signed import Signed

MAX_DETAIL = 400
MAX_TEMPERATURE = 1e6
REPETITION, PENALTY = Between(0.02, 50), Between(-2, 2)

Rows = Annotated[int, Between(1, MAX_TOKENS)]  # T
Token = Annotated[int, Between(0, MAX_VOCABULARY - 1)]
Tokens = Annotated[tuple[Token, ...], Between(0, MAX_TOKENS)]
Stop = Annotated[str, Between(1, MAX_STOP_LENGTH)]
Scalars = Annotated[tuple[Scalar, ...], Between(0, MAX_ARGUMENT_BYTES // 32)]
Detail = Annotated[str, Between(0, MAX_DETAIL)]


@dataclass(frozen=True)
class Decoding:
    temperature: Annotated[float, Between(0, MAX_TEMPERATURE)] = 0.0  # 0 is greedy
    top_k: Annotated[int, Between(0, MAX_VOCABULARY)] = 0  # 0 keeps every token
    top_p: Annotated[float, Between(0, 1)] = 1.0
    seed: Annotated[int, Between(0, 2**64 - 1)] = 0
    min_p: Annotated[float, Between(0, 1)] = only_in(2, 0.0)
    repetition_penalty: Annotated[float, REPETITION] = only_in(2, 1.0)
    presence_penalty: Annotated[float, PENALTY] = only_in(2, 0.0)
    frequency_penalty: Annotated[float, PENALTY] = only_in(2, 0.0)

    @property
    def penalises(self) -> bool:
        return (self.repetition_penalty, self.presence_penalty, self.frequency_penalty) != (1, 0, 0)


@dataclass(frozen=True)
class Generation:
    prompt: Annotated[tuple[Token, ...], Between(1, MAX_TOKENS)]
    max_new_tokens: Rows
    decoding: Decoding
    stop: Annotated[tuple[Stop, ...], Between(0, MAX_STOPS)] = only_in(2, ())


@dataclass(frozen=True)
class Choice:
    """What the head needs of a generation."""

    prompt: Rows  # how many tokens precede the first that it chooses
    decoding: Decoding
    earlier: Tokens = only_in(2, ())  # those tokens, if there is a penalty
    answered: Annotated[int, Between(0, MAX_TOKENS)] = only_in(2, 0)  # how many of them are new ones


@dataclass(frozen=True)
class Assignment:
    stage: Name
    prover: Key
    evaluators: Annotated[tuple[Key, ...], Between(1, MAX_EVALUATORS)]  # in the order they are asked


@dataclass(frozen=True)
class Request(Record):
    """The paper's descriptor. The model id carries its numeric policy and its parameter digest."""

    tag = "request"

    model: Digest
    client: Key
    verifier: Key
    nonce: Digest
    expires: Time
    rows: Rows
    input: Digest  # B_0
    corrections: Annotated[tuple[Digest, ...], Between(0, MAX_BLOCKS)]  # one a block; none if derived
    assignments: Annotated[tuple[Assignment, ...], Between(1, MAX_STAGES)]
    shared_home: bool  # the client knows that a prover and one of its evaluators are the same party
    generation: Generation | None = None  # with one, `rows` and `input` are those of the prompt


@dataclass(frozen=True)
class Head:
    """What a segment's head is to choose."""

    limit: Rows  # so many tokens, unless the stopping rule holds sooner
    answered: Annotated[int, Between(0, MAX_TOKENS)]  # how many new tokens the job has before them
    decoding: Decoding


@dataclass(frozen=True)
class Segment(Record):
    """Consecutive rows of a generation. Later jobs' receipts may hold it, so it shows no other text."""

    tag = "segment"
    version = 2

    job: Digest  # the request root
    start: Annotated[int, Between(0, MAX_TOKENS - 1)]  # the position of its first row
    tokens: Annotated[tuple[Token, ...], Between(1, MAX_TOKENS)]  # those of its rows that are known already
    pasts: Annotated[tuple[Digest, ...], Between(0, MAX_BLOCKS)]  # each block's last memory; none at row 0
    head: Head | None  # none if it only reads the prompt


@dataclass(frozen=True)
class Place:
    """Where a stage's rows lie in their sequence."""

    start: Annotated[int, Between(0, MAX_TOKENS - 1)]
    past: Digest | None  # for a block, after row 0


@dataclass(frozen=True)
class Statement(Record):
    tag = "statement"

    job: Digest
    stage: Name
    registration: Digest  # the stage's id, which binds the model and the SRS
    rows: Rows
    input: Digest  # B_l
    output: Digest  # B_{l+1}
    witness: Digest
    memory: Digest | None = only_in(2, None)  # of a block in a segment: its past, then its keys and values


@dataclass(frozen=True)
class Proof(Record):
    """Its digest is A_l."""

    tag = "proof"

    statement: Statement
    argument: Annotated[bytes, Between(0, MAX_ARGUMENT_BYTES)]  # the relation's own record


@dataclass(frozen=True)
class Query(Record):
    """All that the evaluator is told. It holds no expected value."""

    tag = "query"

    job: Digest
    stage: Name
    registration: Digest
    rows: Rows
    supplied: bool  # the corrections policy
    proof: Digest  # A_l
    witness: Digest
    point: Scalars
    choice: Choice | None = None  # for the head
    place: Place | None = only_in(2, None)  # for a segment


@dataclass(frozen=True)
class Evaluation:
    """What the evaluator itself computed from the witness."""

    input: Digest
    output: Digest
    corrections: Digest | None
    values: Scalars
    memory: Digest | None = only_in(2, None)


@dataclass(frozen=True)
class Fault:
    reason: Reason
    detail: Detail

    @classmethod
    def of(cls, error: Rejected) -> Self:
        return cls(error.reason, error.detail[:MAX_DETAIL])


@dataclass(frozen=True)
class Response(Record):
    tag = "response"

    query: Digest
    evaluation: Evaluation | None
    fault: Fault | None


@dataclass(frozen=True)
class Decision(Record):
    """The verifier's verdict on one stage, with its evidence. Only an acceptance has a link."""

    tag = "decision"

    job: Digest
    stage: Name
    proof: Signed
    response: Signed | None  # none if the proof failed before any query
    link: Digest | None
    fault: Fault | None


Decisions = Annotated[tuple[Signed, ...], Between(1, MAX_STAGES)]


@dataclass(frozen=True)
class Aggregation:
    """Moves the stages' claims on the weights, and the claim that is carried so far, to one."""

    sumcheck: Scalars
    evaluations: Scalars  # e_s


@dataclass(frozen=True)
class Part:
    """The evidence of one chain of stages: of a segment, or of a whole job that has none."""

    segment: Signed | None
    decisions: Decisions
    tokens: Tokens  # that its head chose
    aggregation: Aggregation | None  # under Pedersen commitments


@dataclass(frozen=True)
class Receipt(Record):
    tag = "receipt"

    request: Signed
    decisions: Decisions = only_in(1, ())
    history: Digest = b""  # h_L
    tokens: Tokens = only_in(1, ())  # the new ones of a generation
    parts: Annotated[tuple[Part, ...], Between(1, MAX_TOKENS)] = only_in(2, ())
    table: Annotated[bytes, Between(0, MAX_ARGUMENT_BYTES)] = only_in(2, b"")  # G
