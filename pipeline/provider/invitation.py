"""The line that lets one party join, and what that party signs to use it."""

import base64
import re
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.protocol.wire.encoding import Between, Digest, Key, Name, Record
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.files import check_name
from gkr_hnd.workers.home.identity import Identity, Role
from gkr_hnd.workers.home.members import KINDS

from ..listening import host_and_port

SECRET_BYTES = 24

_PREFIX = "gkr-hnd-invitation-1"
_Roles = Annotated[tuple[Role, ...], Between(1, len(Role))]
_Keys = Annotated[tuple[Key, ...], Between(1, len(Role))]


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]{2,45})\]|([A-Za-z0-9._-]{1,253})):([0-9]{1,5})", text)
        if not found or int(found[3]) > 65_535:
            raise BadInput(f"{text!r:.80} is not HOST:PORT, such as 0.0.0.0:7379 or [::1]:7379")
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return host_and_port(*self)


@dataclass(frozen=True)
class Invitation(Record):
    tag = "invitation"

    pin: Digest
    provider_roles: _Roles
    provider_keys: _Keys
    name: Name
    roles: _Roles
    secret: Annotated[bytes, Between(SECRET_BYTES, SECRET_BYTES)]

    @property
    def provider(self) -> Identity:
        return dict(zip(self.provider_roles, self.provider_keys, strict=False))


@dataclass(frozen=True)
class Enrolment(Record):
    """Every key of the identity signs it. So nobody enrols another's key, or replays this elsewhere."""

    tag = "enrolment"

    pin: Digest
    name: Name
    invitation: Name  # a fingerprint of its secret
    keys: _Keys  # in the order of the invitation's roles
    password: Name  # a fingerprint


@dataclass(frozen=True)
class Application(Record):
    tag = "application"

    signed: Annotated[tuple[Signed, ...], Between(1, len(Role))]


@dataclass(frozen=True)
class Catalogue(Record):
    """The models that a provider offers."""

    tag = "catalogue"

    names: Annotated[tuple[Name, ...], Between(0, 1024)]
    ids: Annotated[tuple[Digest, ...], Between(0, 1024)]


def format_invitation(address: Address, invitation: Invitation) -> str:
    """The address stays readable, so that the guest sees whom it will dial."""
    line = f"{_PREFIX},{address},{base64.urlsafe_b64encode(invitation.encode()).decode().rstrip('=')}"
    return f"{line},{digest('invitation', line.encode())[:4].hex()}"


def parse_invitation(line: str) -> tuple[Address, Invitation]:
    line = re.sub(r"[\s\ufeff]", "", line)  # mail wraps it
    if (version := re.match(r"gkr-hnd-invitation-[0-9]+(?=,)", line)) and version[0] != _PREFIX:
        raise BadInput("this invitation is from another version of gkr-hnd; upgrade, or ask for a new one")
    try:
        _, where, body, _ = line.split(",")
        address, invitation = Address.parse(where), Invitation.decode(base64.urlsafe_b64decode(body + "=="))
        check_name("party", invitation.name)
        if (
            format_invitation(address, invitation) == line
            and invitation.roles in KINDS.values()
            and Role.PROVER in invitation.provider
        ):
            return address, invitation
    except (ValueError, BadInput, Rejected):
        pass
    raise BadInput(
        "this invitation is mistyped or cut short; paste the whole line that `gkr-hnd invite` printed"
    )
