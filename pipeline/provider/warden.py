"""Keeps the server's users in step with the home's members, and holds each to its share of Redis."""

import threading
from collections.abc import Iterable, Iterator
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.acl import customer_rules, party_rules, without_growth
from gkr_hnd.tasks.broker.allowance import Allowance, allowance_key
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.faults import Complaints
from gkr_hnd.tasks.broker.queues import outbox
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Identity, Role
from gkr_hnd.workers.home.members import Member, user_name

MOST_KEYS = 8192  # of a member's own: weighing takes time for each
MOST_WAITING = 1024  # items in a customer's outbox
_LEAST_BYTES = 16_000_000


class Warden:
    """`members` and `full` are replaced and never changed, so any thread may read them."""

    def __init__(self, home: Home, broker: Broker):
        self._home, self._broker, self._key = home, broker, home.key(Role.PROVER)
        self._redis: Any = broker.connect()
        self._turn, self._complaints = threading.Lock(), Complaints()
        self._stamp: object = None
        self._marker = f"{key_id(self._key.public)}.private.users"  # a server that lost it has lost its users
        self.own_bytes = max(_LEAST_BYTES, home.settings.customer_megabytes * 250_000)
        self.members: dict[str, Member] = {}  # by user name
        self.full: frozenset[str] = frozenset()

    @property
    def evaluators(self) -> list[bytes]:
        """The third parties'."""
        return [m.identity[Role.EVALUATOR] for m in self.members.values() if m.kind == Role.EVALUATOR]

    def follow(self) -> None:
        with self._turn, self._broker.faults():
            if (stamp := self._home.members.stamp()) == self._stamp and self._redis.exists(self._marker):
                return
            members = {user_name(member.identity): member for member in self._read()}
            for user in self.members.keys() - members.keys():
                dismiss(self._redis, self._key.public, self.members[user])
            # The server may be older than this process, and know members that were removed meanwhile.
            for user in set(self._redis.acl_users()) - {"default", *members}:
                self._redis.acl_deluser(user)
            self._redis.set(self._marker, b"")
            self._stamp, self.members = None, members
            if {Role.CLIENT, Role.VERIFIER} <= self._home.keys.keys():
                self._allow(self._home.identity)  # further hosts take this home's own jobs too
            for user, member in members.items():
                if member.customer:
                    self._allow(member.identity)
                self._grant(user, user in self.full)
            self._stamp = stamp

    def weigh(self, users: Iterable[str]) -> None:
        """A member whose own keys take too much can add nothing, until they take less.

        Counting takes long, so it is done out of turn. A count that is stale by then yields to the next.
        """
        with self._broker.faults():
            # A further prover host writes under the provider's key, and is the provider's own.
            weighed = {u: m for u in users if (m := self.members.get(u)) and m.kind != Role.PROVER}
            for user, keys in _own_keys(self._redis, weighed).items():
                pipe, member = self._redis.pipeline(transaction=False), weighed[user]
                for key in keys[:MOST_KEYS]:
                    pipe.memory_usage(key, samples=0)
                full = len(keys) > MOST_KEYS or sum(filter(None, pipe.execute())) > self.own_bytes
                with self._turn:
                    if user in self.members and full != (user in self.full):
                        self._grant(user, full)
                        self.full ^= {user}
                if full:
                    self._complaints.warn(f"{member.name} holds too much in Redis, and can add nothing")
                if member.customer:  # the oldest stay, and an honest customer sends the others again
                    self._redis.ltrim(outbox(member.identity[Role.VERIFIER]), -MOST_WAITING, -1)

    def _read(self) -> Iterator[Member]:
        for name in self._home.members.names():
            try:
                if (member := self._home.members.get(name)) and member.identity:
                    yield member
            except BadInput as error:  # it must not shut out the others
                self._complaints.warn(str(error))

    def _allow(self, identity: Identity) -> None:
        settings, verifier = self._home.settings, identity[Role.VERIFIER]
        limits = settings.customer_jobs, settings.customer_tokens, settings.customer_megabytes
        signed = Signed.by(self._key, Allowance(identity[Role.CLIENT], verifier, *limits))
        self._redis.set(allowance_key(self._key.public, verifier), signed.encode())

    def _grant(self, user: str, full: bool) -> None:
        if (member := self.members[user]).customer:
            rules = customer_rules(member.identity, self._key.public, self.evaluators)
        else:
            rules = party_rules(
                {Role.PROVER: self._key.public} if member.kind == Role.PROVER else member.identity
            )
        rules = without_growth(rules) if full else rules
        self._redis.execute_command("ACL", "SETUSER", user, "reset", "on", f"#{member.password}", *rules)


def dismiss(redis: Any, provider: bytes, member: Member) -> None:
    """The server closes a deleted user's connections. Without their requests, workers free its jobs."""
    user = user_name(member.identity)
    redis.acl_deluser(user)
    if member.customer:
        redis.delete(allowance_key(provider, member.identity[Role.VERIFIER]))
    if keys := _own_keys(redis, {user: member})[user]:
        redis.unlink(*keys)


def _own_keys(redis: Any, members: dict[str, Member]) -> dict[str, list[bytes]]:
    owners = {key_id(key).encode(): user for user, m in members.items() for key in m.identity.values()}
    found: dict[str, dict[bytes, None]] = {user: {} for user in members}  # SCAN may repeat a key
    for key in redis.scan_iter(count=4096) if members else ():
        if user := owners.get(key.partition(b".")[0]):
            found[user][key] = None
    return {user: list(keys) for user, keys in found.items()}
