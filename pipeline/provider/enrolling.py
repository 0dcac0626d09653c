"""The provider's side of an invitation: making one, and taking in the party that uses it."""

import secrets
import time
from dataclasses import replace

from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.header import with_header
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.home import SELF, Home
from gkr_hnd.workers.home.members import KINDS, Member, fingerprint, is_fingerprint, matches
from gkr_hnd.workers.home.text import read_after_header

from .calls import Refusal, Refused
from .certificate import pin
from .invitation import SECRET_BYTES, Address, Application, Enrolment, Invitation, format_invitation

_YEAR = 365 * 86_400


def note_address(home: Home, address: Address) -> None:
    """The one that guests are to dial."""
    files.write(home.members.folder / "address", with_header("address", str(address).encode()))


def read_address(home: Home) -> Address:
    if not (path := home.members.folder / "address").exists():
        raise BadInput(f"{home.path} has no address to invite to; start `gkr-hnd provide` there first")
    return Address.parse(read_after_header(path, "address").decode(errors="replace"))


def invite(home: Home, name: str, kind: str, expires_in: float) -> str:
    """It replaces an unused invitation for the same name."""
    if kind not in KINDS:
        raise BadInput(f"{kind!r:.40} cannot be invited; the roles are {', '.join(KINDS)}")
    if not 1 <= expires_in <= _YEAR:
        raise BadInput("an invitation must expire in between one second and a year")
    address, secret, own = read_address(home), secrets.token_bytes(SECRET_BYTES), home.identity
    invitation = Invitation(pin(home), tuple(own), tuple(own.values()), name, KINDS[kind], secret)
    with home.lock("trust"):
        files.check_name("party", name)
        joined = [member.name for member in home.members.all() if member.identity]
        if name.lower() in (other.lower() for other in (SELF, *home.parties(), *joined)):
            raise BadInput(f"`{name}` is the name of another party; choose a new one, or `trust remove` it")
        home.members.put(Member(name, KINDS[kind], time.time() + expires_in, fingerprint(secret), {}))
    return format_invitation(address, invitation)


def invited(home: Home, name: str, secret: bytes) -> Member:
    """Only one who knows the secret learns anything of an invitation."""
    member = home.members.get(name) if name in home.members.names() else None
    if member is None or not matches(secret, member.secret):
        raise Refused(Refusal.UNKNOWN)
    return member


def require_open(member: Member) -> Member:
    if member.identity:
        raise Refused(Refusal.USED)
    if member.state == "expired":
        raise Refused(Refusal.EXPIRED)
    return member


def enrol(home: Home, name: str, secret: bytes, application: bytes) -> Member:
    """The identity that used the invitation may do so again, since our answer can be lost."""
    with home.lock("trust"):
        member = invited(home, name, secret)
        enrolment = _open(home, member, application)
        identity = dict(zip(member.roles, enrolment.keys, strict=True))
        enrolled = replace(member, identity=identity, password=enrolment.password)
        if enrolled != member:
            require_open(member)
            others = [*home.holdings().values(), *(other.identity.values() for other in home.members.all())]
            if set(map(key_id, enrolment.keys)) & {key_id(key) for keys in others for key in keys}:
                raise Refused(Refusal.TAKEN)
            home.members.put(enrolled)
    return enrolled


def _open(home: Home, member: Member, application: bytes) -> Enrolment:
    try:
        signed = Application.decode(application).signed
        keys = tuple(each.key for each in signed)
        first, *rest = (each.open(Enrolment, keys) for each in signed)
    except Rejected:
        raise Refused(Refusal.UNSIGNED) from None
    if (
        any(other != first for other in rest)
        or first != Enrolment(pin(home), member.name, member.secret, keys, first.password)
        or not len(keys) == len(set(map(key_id, keys))) == len(member.roles)
        or not is_fingerprint(first.password)
    ):
        raise Refused(Refusal.UNSIGNED)
    return first
