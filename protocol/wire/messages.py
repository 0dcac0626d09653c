"""What the parties sign. `job` is always the request root, and `stage` a stage's name."""

from dataclasses import dataclass
from typing import Annotated, Self

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import Scalar

from .encoding import Between, Digest, Key, Name, Record, Time
from .limits import MAX_ARGUMENT_BYTES, MAX_BLOCKS, MAX_EVALUATORS, MAX_STAGES, MAX_TOKENS, MAX_VOCABULARY
from .signed import Signed

MAX_DETAIL = 400
MAX_TEMPERATURE = 1e6

Rows = Annotated[int, Between(1, MAX_TOKENS)]  # T
Token = Annotated[int, Between(0, MAX_VOCABULARY - 1)]
Scalars = Annotated[tuple[Scalar, ...], Between(0, MAX_ARGUMENT_BYTES // 32)]
Detail = Annotated[str, Between(0, MAX_DETAIL)]


@dataclass(frozen=True)
class Decoding:
    temperature: Annotated[float, Between(0, MAX_TEMPERATURE)] = 0.0  # 0 is greedy
    top_k: Annotated[int, Between(0, MAX_VOCABULARY)] = 0  # 0 keeps every token
    top_p: Annotated[float, Between(0, 1)] = 1.0
    seed: Annotated[int, Between(0, 2**64 - 1)] = 0


@dataclass(frozen=True)
class Generation:
    prompt: Annotated[tuple[Token, ...], Between(1, MAX_TOKENS)]
    max_new_tokens: Rows
    decoding: Decoding


@dataclass(frozen=True)
class Choice:
    """What the head needs of a generation."""

    prompt: Rows  # its length
    decoding: Decoding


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
class Statement(Record):
    tag = "statement"

    job: Digest
    stage: Name
    registration: Digest  # the stage's id, which binds the model and the SRS
    rows: Rows
    input: Digest  # B_l
    output: Digest  # B_{l+1}
    witness: Digest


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


@dataclass(frozen=True)
class Evaluation:
    """What the evaluator itself computed from the witness."""

    input: Digest
    output: Digest
    corrections: Digest | None
    values: Scalars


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


@dataclass(frozen=True)
class Receipt(Record):
    tag = "receipt"

    request: Signed
    decisions: Annotated[tuple[Signed, ...], Between(1, MAX_STAGES)]
    history: Digest  # h_L
    tokens: Annotated[tuple[Token, ...], Between(0, MAX_TOKENS)] = ()  # the new ones of a generation
