"""Redis ACL lines that allow a party what it sends, and no more. `store.py` has the layout of the keys.

They keep parties from delaying each other. No verdict rests on them.
"""

import hashlib
from collections.abc import Iterable

from gkr_hnd.crypto.keys import key_id
from gkr_hnd.workers.home.files import check_name
from gkr_hnd.workers.home.identity import Identity, Role

from .queues import POOL_ROLES

# Any key id. Peers are not listed: a request names them, and provers need not know each other.
_ANY = "?" * 16

_PUSHES_TO = {
    Role.PROVER: (Role.PROVER, Role.VERIFIER),
    Role.VERIFIER: POOL_ROLES,
    Role.EVALUATOR: (Role.VERIFIER,),
}
_READS = "exists getrange hget hmget hvals"
_KEEPS = "del expire hdel hget hincrby hkeys hset sadd set srandmember srem"


def party_line(user: str, password: str, identity: Identity, database: int) -> str:
    """For a party with a prover's, a verifier's or an evaluator's key. The others never use Redis."""
    roles = [role for role in POOL_ROLES if role in identity]
    owners = [key_id(identity[role]) for role in roles]
    recipients = [peer for peer in POOL_ROLES if any(peer in _PUSHES_TO[role] for role in roles)]
    return _line(
        user,
        password,
        database,
        "+info +time +publish",
        # Redis wants one selector to allow all the keys of a command, so a party's roles share theirs.
        _selector("brpop", (f"~{owner}.queue.*" for owner in owners)),
        _selector(_KEEPS, (f"~{owner}.{part}.*" for owner in owners for part in ("public", "private"))),
        _selector("lpush", (f"%W~{_ANY}.queue.{role}.*" for role in recipients)),
        _selector(_READS, [f"%R~{_ANY}.public.*"]),
    )


def flower_line(user: str, password: str, database: int) -> str:
    """Watches events and the lengths of queues. It can write nothing, and read no message or blob."""
    return _line(user, password, database, "+psubscribe")


def _line(user: str, password: str, database: int, *rules: str) -> str:
    return " ".join(
        [
            f"user {check_name('Redis user', user)} on #{hashlib.sha256(password.encode()).hexdigest()}",
            f"resetchannels &/{database}.celeryev/* -@all +ping{' +select' if database else ''}",
            *rules,
            _selector("llen", [f"%R~{_ANY}.queue.*"]),
        ]
    )


def _selector(commands: str, keys: Iterable[str]) -> str:
    return f"({' '.join([*keys, *(f'+{command}' for command in commands.split())])})"
