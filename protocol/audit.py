"""The verifier's whole work again, from a receipt and the public registration alone.

An auditor has no witness, so it rests on the evaluators' word, unless it replays the job. Keys inside a
receipt prove nothing: whom to believe is an argument.
"""

from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from typing import NamedTuple

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.header import with_header, without_header
from gkr_hnd.crypto.keys import key_id

from .chain import Chain, Step
from .job import Job
from .receipt import Passage, open_receipt
from .registration import Model
from .verdict import Checked, check_proof, check_response
from .wire.limits import MAX_RECEIPT_BYTES, require
from .wire.messages import Receipt, Request
from .wire.signed import Signed


class Trust(NamedTuple):
    registrars: Set[bytes]
    clients: Set[bytes]
    evaluators: Set[bytes]
    models: Set[bytes] = frozenset()  # ids that need no registrar's word, if their commitments have no setup


class Audited(NamedTuple):
    job: Job
    chain: Chain
    passages: list[Passage]


def write_receipt(signed: Signed) -> bytes:
    return with_header("receipt", signed.encode())


def read_receipt(data: bytes) -> Signed:
    require("the size in bytes of the receipt", len(data), MAX_RECEIPT_BYTES)
    return Signed.decode(without_header("receipt", data))


def claimed_request(receipt: Signed) -> Request:
    """Until `audit` accepts the receipt, anyone may have made this up."""
    request = receipt.open(Receipt, [receipt.key]).request
    return request.open(Request, [request.key])


def audit(
    signed: Signed,
    find_model: Callable[[bytes], Model],
    trust: Trust,
    replay: Callable[[list[Passage]], None] | None = None,
) -> Audited:
    """`replay` recomputes the passages, or raises. It takes the place of every evaluator's word."""
    # The keys that these two name for themselves are tested against `trust` below.
    request = signed.open(Receipt, [signed.key]).request
    model = find_model(request.open(Request, [request.key]).model)
    job = Job(request, model, [request.key])
    if model.registrar not in trust.registrars and not (model.deferred and model.id in trust.models):
        raise Rejected(Reason.UNTRUSTED, "you do not trust the registrar who signed the model")
    with _blaming(signed):
        opened = open_receipt(job, signed)
    for step in () if replay else opened.chain.steps:
        stage = step.statement.stage
        if step.response.key not in trust.evaluators and job.request.client not in trust.clients:
            raise Rejected(
                Reason.UNTRUSTED, "you trust neither its evaluator nor the client who chose it", stage
            )
    with _blaming(signed):
        opened.settle(_examine)
    if replay:
        replay(opened.passages)
    return Audited(job, opened.chain, opened.passages)


def _examine(job: Job, step: Step) -> Checked:
    try:
        checked = check_proof(job, step.statement.stage, step.proof)
        check_response(job, checked.pending, step.response)
    except Rejected as error:
        raise Rejected(error.reason, error.detail, step.statement.stage, "audit") from None
    return checked


@contextmanager
def _blaming(receipt: Signed) -> Iterator[None]:
    """No honest verifier signs a false receipt. Any other party in it may be the signer's invention."""
    try:
        yield
    except Rejected as error:
        detail = f"{error.detail}. The receipt's signer, key {key_id(receipt.key)}, answers for that"
        raise type(error)(error.reason, detail, error.block, error.step) from None
