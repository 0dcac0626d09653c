"""From an invitation to a home. It is built aside, and appears whole or not at all."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import with_header
from gkr_hnd.crypto.keys import KEY_BYTES, SecretKey
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.admission import Admitted, Demands
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.members import fingerprint, user_name

from .calls import Caller, Refused, Verb
from .invitation import Address, Application, Enrolment, Invitation, parse_invitation
from .pulling import pull, take_models

PROVIDER = "provider"  # what a joined home calls it

_CONFIG = "config.toml"
_MODELS = ("models", "names", "cache", "parameters")


def join(path: Path, line: str, demands: Demands, url: str | None = None) -> list[Admitted]:
    """Enrolling comes last, so that any earlier failure leaves the invitation unused."""
    address, invitation = parse_invitation(line)
    if url or os.environ.get("GKR_HND_BROKER"):
        raise BadInput("a home that joins uses the provider's broker; leave out --broker and GKR_HND_BROKER")
    if any((path / name).exists() for name in (_CONFIG, "keys", "trust", *_MODELS)):
        raise BadInput(f"{path} is a home already, and `join` makes a new one; choose a folder with --home")
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    # Inside the folder, which may be a mounted volume.
    aside = path / f".joining-{fingerprint(invitation.secret)[:12]}"
    sent = aside / "run" / "sent"
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        home = _begin(aside, address, invitation)
        with home.lock("join"):
            taken = _fill(home, address, invitation, demands, sent)
            for entry in sorted(aside.iterdir(), key=lambda entry: entry.name == _CONFIG):
                if entry.name != "run":
                    entry.replace(path / entry.name)
            sent.unlink()
        return taken
    finally:
        # If the provider may have enrolled these keys, only they can use the invitation again.
        for folder in [aside / name for name in _MODELS] if sent.exists() else [aside]:
            shutil.rmtree(folder, ignore_errors=True)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()  # only if it is empty


def _begin(aside: Path, address: Address, invitation: Invitation) -> Home:
    keys = {role: SecretKey.generate() for role in invitation.roles}
    login = f"{user_name({role: key.public for role, key in keys.items()})}:{secrets.token_hex(24)}"
    pins = f"pin={invitation.pin.hex()}&provider={invitation.provider[Role.PROVER].hex()}"
    home = Home.create(aside, keys, f"rediss://{login}@{address}/0?{pins}", keys, exist_ok=True)
    if Role.CLIENT in keys:
        home.trust(PROVIDER, invitation.provider, {Role.PROVER})
    elif Role.PROVER in keys and Role.REGISTRAR in invitation.provider:  # the provider's own host
        home.trust(PROVIDER, invitation.provider, {Role.REGISTRAR})
    return home


def _fill(
    home: Home, address: Address, invitation: Invitation, demands: Demands, sent: Path
) -> list[Admitted]:
    guest = Caller(address, invitation.pin, invitation.name, invitation.secret)
    broker, provider = Broker.parse(home.settings.broker), invitation.provider[Role.PROVER]
    if sent.exists():
        answer = _enrol(home, broker, guest, invitation, sent)
        taken = pull(home, broker, (), demands)
    else:
        taken = take_models(home, guest, provider, (), demands)
        answer = _enrol(home, broker, guest, invitation, sent)
    if Role.PROVER in home.keys:
        if len(answer) != KEY_BYTES or SecretKey(answer).public != provider:
            raise BadInput("the provider sent another key than its prover's")
        files.write(home.path / "keys" / f"{Role.PROVER}.key", with_header("key", answer), private=True)
    return taken


def _enrol(home: Home, broker: Broker, guest: Caller, invitation: Invitation, sent: Path) -> bytes:
    keys = [home.key(role) for role in invitation.roles]
    enrolment = Enrolment(
        invitation.pin,
        invitation.name,
        fingerprint(invitation.secret),
        tuple(key.public for key in keys),
        fingerprint(broker.options["password"].encode()),
    )
    sent.touch()
    try:
        return guest.ask(Verb.JOIN, Application(tuple(Signed.by(key, enrolment) for key in keys)).encode())
    except Refused:
        sent.unlink()
        raise
