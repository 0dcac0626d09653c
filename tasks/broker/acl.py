"""Redis ACL lines that allow a party what it sends, and no more. `store.py` has the layout of the keys.

They keep parties from delaying each other. No verdict rests on them.
"""

from collections.abc import Iterable, Sequence

from gkr_hnd.crypto.keys import key_id
from gkr_hnd.workers.home.files import check_name
from gkr_hnd.workers.home.identity import Identity, Role
from gkr_hnd.workers.home.members import fingerprint

from .queues import POOL_ROLES, event_exchange, offered_table, outbox, workers_table

# Any key id. Peers are not listed: a request names them, and provers need not know each other.
_ANY = "?" * 16

_PUSHES_TO = {
    Role.PROVER: (Role.PROVER, Role.VERIFIER),
    Role.VERIFIER: POOL_ROLES,
    Role.EVALUATOR: (Role.VERIFIER,),
}
_READS = "exists getrange hget hmget hvals"
_KEEPS = "del expire hdel hget hincrby hkeys hset sadd set srandmember srem"
_ADDS = ("hincrby", "hset", "lpush", "sadd", "set")  # all that can make a party's keys grow


def party_line(user: str, password: str, identity: Identity, database: int) -> str:
    """For a party with a prover's, a verifier's or an evaluator's key. The others never use Redis."""
    return _line(user, password, party_rules(identity, database))


def flower_line(user: str, password: str, database: int) -> str:
    """Watches events and the lengths of queues. It can write nothing, and read no message or blob."""
    return _line(user, password, _shared(database, "+psubscribe"))


def party_rules(identity: Identity, database: int = 0) -> list[str]:
    roles = [role for role in POOL_ROLES if role in identity]
    owners = [key_id(identity[role]) for role in roles]
    recipients = [peer for peer in POOL_ROLES if any(peer in _PUSHES_TO[role] for role in roles)]
    return _shared(
        database,
        *("+info", "+time", "+publish"),
        # Redis wants one selector to allow all the keys of a command, so a party's roles share theirs.
        _selector("brpop", (f"~{owner}.queue.*" for owner in owners)),
        _selector(_KEEPS, (f"~{owner}.{part}.*" for owner in owners for part in ("public", "private"))),
        _selector("lpush", (f"%W~{_ANY}.queue.{role}.*" for role in recipients)),
        _selector(_READS, [f"%R~{_ANY}.public.*"]),
    )


def customer_rules(identity: Identity, provider: bytes, evaluators: Sequence[bytes]) -> list[str]:
    """Its own keys, and what those who serve it hold for it. Not INFO, which counts everyone's."""
    verifier = identity[Role.VERIFIER]
    owners = [key_id(identity[role]) for role in (Role.VERIFIER, Role.EVALUATOR)]
    queues = [f"~{owner}.queue.*" for owner in owners]
    kept = [f"%R~{key_id(key)}.public.{owners[0]}.*" for key in (provider, *evaluators)]
    kept += [f"%R~{table}" for table in (offered_table(provider), *map(workers_table, evaluators))]
    return [
        *("resetchannels", f"&/0.{event_exchange(verifier)}/*", "-@all"),
        *("+ping", "+time", "+publish", "+psubscribe"),
        _selector("brpop", queues),
        # Only lists can be made under these names, so that nobody who pops them meets another type.
        _selector("llen lpush", [*queues, f"~{outbox(verifier)}"]),
        _selector(_KEEPS, (f"~{owner}.{part}.*" for owner in owners for part in ("public", "private"))),
        _selector(_READS, [*(f"%R~{owner}.public.*" for owner in owners), *kept]),
    ]


def without_growth(rules: Iterable[str]) -> list[str]:
    """For a party that holds too much: it can still read, pop and delete."""
    taken = " ".join(f"-{command}" for command in _ADDS)
    return [f"{rule[:-1]} {taken})" if rule.startswith("(") else rule for rule in rules]


def _shared(database: int, *rules: str) -> list[str]:
    return [
        *("resetchannels", f"&/{database}.{event_exchange(None)}/*", "-@all", "+ping"),
        *(["+select"] if database else []),
        *rules,
        _selector("llen", [f"%R~{_ANY}.queue.*"]),
    ]


def _line(user: str, password: str, rules: Iterable[str]) -> str:
    hashed = fingerprint(password.encode())
    return " ".join([f"user {check_name('Redis user', user)} on #{hashed}", *rules])


def _selector(commands: str, keys: Iterable[str]) -> str:
    return f"({' '.join([*keys, *(f'+{command}' for command in commands.split())])})"
