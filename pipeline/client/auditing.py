"""An audit, in a home or with a bundle alone."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol import audit as protocol
from gkr_hnd.protocol.chain import Chain
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.replay import replay as recompute
from gkr_hnd.protocol.wire.messages import Request
from gkr_hnd.workers import requester
from gkr_hnd.workers.admission import Demands
from gkr_hnd.workers.checker import checkpoint_weights, require_no_setup
from gkr_hnd.workers.home.home import Home, PathLike
from gkr_hnd.workers.home.identity import Identity, Role, parse_identity

from . import arguments
from .attest import attest
from .auditor import Auditor
from .results import Attestation


class Options(NamedTuple):
    demands: Demands  # its one checkpoint, if it has any, is to be replayed
    believed: list[Identity]
    input: NDArray[Any] | None
    corrections: Mapping[str, NDArray[Any]] | None
    output: NDArray[Any] | None


def audit(
    receipt: bytes | PathLike,
    model: PathLike,
    *,
    expect: str | Iterable[str] = (),
    trust: str | Iterable[str] = (),
    replay: PathLike | None = None,
    fraction_bits: int = 20,
    input: ArrayLike | PathLike | None = None,
    corrections: Mapping[str, ArrayLike] | None = None,
    output: ArrayLike | PathLike | None = None,
) -> Attestation:
    """Check a receipt against the bundle `model`. It reads no home, and makes none.

    It believes the evaluators whose identities are in `trust`, or recomputes from the checkpoint `replay`.
    """
    data, path = arguments.receipt("receipt", receipt), Path(arguments.path("model", model)).expanduser()
    options = read_options(expect, trust, replay, fraction_bits, input, corrections, output)
    auditor = Auditor.of_bundle(path)
    if (named := protocol.claimed_request(protocol.read_receipt(data)).model) != auditor.model.id:
        raise Rejected(Reason.BINDING, f"the receipt is about another model than the bundle's: {named.hex()}")
    require_no_setup(auditor.model)
    return _audit(auditor, data, options)


def audit_at_home(home: Home, receipt: bytes, options: Options) -> Attestation:
    request = protocol.claimed_request(protocol.read_receipt(receipt))
    return _audit(Auditor.at_home(home, request.model, bool(request.generation)), receipt, options)


def read_options(
    expect: object, trust: object, replay: object, bits: object, x: object, supplied: object, y: object
) -> Options:
    believed = list(map(parse_identity, arguments.several(arguments.text, "trust", trust)))
    x = arguments.optional(arguments.input_values, "input", x)
    supplied = arguments.optional(arguments.arrays, "corrections", supplied)
    y = arguments.optional(arguments.output, "output", y)
    checkpoints = () if replay is None else [arguments.path("replay", replay)]
    return Options(arguments.demands(checkpoints, expect, bits), believed, x, supplied, y)


def _audit(auditor: Auditor, receipt: bytes, options: Options) -> Attestation:
    auditor = auditor.believing(options.believed).demanding(options.demands)
    model, signed = auditor.model, protocol.read_receipt(receipt)
    given, replay = _compare_inputs(model, request := protocol.claimed_request(signed), options), None
    if options.demands.check:
        _require_inputs(request, options)
        weights = checkpoint_weights(model, options.demands.check[0])
        replay = partial(recompute, weights=weights, given=given)
    registrars, clients, evaluators = map(auditor.trusted, (Role.REGISTRAR, Role.CLIENT, Role.EVALUATOR))
    trust = protocol.Trust(registrars, clients, evaluators, {model.id} if auditor.basis else set())
    audited = protocol.audit(signed, lambda _: model, trust, replay)
    if options.output is not None and not _is_output(model, audited.chain, options.output):
        raise Rejected(Reason.OUTPUT, "this is not the output that the receipt attests")
    compared = [name for name in ("input", "corrections", "output") if getattr(options, name) is not None]
    return attest(auditor, audited, compared, replayed=bool(replay))


def _compare_inputs(model: Model, request: Request, options: Options) -> dict[bytes, Blob]:
    """What the caller gave of what the request names, by digest."""
    blobs = []
    if options.input is not None and request.generation:
        if not _are_tokens(options.input, request.generation.prompt):
            raise Rejected(Reason.INPUT, "these are not the token ids of the receipt's prompt")
    elif options.input is not None:
        blobs.append(requester.encode_input(model, options.input)[1])
        if blobs[0].digest != request.input:
            raise Rejected(Reason.INPUT, "this is not the input that the receipt attests")
    if options.corrections is not None:
        tables = requester.encode_corrections(model, request.rows, options.corrections)
        if tuple(table.digest for table in tables) != request.corrections:
            raise Rejected(Reason.CORRECTIONS, "these are not the corrections that the receipt attests")
        blobs += tables
    return {blob.digest: blob for blob in blobs}


def _require_inputs(request: Request, options: Options) -> None:
    if options.input is None and not request.generation:
        raise BadInput("the receipt holds only the digest of its input; to replay it, give --input")
    if options.corrections is None and request.corrections:
        raise BadInput("the client supplied corrections; to replay the job, give them with --corrections")


def _is_output(model: Model, chain: Chain, output: NDArray[Any]) -> bool:
    if chain.tokens:
        return _are_tokens(output, chain.tokens)
    return (
        output.ndim == 2
        and output.size > 0
        and relation_of(model).encode_output(model, output).digest == chain.output
    )


def _are_tokens(values: NDArray[Any], tokens: tuple[int, ...]) -> bool:
    return np.array_equal(np.atleast_2d(values), [tokens])  # CSV has them as one row
