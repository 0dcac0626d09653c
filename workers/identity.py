"""A party's public keys, by role, as one line that survives being pasted."""

import re
from collections.abc import Mapping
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
    line = line.strip()
    if version := re.match(r"gkr-hnd-([0-9]{1,9}),", line):
        check_version("this identity", int(version[1]))
    identity = {Role(role): bytes.fromhex(key) for role, key in re.findall(_PART, line)}
    if not identity or format_identity(identity) != line:
        raise BadInput(
            "this is not a whole identity; paste the line that `gkr-hnd identity` prints on that host"
        )
    return identity
