"""The parties that a provider has invited to its broker. It serves them, and believes none of them."""

import hashlib
import hmac
import json
import math
import re
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import VERSION, check_version, with_header
from gkr_hnd.crypto.keys import key_id

from . import files
from .identity import Identity, Role, format_identity, parse_identity
from .text import read_body, read_json

CUSTOMER = (Role.CLIENT, Role.VERIFIER, Role.EVALUATOR)
KINDS = {"customer": CUSTOMER, "prover": (Role.PROVER,), "evaluator": (Role.EVALUATOR,)}

_PASSWORD_BYTES = 32


@dataclass(frozen=True)
class Member:
    name: str
    roles: tuple[Role, ...]
    expires: float  # the invitation does, and the membership does not
    secret: str  # a fingerprint, as `password` is
    identity: Identity  # empty until the party joins
    password: str = ""

    @property
    def customer(self) -> bool:
        return Role.CLIENT in self.roles

    @property
    def kind(self) -> str:
        return "customer" if self.customer else self.roles[0]

    @property
    def state(self) -> str:
        return "joined" if self.identity else "expired" if self.expires < time.time() else "invited"


def fingerprint(secret: bytes) -> str:
    """As Redis keeps a password. Ours are random, so a quick hash will do."""
    return hashlib.sha256(secret).hexdigest()


def matches(secret: bytes, kept: str) -> bool:
    return hmac.compare_digest(fingerprint(secret), kept)


def is_fingerprint(text: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{64}", text))


def user_name(identity: Identity) -> str:
    """In Redis."""
    return f"member-{key_id(identity[min(identity)])}"


class Members:
    """One file for each, so that joining uses up the invitation in the same write."""

    def __init__(self, home: Path):
        self.folder = home / "provider"
        self._members, self._password = self.folder / "members", self.folder / "password"

    def begin(self) -> None:
        """Make the home a provider's."""
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self._members.mkdir(exist_ok=True)
        if not self._password.exists():
            drawn = secrets.token_bytes(_PASSWORD_BYTES)
            files.write(self._password, with_header("password", drawn), private=True)

    def password(self) -> str | None:
        """The provider's own, at its server. None if the home has never provided."""
        return (
            read_body(self._password, "password", _PASSWORD_BYTES).hex() if self._password.exists() else None
        )

    def get(self, name: str) -> Member | None:
        path = self._members / files.check_name("party", name)
        stored = None
        with suppress(BadInput):
            stored = read_json(path, 4096)
        if isinstance(stored, dict) and type(stored.get("version")) is int:
            check_version(str(path), stored["version"])
            with suppress(BadInput, ValueError):
                return _member(name, stored)
        if path.exists():
            raise BadInput(f"{path} is damaged; delete it, and invite the party again")
        return None

    def names(self) -> list[str]:
        return sorted(path.name for path in self._members.glob("[!.]*"))

    def all(self) -> list[Member]:
        return [member for member in map(self.get, self.names()) if member]

    def stamp(self) -> object:
        """Changes when any member does: each write makes a new file."""
        return [(path.name, path.stat().st_mtime_ns) for path in sorted(self._members.glob("[!.]*"))]

    def put(self, member: Member) -> None:
        line = format_identity(member.identity) if member.identity else ""
        stored = {"version": VERSION} | vars(member) | {"identity": line}
        del stored["name"]
        files.write(self._members / member.name, json.dumps(stored, indent=1).encode(), private=True)

    def remove(self, name: str) -> None:
        (self._members / name).unlink(missing_ok=True)


def _member(name: str, stored: dict[str, Any]) -> Member:
    """The gate and the warden rely on all of this, so one file that breaks it would stop them for all."""
    match stored:
        case {
            "roles": list(roles),
            "expires": int() | float() as expires,
            "secret": str(secret),
            "identity": str(line),
            "password": str(password),
        }:
            identity = parse_identity(line) if line else {}
            member = Member(name, tuple(map(Role, roles)), expires, secret, identity, password)
            joined = identity.keys() == set(member.roles) and is_fingerprint(password)
            if (
                member.roles in KINDS.values()
                and math.isfinite(expires)
                and is_fingerprint(secret)
                and (joined or not (line or password))
            ):
                return member
    raise ValueError("this is no member")
