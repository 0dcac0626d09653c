"""Fetching models from a provider. They are its word, unless the demands say what they must be."""

import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.protocol.wire.limits import MAX_REGISTRATION_BYTES, MAX_TOKENIZER_BYTES
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.admission import Admitted, Demands, admit
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.basis import Basis
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

from ..formats.bundle import import_model, read_offer
from .calls import Caller, Refusal, Refused, Verb
from .invitation import Address, Catalogue

log = logging.getLogger("gkr_hnd")

_BUNDLE_BYTES = MAX_REGISTRATION_BYTES + MAX_TOKENIZER_BYTES + (1 << 20)
_WEIGHTS_BYTES = 1 << 40


def pull(home: Home, broker: Broker, names: Sequence[str], demands: Demands) -> list[Admitted]:
    if not (broker.provider and broker.pin):
        raise BadInput(f"{home.path} has no provider to pull from; `gkr-hnd join` makes a home that has one")
    host, port, user, password = (broker.options[name] for name in ("host", "port", "username", "password"))
    try:
        caller = Caller(Address(host, port), broker.pin, user or "", (password or "").encode())
        return take_models(home, caller, broker.provider, names, demands)
    except Refused as refused:
        raise Refused(Refusal.REMOVED) if refused.refusal == Refusal.UNKNOWN else refused from None


def take_models(
    home: Home, caller: Caller, provider: bytes, names: Sequence[str], demands: Demands
) -> list[Admitted]:
    """Each of the `names` must pass. With none named, those that pass are taken, and at least one must."""
    demanding, offered = bool(demands.check or demands.expect), _catalogue(caller)
    if names:
        wanted = dict(_choose(home, offered, name) for name in names)
    else:
        wanted = {
            known: name for known, name in offered.items() if demanding or known not in home.models.ids()
        }
    taken: list[Admitted] = []
    faults: dict[str, Rejected | BadInput] = {}
    for model_id, name in wanted.items():
        try:
            taken.append(
                _take(home, caller, provider, model_id, name, demands._replace(unchecked=not demanding))
            )
        except (Rejected, _Unusable) as fault:
            if names:
                raise
            faults[name] = fault
    if demanding and not taken:
        causes = [f"{name}: {getattr(fault, 'detail', fault)}" for name, fault in faults.items()]
        raise Rejected(
            Reason.REGISTRATION, ". ".join(["none of the provider's models passes the check", *causes])
        )
    for name, error in faults.items():
        log.warning("left out %s: %s", name, getattr(error, "detail", error))
    return taken


class _Unusable(BadInput):
    pass


def _catalogue(caller: Caller) -> dict[bytes, str]:
    try:
        catalogue = Catalogue.decode(caller.ask(Verb.MODELS))
    except Rejected as error:
        raise BadInput(f"the provider's list of models cannot be read: {error.detail}") from None
    names = (files.check_name("model", name) for name in catalogue.names)
    return dict(zip(catalogue.ids, names, strict=False))


def _choose(home: Home, offered: dict[bytes, str], word: str) -> tuple[bytes, str]:
    """By the provider's name, else by this home's, else by id."""
    own = home.models.names().get(word)
    found = [known for known, name in offered.items() if name == word] or [
        known
        for known in offered
        if known == own or (len(word) >= 8 and known.hex().startswith(word.lower()))
    ]
    if not found:
        raise BadInput(
            f"the provider offers no model {word!r:.80}; it has {', '.join(offered.values()) or 'none'}"
        )
    return found[0], offered[found[0]]


def _take(
    home: Home, caller: Caller, provider: bytes, model_id: bytes, name: str, demands: Demands
) -> Admitted:
    if demands.expect and model_id not in demands.expect:  # no need to fetch it
        raise Rejected(Reason.REGISTRATION, f"the model's id is {model_id.hex()}, which you did not expect")
    proves = Role.PROVER in home.keys
    with tempfile.NamedTemporaryFile(dir=home.run, prefix="bundle-") as file:
        caller.download(file, _WEIGHTS_BYTES if proves else _BUNDLE_BYTES, Verb.FETCH, model_id)
        file.flush()
        if (offer := read_offer(Path(file.name))).model.id != model_id:
            raise BadInput(f"the provider sent another model than the {name} that it lists")
        if not offer.model.deferred and offer.model.registrar not in home.trusted(Role.REGISTRAR):
            raise _Unusable(
                f"{name} has KZG commitments, so its registrar could forge proofs; the provider must "
                "register it again without them, or this home must trust that registrar"
            )
        if not proves:
            return admit(home, offer._replace(name=name, provider=provider), demands)
        name, model, _ = import_model(home, Path(file.name), None, demands)
    return Admitted(name, model, home.basis(model) or Basis.UNCHECKED)
