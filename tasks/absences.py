"""Which parties a job lacks. Presence is hearsay, so this only ever changes the order in which jobs run."""

import time
from collections.abc import Container, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.protocol.wire.messages import Assignment, Request
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry

from .broker.presence import Monitor
from .broker.queues import POOL_ROLES, stage_queue

GRACE = 5.0  # seconds for which a queue must be seen unserved: its pool may be starting


class Need(NamedTuple):
    """A worker on any one of these queues."""

    stage: str
    role: Role
    owners: tuple[bytes, ...]
    queues: tuple[str, ...]


class Absences:
    """Asks the broker about each party once in a look. Raises `Unavailable` if it does not answer."""

    def __init__(self, monitor: Monitor):
        self._monitor, self._now = monitor, 0.0
        self._served: dict[bytes, Container[str]] = {}
        # Each of these tables is rebuilt in a look, from the one that the look before left.
        self._since: dict[Need, float] = {}
        self._needs: dict[str, tuple[Need, ...]] = {}
        self.look()

    def look(self) -> None:
        last, self._now = self._now, time.monotonic()
        self._were_since = self._since if self._now - last < GRACE else {}  # they may have come and gone
        self._were_needs, self._served, self._since, self._needs = self._needs, {}, {}, {}

    def lacking(self, entry: Entry, decided: Container[str] = ()) -> list[Need]:
        self._needs[entry.id] = needs = self._were_needs.get(entry.id) or _needs(entry)
        return [need for need in needs if need.stage not in decided and not self._met(need)]

    def hold_up(self, entry: Entry, decided: Container[str] = ()) -> bool:
        lacking = self.lacking(entry, decided)
        self._since |= {need: self._were_since.get(need, self._now) for need in lacking}
        return any(self._now - self._since[need] >= GRACE for need in lacking)

    def _met(self, need: Need) -> bool:
        for owner, queue in zip(need.owners, need.queues, strict=True):
            if owner not in self._served:
                self._served[owner] = self._monitor.processes([owner])
            if queue in self._served[owner]:
                return True
        return False


def _needs(entry: Entry) -> tuple[Need, ...]:
    with suppress(Rejected):  # a damaged request fails its job when it is sent
        request = Request.decode(Signed.decode(entry.request).body)
        return _shared(request.model, request.verifier, request.assignments)
    return ()


@lru_cache(maxsize=64)
def _shared(model: bytes, verifier: bytes, assignments: Iterable[Assignment]) -> tuple[Need, ...]:
    """Most jobs of a backlog have the same."""
    return tuple(
        Need(each.stage, role, keys, tuple(stage_queue(key, role, model, each.stage) for key in keys))
        for each in assignments
        for role, keys in zip(POOL_ROLES, ((each.prover,), (verifier,), each.evaluators), strict=True)
    )
