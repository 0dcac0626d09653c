"""What the client hands back. Fields may be added; none is removed or changed."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class JobStatus:
    job: str
    model: str  # the name that the job was submitted under
    status: str  # queued, running, accepted, rejected, failed, expired or cancelled
    blocks: dict[str, str]  # in chain order: pending, accepted, rejected or failed
    block: str | None = None  # these four say why a job was rejected or failed
    step: str | None = None
    reason: str | None = None
    detail: str | None = None


@dataclass(frozen=True, kw_only=True)
class Generated:
    """What a receipt binds of a generation. The texts are the registered tokenizer's reading of the ids."""

    tokens: list[int]  # the new ones, with end-of-text last if it was reached
    text: str
    prompt_tokens: list[int]
    prompt: str
    max_new_tokens: int
    temperature: float  # 0 is greedy
    top_k: int
    top_p: float
    seed: int
    min_p: float = 0.0
    repetition_penalty: float = 1.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Result:
    """An accepted job, whose receipt has been checked."""

    job: str
    model_id: str
    output: NDArray[Any] = field(repr=False)
    receipt: bytes = field(repr=False)
    shared_home: bool  # a prover and its evaluator were one party, so the receipt shows no independence
    generated: Generated | None = None  # of a generation, whose `output` is the new tokens


@dataclass(frozen=True, kw_only=True)
class Attestation:
    """What an audited receipt attests, and who vouched for it. Parties go by this home's names for them."""

    job: str
    model: str
    model_id: str
    relation: str
    rows: int
    input_digest: str
    output_digest: str
    corrections: str  # derived or supplied
    history: str
    registrar: str
    client: str
    verifier: str
    provers: dict[str, str]  # by block
    evaluators: dict[str, str]
    shared_home: bool
    generated: Generated | None = None
