"""The client's side of the protocol: it fixes a request, and believes only a receipt that it has checked."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gkr_hnd.crypto.errors import BadInput, NoRoom, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model import corrections
from gkr_hnd.protocol.model.fixedpoint import quantise
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.receipt import open_receipt
from gkr_hnd.protocol.registration import HEAD, Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire.encoding import Between
from gkr_hnd.protocol.wire.limits import (
    MAX_BLOB_BYTES,
    MAX_STOP_LENGTH,
    MAX_STOPS,
    MAX_TOKENS,
    MAX_VOCABULARY,
    require,
)
from gkr_hnd.protocol.wire.messages import (
    MAX_TEMPERATURE,
    PENALTY,
    REPETITION,
    Assignment,
    Choice,
    Decoding,
    Generation,
    Request,
)
from gkr_hnd.protocol.wire.signed import Signed

from .home.ledger import Order
from .home.pace import MOST_ROWS, witness_size

NEW_TOKENS = 32  # by default


@dataclass(frozen=True)
class Terms:
    """Who is to serve a request, and until when."""

    verifier: bytes
    expires: int
    assign: Callable[[str], Assignment]
    same_party: Callable[[bytes, bytes], bool]


def order_inference(
    key: SecretKey, model: Model, terms: Terms, x: ArrayLike, supplied: Mapping[str, ArrayLike] | None = None
) -> Order:
    rows, boundary = encode_input(model, x)
    size = _witness_size(model, model.blocks, rows)
    tables = [] if supplied is None else encode_corrections(model, rows, supplied)
    return _order(key, model, terms, rows, [boundary, *tables], size, None)


def encode_input(model: Model, x: ArrayLike) -> tuple[int, Blob]:
    """Its rows, and the boundary whose digest a request names."""
    values, d = _real(x, "the input"), model.family.width
    if values.ndim == 3 and len(values) == 1:
        values = values[0]
    if values.ndim != 2 or values.shape[1] != d or not len(values):
        raise BadInput(
            f"the input has shape {values.shape}; this model needs (T, {d}), one row for each token"
        )
    require("the number of tokens", len(values), model.family.context or MAX_TOKENS)
    _witness_size(model, model.blocks, len(values))  # refuses too long an input, before it is quantised
    integers = quantise(values, model.registration.fraction_bits, "the input").astype(np.int64)
    return len(values), relation_of(model).encode_input(integers)


def encode_corrections(model: Model, rows: int, supplied: Mapping[str, ArrayLike]) -> list[Blob]:
    return corrections.encode(model, rows, {k: _real(v, f"correction `{k}`") for k, v in supplied.items()})


def order_generation(
    key: SecretKey,
    model: Model,
    terms: Terms,
    prompt: Sequence[int],
    max_new_tokens: int | None,
    decoding: Decoding,
    stop: Sequence[str] = (),
    usual: int = NEW_TOKENS,
) -> Order:
    context, vocabulary = model.family.context, model.family.vocabulary
    if len(prompt) > context:
        raise NoRoom(f"the prompt has {len(prompt)} tokens, and the model's context is {context}; shorten it")
    if not all(0 <= token < vocabulary for token in prompt):
        raise BadInput(f"the tokenizer gives a token outside the model's vocabulary of {vocabulary}")
    room = context - len(prompt) + 1  # the last new token is never an input
    count = min(room, usual) if max_new_tokens is None else max_new_tokens
    if count < 1:
        raise BadInput(f"the number of new tokens must be at least 1, not {count}")
    if count > room:
        raise NoRoom(
            f"the prompt has {len(prompt)} tokens, and the model's context is {context}: that leaves room "
            f"for {room} new tokens, not {count}. Shorten the prompt, or ask for fewer"
        )
    rows, known = len(prompt) + count - 1, len(prompt)
    if model.format > 1:  # one segment is in Redis at a time, and `Pace` keeps it within the limits
        rows = min(rows, MOST_ROWS)
        size = witness_size(model, 0, rows, min(count, rows))
    else:
        size = _witness_size(model, model.stages, rows, Choice(known, decoding))
    generation = Generation(tuple(prompt), count, decoding, _stop_strings(stop))
    return _order(key, model, terms, len(prompt), [token_boundary(prompt)], size, generation)


def decoding_options(
    temperature: float | None = None,
    top_k: int | None = None,
    top_p: float | None = None,
    seed: int | None = None,
    min_p: float | None = None,
    repetition_penalty: float | None = None,
    presence_penalty: float | None = None,
    frequency_penalty: float | None = None,
) -> Decoding:
    """Greedy, unless there is a temperature above 0; a cut such as `top_k` alone samples at temperature 1."""
    if temperature is None:
        temperature = 0 if top_k is None and top_p is None and min_p is None else 1
    penalties = {
        "repetition_penalty": _within("the repetition penalty", repetition_penalty, 1, REPETITION),
        "presence_penalty": _within("the presence penalty", presence_penalty, 0, PENALTY),
        "frequency_penalty": _within("the frequency penalty", frequency_penalty, 0, PENALTY),
    }
    least = _within("min-p", min_p, 0, Between(0, 1))
    if not 0 <= temperature <= MAX_TEMPERATURE:
        raise BadInput(f"the temperature must be from 0 to {MAX_TEMPERATURE:,.0f}, not {temperature}")
    if top_k is not None and top_k < 0:
        raise BadInput(f"top-k must be 0, to keep every token, or more, not {top_k}")
    if top_p is not None and not 0 < top_p <= 1:
        raise BadInput(f"top-p must be above 0 and at most 1, not {top_p}")
    if seed is not None and not 0 <= seed < 2**64:
        raise BadInput(f"the seed must be from 0 to 2^64 − 1, not {seed}")
    if not temperature:
        return replace(Decoding(), **penalties)  # type: ignore[arg-type]
    seed = secrets.randbits(53) if seed is None else seed  # 53 bits survive any JSON reader
    return Decoding(
        float(temperature),
        min(int(top_k or 0), MAX_VOCABULARY),
        float(top_p or 1),
        int(seed),
        least,
        **penalties,
    )


def accept(job: Job, receipt: Signed, output: Blob, settled: bool = False) -> NDArray[Any]:
    """The output, or the new tokens, once the receipt is shown to answer this request with it.

    `settled` says that this home has checked the opening of these very bytes.
    """
    checked = (opened := open_receipt(job, receipt)).chain
    if not settled:
        opened.settle()
    if checked.output != output.digest:
        raise Rejected(Reason.OUTPUT, "the stored output is not the one that the receipt attests")
    if job.request.generation:
        return np.array(checked.tokens)
    return relation_of(job.model).decode_output(job.model, job.request.rows, output)


def _within(what: str, value: float | None, default: float, bounds: Between) -> float:
    if value is not None and not bounds.low <= value <= bounds.high:
        raise BadInput(f"{what} must be from {bounds.low:g} to {bounds.high:g}, not {value}")
    return float(default if value is None else value) + 0.0  # which turns −0 into 0


def _stop_strings(stop: Sequence[str]) -> tuple[str, ...]:
    require("the number of stop strings", len(stop), MAX_STOPS)
    for text in stop:
        if not isinstance(text, str) or not text or text.encode(errors="replace").decode() != text:
            raise BadInput(f"a stop string must be valid text, and not empty; {text!r:.60} is not")
        require("the number of characters in a stop string", len(text), MAX_STOP_LENGTH)
    return tuple(stop)


def _witness_size(model: Model, stages: Iterable[str], rows: int, choice: Choice | None = None) -> int:
    size = relation_of(model).witness_size
    sizes = [size(model.stages[name], rows, choice if name == HEAD else None) for name in stages]
    require(f"the size in bytes of a block's witness at {rows} tokens", max(sizes), MAX_BLOB_BYTES)
    return sum(sizes)


def _order(
    key: SecretKey,
    model: Model,
    terms: Terms,
    rows: int,
    blobs: list[Blob],
    size: int,
    generation: Generation | None,
) -> Order:
    assignments = tuple(map(terms.assign, model.stages if generation else model.blocks))
    request = Request(
        model=model.id,
        client=key.public,
        verifier=terms.verifier,
        nonce=secrets.token_bytes(32),
        expires=terms.expires,
        rows=rows,
        input=blobs[0].digest,
        corrections=tuple(table.digest for table in blobs[1:]),
        assignments=assignments,
        shared_home=any(terms.same_party(a.prover, other) for a in assignments for other in a.evaluators),
        generation=generation,
    )
    try:
        return Order(Job(Signed.by(key, request), model, [key.public]), blobs, size)
    except Rejected as error:
        raise BadInput(error.detail) from None


def _real(values: ArrayLike, what: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise BadInput(f"{what} has rows of different lengths") from None
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise BadInput(f"{what} has dtype {array.dtype}; it must hold real numbers")
    return array
