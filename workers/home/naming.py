"""Whose word a model's name is, and what happens when a name comes to a home or passes to another model."""

import logging
from contextlib import suppress
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput, Foreign
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import KEY_BYTES, SIGNATURE_BYTES, verify_signature
from gkr_hnd.protocol.registration import Model

from . import files
from .assignments import Assignments
from .home import SELF, Home
from .identity import Role
from .names import NOBODY, looks_like_id, short_id
from .ranges import ranges

log = logging.getLogger("gkr_hnd")

_NAMERS = (Role.REGISTRAR, Role.CLIENT)  # never a prover, whom a home does not believe
_ENTRY = KEY_BYTES + SIGNATURE_BYTES


class Named(NamedTuple):
    name: str
    by: str | None  # a party that this home trusts; None if the name is only the start of the id


def attested_name(home: Home, model_id: bytes) -> Named:
    """This home's own name for a model, or else one whose signer it still trusts."""
    namers = _namers(home)
    for name, origin in home.models.naming.of(model_id):
        if origin is None or origin in namers:
            return Named(name, SELF if origin is None else namers[origin])
    return Named(short_id(model_id), None)


def offer_name(home: Home, model_id: bytes) -> tuple[str, bytes]:
    """A name for another home, and our signatures. We pass on a name that nobody stands for unsigned."""
    name, by = attested_name(home, model_id)
    if by is None:
        return home.models.name_of(model_id), b""
    keys = [home.keys[role] for role in _NAMERS if role in home.keys]
    return name, b"".join(key.public + key.sign(_claim(model_id, name)) for key in keys)


def adopt_name(home: Home, model_id: bytes, name: str, signatures: bytes) -> tuple[str, bytes]:
    """The name that an offered one becomes here, and its origin. It never displaces a name or an id."""
    files.check_name("model", name)
    if looks_like_id(name) and not model_id.hex().startswith(name):
        log.warning("`%s` looks like another model's id, so this model goes by its own", name)
        return short_id(model_id), NOBODY
    for taken, known in home.models.names().items():
        # Some file systems do not tell the cases apart, and neither do readers.
        if taken.lower() == name.lower() and known != model_id:
            raise BadInput(f"`{taken}` names another model here; say which name this one gets with --name")
    namers = _namers(home)
    for at in range(0, len(signatures) - _ENTRY + 1, _ENTRY):
        key, signature = signatures[at : at + KEY_BYTES], signatures[at + KEY_BYTES : at + _ENTRY]
        if key in namers:
            with suppress(Foreign):
                verify_signature(key, _claim(model_id, name), signature)
                return name, key
    log.warning(
        "no registrar or client that you trust signed the name `%s`, so `audit` will not show it; "
        "to make it your own, import with --name",
        name,
    )
    return name, NOBODY


def adopt_providers_name(home: Home, model_id: bytes, name: str, provider: bytes) -> tuple[str, bytes]:
    """A name to ask by, if it is free, and its origin. `provider` is the key of the provider's prover."""
    files.check_name("model", name)
    if (origin := dict(home.models.naming.of(model_id)).get(name, NOBODY)) != NOBODY:
        return name, origin or NOBODY  # it keeps the authority that it has
    taken = {other.lower() for other, known in home.models.names().items() if known != model_id}
    if looks_like_id(name) or name.lower() in taken:
        return short_id(model_id), NOBODY
    return name, provider


def providers_name(home: Home, model_id: bytes) -> Named | None:
    """What a provider calls the model. That is no evidence of which model it is."""
    provers = home.trusted(Role.PROVER)
    for name, origin in home.models.naming.of(model_id):
        if origin and origin in provers:
            return Named(name, home.name_of(origin, Role.PROVER))
    return None


def claim_name(home: Home, model: Model, name: str) -> None:
    """Before this home gives a name of its own choice. Jobs under that name keep their parties."""
    if others := [known for known in home.models.with_id(name) if known != model.id]:
        raise BadInput(f"`{name}` is the id of another model ({others[0].hex()}); choose another name")
    if (old := home.models.names().get(name, model.id)) == model.id:
        return
    log.warning("`%s` now names the new model; the old one stays, as %s", name, short_id(old))
    kept, lost = Assignments(home, model).inherit(old)
    if kept:
        log.warning("`%s` keeps what you assigned (%s); export the new model to them", name, ", ".join(kept))
    for role, stages in lost.items():
        log.warning(
            "no %s is assigned to blocks %s of `%s`; see `gkr-hnd assign`", role, ranges(stages), name
        )


def _namers(home: Home) -> dict[bytes, str]:
    return {key: home.name_of(key, role) for role in _NAMERS for key in home.trusted(role)}


def _claim(model_id: bytes, name: str) -> bytes:
    return digest("model-name", model_id, name.encode())
