"""How a model that another party offers comes into a home."""

import re
from collections.abc import Callable, Container, Iterable, Sequence, Set
from contextlib import suppress
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.protocol.registration import Model

from .checker import check_registration, require_no_setup
from .home import files
from .home.basis import Basis, best_basis
from .home.home import Home
from .home.identity import Role
from .home.models import Staging, check_tokenizer
from .home.naming import adopt_name, adopt_providers_name, claim_name
from .registrar import Source


class Offer(NamedTuple):
    """All of it is the other party's word."""

    model: Model
    tokenizer: bytes  # empty if the model has none
    name: str
    signatures: bytes = b""  # of the name
    provider: bytes | None = None  # its prover's key, if the name is a provider's


class Demands(NamedTuple):
    """A model must be that of one checkpoint, if any is given, and have one of the ids, if any is."""

    check: Sequence[Source] = ()
    expect: Set[bytes] = frozenset()
    unchecked: bool = False  # leave to keep a model for which nothing speaks
    fraction_bits: int = 20  # at which checkpoints are read


class Admitted(NamedTuple):
    name: str
    model: Model
    basis: Basis


def parse_ids(texts: Iterable[str]) -> frozenset[bytes]:
    """Whole ids only: a forger can search for a model whose id starts like another's."""
    ids = [text.strip() for text in texts]
    for text in ids:
        if not re.fullmatch("[0-9a-fA-F]{64}", text):
            raise BadInput(f"{text!r:.80} is not a whole model id; give all 64 hexadecimal digits")
    return frozenset(map(bytes.fromhex, ids))


def judge(model: Model, demands: Demands, registrars: Container[bytes] = ()) -> Basis | None:
    """None if nothing speaks for the model. Raises `Rejected` if it fails a demand."""
    if demands.check or demands.expect:
        require_no_setup(model)
    if demands.expect and model.id not in demands.expect:
        raise Rejected(Reason.REGISTRATION, f"the model's id is {model.id.hex()}, which you did not expect")
    faults = []
    for source in demands.check:
        try:
            check_registration(model, source, demands.fraction_bits)
            return Basis.CHECKED
        except Rejected as error:
            faults.append(error.detail)
    if faults:
        raise Rejected(Reason.REGISTRATION, "; ".join(dict.fromkeys(faults)))
    found = Basis.PINNED if demands.expect else Basis.UNCHECKED if demands.unchecked else None
    return best_basis(model, registrars, found)


def admit(
    home: Home,
    offer: Offer,
    demands: Demands,
    name: str | None = None,
    add_weights: Callable[[Staging], Sequence[str]] = lambda staging: (),
) -> Admitted:
    """`name` is this home's own choice. `add_weights` checks and keeps some stages' weights, and names them.

    Raises `Rejected` if the model fails a demand, and `BadInput` if nothing speaks for it.
    """
    model, registrars, origin = offer.model, home.trusted(Role.REGISTRAR), None
    if name is not None:
        files.check_name("model", name)
    found = judge(model, demands, registrars)
    with home.models.staging() as staging:
        before = None
        with suppress(BadInput):  # it is new here, or its files are damaged and will be replaced
            # One id may come under many signatures, and a stranger's never displaces a trusted one.
            if (held := home.models.get(model.id)).registrar in registrars:
                model = held
            before = home.basis(held)
        if not (basis := best_basis(model, registrars, found, before)):
            otherwise = ", or import with --check CHECKPOINT or --expect ID" if model.deferred else ""
            raise BadInput(
                "this home does not trust the model's registrar; "
                f"add it with `gkr-hnd trust add NAME IDENTITY`{otherwise}"
            )
        if name is None and offer.provider:
            name, origin = adopt_providers_name(home, model.id, offer.name, offer.provider)
        elif name is None:
            name, origin = adopt_name(home, model.id, offer.name, offer.signatures)
        if model.registration.tokenizer:
            staging.keep_tokenizer(check_tokenizer(model, offer.tokenizer))
        home.models.tabulate(offer.model, add_weights(staging), Role.VERIFIER in home.keys)
        if origin is None:
            claim_name(home, model, name)
        staging.keep_basis(basis)
        home.models.install(staging, model, name, origin)
    return Admitted(name, model, home.basis(model) or basis)
