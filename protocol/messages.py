"""What the parties sign. `job` is always the request root, and `stage` a stage's name."""

from dataclasses import dataclass
from typing import Annotated, Self

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import Scalar

from .encoding import Between, Digest, Key, Name, Record, Time
from .limits import MAX_ARGUMENT_BYTES, MAX_BLOCKS, MAX_EVALUATORS, MAX_STAGES, MAX_TOKENS
from .signed import Signed

MAX_DETAIL = 400

Rows = Annotated[int, Between(1, MAX_TOKENS)]  # T
Scalars = Annotated[tuple[Scalar, ...], Between(0, MAX_ARGUMENT_BYTES // 32)]
Detail = Annotated[str, Between(0, MAX_DETAIL)]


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
