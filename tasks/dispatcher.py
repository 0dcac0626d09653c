"""The loop that admits a client's jobs and sends overdue ones again.

That one mechanism covers lost messages, lost blobs, killed workers, a restarted server and backlog.
It alone posts and withdraws, also each segment of a generation in its turn.
"""

import time
from contextlib import closing, suppress
from itertools import islice

from gkr_hnd.crypto.errors import BadInput, Error, Rejected, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.job import Job, SegmentJob
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Status
from gkr_hnd.workers.home.pace import Pace
from gkr_hnd.workers.home.progress import Progress

from .absences import Absences
from .broker.message import Boundary, Cause, Posting, Step
from .broker.presence import Monitor
from .delivery import Site

TICK, _LAZY_TICK = 0.02, 0.25  # seconds: while the ledger changes, and while it does not
_LOOK = 0.5  # seconds between looks at who is absent, while jobs queue
_BEHIND = 5  # times its patience that a job waits, while the home's own workers have tasks to take


def patience(entry: Entry) -> float:
    """Seconds without a verdict after which a job is sent again. Repeating a large job costs more."""
    return min(4 + entry.size / 200e6, 15)


class Dispatcher:
    """Any number may exist for a home. The one that holds the lock acts."""

    def __init__(self, site: Site):
        self._site, self._ledger, self._store = site, site.ledger, site.store(Role.VERIFIER)
        self._monitor, self._lock = Monitor(site.broker), site.home.lock("dispatcher")
        self._next_expiry = self._next_look = self._next_count = 0.0
        self._backlog = False
        self._seen, self._due = (0, 0), 0.0
        self._absences, self._out_of_turn = Absences(self._monitor), False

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
            self._withdraw(entry)
        for entry in running:
            waited = abs(time.time() - entry.touched) / patience(entry)
            if waited > _BEHIND or (waited > 1 and not self._behind()):
                self._send(entry)
        self._admit(running)

    def tick_if_due(self) -> None:
        """Whatever wakes up on a prover's host stalls its draft."""
        if (revision := self._ledger.revision()) != self._seen or time.monotonic() >= self._due:
            self.tick()
            self._seen, self._due = revision, time.monotonic() + _LAZY_TICK

    def close(self) -> None:
        self._lock.release()

    def finish(self) -> None:
        """A command stops as soon as its job ends. Unless that is withdrawn, others keep its witnesses."""
        with closing(self), suppress(Error, OSError):
            for entry in self._ledger.ended_but_posted() if self._lock.acquire() else ():
                self._withdraw(entry)

    def _behind(self) -> bool:
        """Whether tasks wait for this home's own workers, who will decide something unasked.

        Sending a job again repeats its every step. Over a slow link those repeats would come faster than
        the workers clear them, and crowd out the steps that are new.
        """
        if time.monotonic() >= self._next_count:
            keys = self._site.home.keys
            served = self._monitor.processes(
                keys[r].public for r in (Role.VERIFIER, Role.EVALUATOR) if r in keys
            )
            self._backlog, self._next_count = (
                any(self._monitor.depths(list(served))),
                time.monotonic() + _LOOK,
            )
        return self._backlog

    def _withdraw(self, entry: Entry) -> None:
        segments = (self._ledger.item(entry.id, name) for name in ("retired", "root"))
        for root in filter(None, (bytes.fromhex(entry.id), *segments)):
            self._store.withdraw_request(root)
        self._ledger.withdrawn(entry.id)

    def _admit(self, running: list[Entry]) -> None:
        """The oldest first, unless some wait for an absent party."""
        if (running or self._out_of_turn) and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK
            self._out_of_turn = bool(self._ledger.oldest(Status.QUEUED, 1)) and self._overtake(running)
        if not self._out_of_turn:
            room = max(0, self._site.home.settings.jobs_in_flight - len(running))
            self._fill(self._ledger.oldest(Status.QUEUED, room), running, [])

    def _overtake(self, running: list[Entry]) -> bool:
        """Admits the jobs whose parties are there. Gives whether any other job is held up."""
        ledger, absences = self._ledger, self._absences
        absences.look()
        stalled = [entry for entry in running if absences.hold_up(entry, ledger.decided(entry.id))]
        if not (stalled or self._out_of_turn):
            return False
        queued = ledger.oldest(Status.QUEUED)
        able = (entry for entry in queued if not absences.lacking(entry))
        ready = list(islice(able, self._site.home.settings.jobs_in_flight))
        # A party may work without announcing itself, so an idle client tries its oldest job all the same.
        self._fill(ready or ([] if running else queued[:1]), running, stalled)
        return bool(stalled) or ready != queued[: max(1, len(ready))]

    def _fill(self, waiting: list[Entry], running: list[Entry], stalled: list[Entry]) -> None:
        """Moves as many as fit into `running`. The `stalled` go back to the queue, if that makes room."""
        if not waiting:
            return
        most, budget = self._limits()

        def fits(entry: Entry, others: list[Entry]) -> bool:
            used = sum(other.size for other in others)
            return len(others) < most and (not used or used + entry.size <= budget)

        stalled = list(stalled)
        for entry in waiting:
            if not fits(entry, [other for other in running if other not in stalled]):
                break
            while not fits(entry, running):
                running.remove(displaced := stalled.pop())
                self._withdraw(displaced)
                self._ledger.requeue(displaced.id)
            self._send(entry)
            running.append(entry)

    def _limits(self) -> tuple[int, float]:
        """Open jobs, and bytes of witness. Jobs that together outgrow Redis would wait for each other."""
        settings = self._site.home.settings
        jobs, size = settings.jobs_in_flight, settings.megabytes_in_flight * 1e6
        if not self._site.broker.customer:
            return jobs, min(size, self._monitor.memory().limit / 2)
        if not (allowance := self._store.allowance(self._store.key.public)):
            raise Unavailable("the provider has not said what it allows this home")
        return min(jobs, allowance.jobs), min(size, allowance.megabytes * 1e6)

    def _send(self, entry: Entry) -> None:
        home, store = self._site.home, self._store
        try:
            job = Job(
                Signed.decode(entry.request), home.models.get(entry.model), [home.key(Role.CLIENT).public]
            )
            fresh = entry.status == Status.QUEUED or not entry.touched
            job, posting = self._segment(job) if job.segmented else (job, None)
        except (BadInput, Rejected) as error:
            self._ledger.end(entry.id, Status.FAILED, None, None, Cause.CANNOT, str(error))
            return
        # Noted first: whatever reaches Redis is then sure to be withdrawn.
        if not self._ledger.post(job):
            return
        store.post_request(job, posting)
        inputs = (
            [token_boundary(job.given)]
            if posting
            else map(Blob, self._ledger.items(entry.id, "input/").values())
        )
        for blob in inputs:
            store.put(job, blob)
        first, start = job.assignment(job.stages[0]), Boundary(job.rows[0], job.input)
        store.send(job, Step.EXECUTE, first.stage, first.prover, start.encode(), not fresh)

    def _segment(self, job: Job) -> tuple[Job, Signed]:
        """The one under way, or else the next, which is then fixed."""
        ledger, job_id, client = self._ledger, job.id.hex(), self._site.home.key(Role.CLIENT)
        if not (posted := ledger.item(job_id, "posting")):
            if retired := ledger.item(job_id, "retired"):
                self._store.withdraw_request(retired)
            kept = ledger.item(job_id, "progress")
            progress = Progress.decode(kept) if kept else reuse.begin(self._site.shelf, job)
            pace, course = Pace.decode(ledger.item(job_id, "pace") or Pace().encode()), progress.course
            segment = pace.segment(
                job, course, min(self._limits()[1], self._site.home.settings.segment_megabytes * 1e6)
            )
            posting = Posting(
                job.signed, Signed.by(client, segment), course.sequence(job)[: course.rows], progress.starts
            )
            posted = Signed.by(client, posting).encode()
            ledger.keep(
                job_id, {"progress": kept or progress.encode(), "root": segment.digest(), "posting": posted}
            )
        posting = Posting.decode((signed := Signed.decode(posted)).body)
        return SegmentJob(job, posting.segment, posting.earlier), signed
