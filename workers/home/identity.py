"""A party's public keys, by role, as one line that survives being pasted."""

import re
from collections.abc import Iterable, Mapping
from enum import StrEnum

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.header import VERSION, check_version


class Role(StrEnum):
    REGISTRAR = "registrar"
    CLIENT = "client"
    VERIFIER = "verifier"
    PROVER = "prover"
    EVALUATOR = "evaluator"


Identity = Mapping[Role, bytes]

_PART = rf"({'|'.join(Role)})=([0-9a-f]{{64}})"


def format_identity(identity: Identity) -> str:
    line = ",".join(
        [f"gkr-hnd-{VERSION}", *(f"{role}={identity[role].hex()}" for role in Role if role in identity)]
    )
    return f"{line},{digest('identity', line.encode())[:4].hex()}"


def parse_identity(line: str) -> Identity:
    line = re.sub(r"[\s\ufeff]", "", line)  # mail wraps it, and `cat` passes on a byte-order mark
    if version := re.match(r"gkr-hnd-([0-9]{1,9}),", line):
        check_version("this identity", int(version[1]))
    identity = {Role(role): bytes.fromhex(key) for role, key in re.findall(_PART, line)}
    if not identity or format_identity(identity) != line:
        raise BadInput(
            "this is not a whole identity; paste the line that `gkr-hnd identity` prints on that host"
        )
    return identity


def parse_roles(words: Iterable[str]) -> set[Role]:
    """Each word is a role, or several joined by commas. A client comes with its verifier."""
    names = [name for word in words for name in word.split(",")]
    if unknown := set(names) - set(Role):
        raise BadInput(f"{unknown.pop()!r:.40} is not a role; the roles are {', '.join(Role)}")
    return {Role(name) for name in names} | ({Role.VERIFIER} if Role.CLIENT in names else set())


def in_roles(identity: Identity, roles: set[Role]) -> Identity:
    if missing := roles - set(identity):
        raise BadInput(f"this identity has no {min(missing)} key; it has {', '.join(identity)}")
    return {role: key for role, key in identity.items() if role in roles}
