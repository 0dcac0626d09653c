"""A provider's word that it serves a client, and within which limits. It makes nobody believe that client."""

from dataclasses import dataclass
from typing import Annotated

from gkr_hnd.crypto.keys import key_id
from gkr_hnd.protocol.wire.encoding import Between, Key, Record

_Limit = Annotated[int, Between(1, 2**31)]


@dataclass(frozen=True)
class Allowance(Record):
    tag = "allowance"

    client: Key
    verifier: Key
    jobs: _Limit  # open at once
    tokens: _Limit  # of one job
    megabytes: _Limit  # of all open jobs' witnesses


def allowance_key(provider: bytes, verifier: bytes) -> str:
    return f"{key_id(provider)}.public.{key_id(verifier)}.allowance"
