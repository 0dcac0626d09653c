"""Which workers serve which queues. This is for people and supervisors: it decides no job."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from gkr_hnd.crypto.errors import Foreign
from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.protocol.wire.encoding import Between, Record, Time
from gkr_hnd.protocol.wire.signed import Signed

from .connection import Broker
from .queues import offered_table, workers_table
from .store import probe

INTERVAL = 1.0  # between a worker's announcements
_FRESH = 4  # seconds, by the server's clock, so that hosts need not agree on the time

_Text = Annotated[str, Between(1, 255)]


@dataclass(frozen=True)
class Presence(Record):
    tag = "presence"

    node: _Text
    queues: Annotated[tuple[_Text, ...], Between(0, 1 << 16)]
    processes: Annotated[int, Between(0, 1 << 16)]
    time: Time


class Memory(NamedTuple):
    used: int
    limit: float


class Monitor:
    def __init__(self, broker: Broker):
        self._broker = broker
        self._redis: Any = broker.connect()

    def check(self, owners: Iterable[bytes], room: bool = True) -> None:
        """Raises `Unavailable` unless the server takes these owners' writes. It changes nothing.

        Ask before blaming workers: they cannot announce themselves to a server that refuses writes.
        """
        with self._broker.faults():
            self._redis.ping()
            for owner in owners:
                probe(self._redis, key_id(owner), room)

    def announce(self, key: SecretKey, node: str, queues: Sequence[str], processes: int) -> None:
        with self._broker.faults():
            presence = Presence(node, tuple(queues), processes, self._redis.time()[0])
            table = workers_table(key.public)
            pipe = self._redis.pipeline(transaction=False)
            pipe.hset(table, node, Signed.by(key, presence).encode()).expire(table, _FRESH).execute()

    def offer(self, key: SecretKey, workers: Iterable[Presence]) -> None:
        """These are all that the provider's customers see."""
        table, pipe = offered_table(key.public), self._redis.pipeline()
        pipe.delete(table)
        for worker in workers:
            pipe.hset(table, worker.node, Signed.by(key, worker).encode())
        with self._broker.faults():
            pipe.expire(table, _FRESH).execute()

    def retire(self, owner: bytes, *nodes: str) -> None:
        with self._broker.faults():
            self._redis.hdel(workers_table(owner), *nodes)

    def prune(self, owner: bytes) -> None:
        """Remove what killed workers left."""
        with self._broker.faults():
            listed = self._redis.hkeys(workers_table(owner))
        if len(listed) < 2:  # the caller's own
            return
        if dead := set(listed) - {worker.node.encode() for worker in self.workers(owner)}:
            self.retire(owner, *dead)

    def workers(self, owner: bytes) -> list[Presence]:
        from redis.exceptions import NoPermissionError

        offered = self._broker.customer and owner == self._broker.provider
        table = offered_table(owner) if offered else workers_table(owner)
        with self._broker.faults():
            try:
                (now, _), entries = self._redis.pipeline(transaction=False).time().hvals(table).execute()
            except NoPermissionError:
                if not self._broker.customer:
                    raise
                return []  # the provider has not enrolled that party
        found = []
        for entry in entries:
            try:
                found.append(Signed.receive(entry).open(Presence, [owner]))
            except Foreign:
                continue
        return [worker for worker in found if abs(now - worker.time) <= _FRESH]

    def processes(self, owners: Iterable[bytes]) -> dict[str, int]:
        """For each queue of these owners that is served, by how many processes."""
        counts: dict[str, int] = {}
        for worker in (worker for owner in set(owners) for worker in self.workers(owner)):
            for queue in worker.queues:
                counts[queue] = counts.get(queue, 0) + worker.processes
        return counts

    def depths(self, queues: Sequence[str]) -> list[int]:
        """0 for a queue that is out of a customer's reach."""
        reached = list(filter(self._broker.reaches, queues))
        with self._broker.faults():
            pipe = self._redis.pipeline(transaction=False)
            for queue in reached:
                pipe.llen(queue)
            found = dict(zip(reached, pipe.execute(), strict=True))
        return [found.get(queue, 0) for queue in queues]

    def memory(self) -> Memory:
        """A server that keeps INFO from us counts as having no limit."""
        from redis import ResponseError

        with self._broker.faults():
            try:
                info = {} if self._broker.customer else self._redis.info("memory")
            except ResponseError as error:
                if error.status_code not in ("ERR", "NOPERM"):
                    raise
                info = {}
        used, limit = (info.get(name) for name in ("used_memory", "maxmemory"))
        return Memory(
            used if isinstance(used, int) else 0, limit if isinstance(limit, int) and limit else math.inf
        )
