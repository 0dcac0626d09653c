"""Queues: those that this home's jobs use and those that workers announce, with their lengths."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

from ..cluster.overview import known_places
from .events import QUEUE
from .names import Names
from .state import State

_MAX_ROWS = 4096


@dataclass
class Row:
    queue: str
    party: str
    role: str
    model: str
    block: str
    depth: int | None = None  # None when Redis does not say
    processes: int = 0
    workers: list[str] = field(default_factory=list)


class Queues:
    def __init__(self, home: Home, broker: Broker, names: Names, state: State):
        self._home, self._broker, self._names, self._state = home, broker, names, state
        self._redis: Any = broker.connect()

    async def rows(self) -> list[Row]:
        known = dict.fromkeys(await asyncio.to_thread(self._own))
        for pool in self._state.pools.values():
            known |= dict.fromkeys(islice(pool.queues, max(0, _MAX_ROWS - len(known))))
        rows = {queue: row for queue in known if (row := self._row(queue))}
        for worker, pool in self._state.pools.items():
            for queue in rows.keys() & pool.queues if self._state.online(worker) else ():
                rows[queue].processes += pool.processes
                rows[queue].workers.append(worker)
        await asyncio.to_thread(self._measure, list(rows.values()))
        return list(rows.values())

    def _own(self) -> list[str]:
        with suppress(BadInput, OSError):
            return [place.queue for place in known_places(self._home)]
        return []

    def _row(self, queue: str) -> Row | None:
        if not (parts := QUEUE.fullmatch(queue)):
            return None
        party, model = self._names.of(parts["owner"]), self._names.of(parts["model"] or "")
        return Row(queue, party, parts["role"], model, parts["block"] or "compose")

    def _measure(self, rows: list[Row]) -> None:
        with suppress(Unavailable), self._broker.faults():
            pipe = self._redis.pipeline(transaction=False)
            for row in rows:
                pipe.llen(row.queue)
            # One key of the wrong type, or outside our ACL, must not hide the others.
            for row, depth in zip(rows, pipe.execute(raise_on_error=False), strict=True):
                row.depth = depth if isinstance(depth, int) else None
