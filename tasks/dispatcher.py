"""The loop that admits a client's jobs and sends overdue ones again.

That one mechanism covers lost messages, lost blobs, killed workers, a restarted server and backlog.
"""

import time

from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Status

from .broker.message import Boundary, Cause, Step
from .broker.presence import Monitor
from .delivery import Site

TICK = 0.02


def patience(entry: Entry) -> float:
    """Seconds without a verdict after which a job is sent again. Repeating a large job costs more."""
    return min(4 + entry.size / 200e6, 15)


class Dispatcher:
    """Any number may exist for a home. The one that holds the lock acts."""

    def __init__(self, site: Site):
        self._site, self._ledger, self._store = site, site.ledger, site.store(Role.VERIFIER)
        self._monitor, self._lock = Monitor(site.broker), site.home.lock("dispatcher")
        self._next_expiry = 0.0

    def tick(self) -> None:
        """Raises `Unavailable` while the broker is; the next tick picks up where this one stopped."""
        if not self._lock.acquire():
            return
        if time.monotonic() >= self._next_expiry:
            self._next_expiry = time.monotonic() + 0.5
            self._ledger.expire()
        # Read first, so that no job gives up its place before it is withdrawn.
        running = self._ledger.oldest(Status.RUNNING)
        for entry in self._ledger.ended_but_posted():
            self._store.withdraw_request(bytes.fromhex(entry.id))
            self._ledger.withdrawn(entry.id)
        for entry in running:
            if abs(time.time() - entry.touched) > patience(entry):
                self._send(entry)
        self._admit(running)

    def close(self) -> None:
        self._lock.release()

    def _admit(self, running: list[Entry]) -> None:
        settings = self._site.home.settings
        waiting = self._ledger.oldest(Status.QUEUED, max(0, settings.jobs_in_flight - len(running)))
        if not waiting:
            return
        # Jobs that together outgrow Redis would each wait for the others' memory.
        budget = min(settings.megabytes_in_flight * 1e6, self._monitor.memory().limit / 2)
        used = sum(entry.size for entry in running)
        for entry in waiting:
            if used and used + entry.size > budget:
                break
            self._send(entry)
            used += entry.size

    def _send(self, entry: Entry) -> None:
        home, store = self._site.home, self._store
        try:
            job = Job(
                Signed.decode(entry.request), home.models.get(entry.model), [home.key(Role.CLIENT).public]
            )
        except (BadInput, Rejected) as error:
            self._ledger.end(entry.id, Status.FAILED, None, None, Cause.CANNOT, str(error))
            return
        # Noted first: whatever reaches Redis is then sure to be withdrawn.
        if not self._ledger.post(entry.id):
            return
        store.post_request(job)
        for data in self._ledger.items(entry.id, "input/").values():
            store.put(job, Blob(data))
        first, start = job.assignment(job.stages[0]), Boundary(job.request.rows, job.request.input)
        store.send(
            job, Step.EXECUTE, first.stage, first.prover, start.encode(), entry.status == Status.RUNNING
        )
