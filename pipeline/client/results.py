"""What the client hands back. Fields may be added; none is removed or changed."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

SHARED_HOME = "prover and evaluator share a home, so this receipt shows no independence"
AND = " and "  # between the parties of one block


@dataclass(frozen=True, kw_only=True)
class JobStatus:
    job: str
    model: str  # the name that the job was submitted under
    status: str  # queued, running, accepted, rejected, failed, expired or cancelled
    blocks: dict[str, str]  # in chain order: pending, checked, accepted, rejected or failed
    block: str | None = None  # these four say why a job was rejected or failed
    step: str | None = None
    reason: str | None = None
    detail: str | None = None
    sender: str | None = None  # who reported a failure, as `ROLE PARTY`; the detail is that party's word
    blamed: list[str] = field(
        default_factory=list
    )  # of a rejection: one of these is at fault, as `ROLE PARTY`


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
    stop: list[str] = field(default_factory=list)  # `text` ends before the one that matched
    finish_reason: str = ""  # stop or length, as in OpenAI's API
    ended_by: str = ""  # end token, stop string or length


@dataclass(frozen=True, kw_only=True)
class Result:
    """An accepted job, whose receipt has been checked."""

    job: str
    model_id: str
    output: NDArray[Any] = field(repr=False)
    receipt: bytes = field(repr=False)
    shared_home: bool  # a prover and its evaluator were one party, so the receipt shows no independence
    generated: Generated | None = None  # of a generation, whose `output` is the new tokens
    reused_tokens: int = 0  # of the prompt, that an earlier job had proved
    witness_bytes: int = 0  # all that the evaluators fetched, by their own count


@dataclass(frozen=True, kw_only=True)
class Attestation:
    """What an audited receipt attests, and on whose word.

    A party goes by this home's name for it if it is trusted in that role, and else by its key id. If several
    answered for one block, in different segments, they are joined by " and ".
    """

    job: str
    model: str  # this home's own name or a trusted signer's, or else the start of the id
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
    named_by: str | None = None  # the party whose name `model` is
    family: str = ""
    fraction_bits: int = 0
    rests_on: dict[str, str] = field(default_factory=dict)  # by block: `evaluator PARTY` or `client PARTY`
    untrusted: list[str] = field(default_factory=list)  # as `ROLE KEY_ID`
    compared: list[str] = field(default_factory=list)  # what the caller gave, and found equal
    prover_is_registrar: bool = False  # as far as this home knows
    notes: list[str] = field(default_factory=list)  # what the receipt does not show
    basis: str = ""  # what speaks for the model: registered, checked, pinned, signed or unchecked
    offered_as: str | None = None  # a provider's name for the model, which is only that provider's word
    offered_by: str | None = None
    known_as: str | None = None  # REPOSITORY@REVISION, if the shipped list of public models has the id
    segments: int = 1
    replayed: bool = False  # it was recomputed from a checkpoint, so `rests_on` is empty
    whole_text: str | None = None  # of all the new tokens: control tokens and a stop string too
    own_encoding: bool | None = None  # whether the prompt's ids are what the tokenizer makes of its text


@dataclass(frozen=True, kw_only=True)
class ModelSummary:
    name: str | None  # None if its name has passed to another model
    names: list[str]  # all of them
    model_id: str
    family: str | None
    size: int  # bytes on disk
    basis: str | None  # None if this home no longer trusts its registrar
    provers: list[str]  # those that a new job would use
    evaluators: list[str]
    removed: bool
    problem: str | None  # why it cannot be read


@dataclass(frozen=True, kw_only=True)
class JobSummary:
    job: str
    model: str
    model_id: str
    status: str
    submitted: float | None  # seconds since 1970; None if the first release stored the job
    ended: float | None
    expires: int
    waits_for: str | None  # in words, while it is open


@dataclass(frozen=True, kw_only=True)
class Freed:
    kind: str  # model, name, tables, cache, leftovers or jobs
    what: str  # in words
    size: int  # bytes
