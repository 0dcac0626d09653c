"""A provider's word that it serves a client, and within which limits. It makes nobody believe that client."""

import re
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


def too_large(size: int, megabytes: int) -> str:
    """A provider's refusal, which `TOO_LARGE` finds again. Nothing but its numbers can vary."""
    return (
        f"the job needs {size / 1e6:,.1f} MB in Redis, and the provider's limit is {megabytes:,} MB; "
        "send fewer tokens"
    )


TOO_LARGE = re.compile(
    r"the job needs [0-9,.]{1,20} MB in Redis, and the provider's limit is [0-9,]{1,20} MB; send fewer tokens"
)
