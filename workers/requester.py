"""The client's side of the protocol: it fixes a request, and believes only a receipt that it has checked."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol import chain, corrections
from gkr_hnd.protocol.fixedpoint import quantise
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.limits import MAX_BLOB_BYTES, MAX_TOKENS, require
from gkr_hnd.protocol.messages import Assignment, Request
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.signed import Signed


class Order(NamedTuple):
    """A request and the blobs that it names: the input, then any corrections."""

    job: Job
    blobs: list[Blob]
    size: int  # at most so many bytes of witness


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
    values, d = _real(x, "the input"), model.architecture.width
    if values.ndim == 3 and len(values) == 1:
        values = values[0]
    if values.ndim != 2 or values.shape[1] != d or not len(values):
        raise BadInput(
            f"the input has shape {values.shape}; this model needs (T, {d}), one row for each token"
        )
    require("the number of tokens", len(values), model.architecture.context or MAX_TOKENS)
    relation, rows = relation_of(model), len(values)
    sizes = [relation.witness_size(model.stages[name], rows) for name in model.blocks]
    require(f"the size in bytes of a block's witness at {rows} tokens", max(sizes), MAX_BLOB_BYTES)
    boundary = relation.encode_input(
        quantise(values, model.registration.fraction_bits, "the input").astype(np.int64)
    )
    tables = []
    if supplied is not None:
        tables = corrections.encode(
            model, rows, {k: _real(v, f"correction `{k}`") for k, v in supplied.items()}
        )
    assignments = tuple(map(terms.assign, model.blocks))
    request = Request(
        model=model.id,
        client=key.public,
        verifier=terms.verifier,
        nonce=secrets.token_bytes(32),
        expires=terms.expires,
        rows=rows,
        input=boundary.digest,
        corrections=tuple(table.digest for table in tables),
        assignments=assignments,
        shared_home=any(terms.same_party(a.prover, other) for a in assignments for other in a.evaluators),
    )
    return Order(Job(Signed.by(key, request), model, [key.public]), [boundary, *tables], sum(sizes))


def accept(job: Job, receipt: Signed, output: Blob) -> NDArray[Any]:
    """The output, once the receipt is shown to answer this request with it."""
    if chain.open_receipt(job, receipt).output != output.digest:
        raise Rejected(Reason.OUTPUT, "the stored output is not the one that the receipt attests")
    return relation_of(job.model).decode_output(job.model, job.request.rows, output)


def _real(values: ArrayLike, what: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise BadInput(f"{what} has rows of different lengths") from None
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise BadInput(f"{what} has dtype {array.dtype}; it must hold real numbers")
    return array
