"""Waiting for a job to end, never in silence, and starting a cluster for it when asked to."""

import math
import subprocess
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.protocol.job import Job
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.tasks.broker.queues import POOL_ROLES
from gkr_hnd.tasks.delivery import Site, disk_fault
from gkr_hnd.tasks.dispatcher import Dispatcher
from gkr_hnd.workers.home import seeds
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger, Status

from ..cluster import overview
from ..cluster.journal import log_file
from ..cluster.pools import Plan
from ..cluster.supervisor import Cluster

_POLL, _INSPECT = 0.01, 1.0  # seconds between looks at the ledger, and at the broker
_LAZY_POLL, _QUIET_SHARE = 0.06, 1 / 30  # the longer a job has not moved, the rarer the looks, up to this
_GRACE = 2.0  # before a missing worker is named: it may be starting
_EAGER = 2  # waiters of one process that look so often. More share those looks, or they would fill a core.

_waiting: set["Waiter"] = set()


@contextmanager
def standby(home: Home, broker: Broker, roles: Sequence[Role] = POOL_ROLES) -> Iterator[Cluster | None]:
    """One quiet pool for those of these roles that the home plays, unless a cluster runs for it already."""
    with ExitStack() as stack:
        if not (lock := home.lock("cluster")).acquire():
            yield None
            return
        stack.callback(lock.release)
        yield stack.enter_context(Cluster(Plan(home, roles, merged=True), broker, subprocess.DEVNULL))


class Waiter:
    def __init__(self, home: Home, broker: Broker, ledger: Ledger, job: Job, notify: Callable[[str], None]):
        self._home, self._broker, self._ledger, self._job, self._notify = home, broker, ledger, job, notify
        self._cluster: Cluster | None = None
        self._stuck: str | None = None  # why our own dispatcher last failed
        self._refused = -math.inf  # when the server last did

    # Both are made late: beside a supervisor a short job needs neither, and redis is slow to import.
    @cached_property
    def _monitor(self) -> Monitor:
        return Monitor(self._broker)

    @cached_property
    def _dispatcher(self) -> Dispatcher:
        """So that a job moves under plain Celery workers too. It rests while another is at work."""
        return Dispatcher(Site(self._home, self._broker))

    def watch(self, timeout: float, serve: bool) -> Generator[None, None, None]:
        """Yields when the job may have moved. With `serve`, runs the pools of this home that nobody runs."""
        started = inspect = moved = time.monotonic()
        seen, said = None, None
        with ExitStack() as stack:
            _waiting.add(self)
            stack.callback(_waiting.discard, self)
            while (entry := self._ledger.find(self._job.root.hex())).open:
                if seen != (seen := entry):
                    moved = time.monotonic()
                    yield
                if (now := time.monotonic()) >= started + timeout:
                    seeds.timed_out(self._ledger, entry.id)
                    raise Unavailable(self._timed_out(entry, timeout))
                if now >= inspect:
                    inspect = now + _INSPECT
                    if serve and not self._cluster:
                        self._cluster = self._serve(stack)
                    if now >= started + self._grace() and said != (said := self._obstacle(entry)) and said:
                        self._notify(said)
                pause = max(
                    _POLL, _POLL * len(_waiting) / _EAGER, min(_LAZY_POLL, (now - moved) * _QUIET_SHARE)
                )
                if self._cluster:
                    self._cluster.wait(pause)
                else:
                    time.sleep(pause if self._dispatch() else max(pause, 0.1))
            self._dispatch()  # withdraws the job from Redis, if nobody else will

    def _dispatch(self) -> bool:
        """Whether the broker answered. The lock is not kept: a supervisor may know a broker that does."""
        self._stuck = None
        try:
            if not self._home.lock("dispatcher").taken():
                with closing(self._dispatcher):
                    self._dispatcher.tick()
        except Unavailable as error:
            self._stuck = str(error)
        except OSError as error:
            self._stuck = disk_fault(error)
        return not self._stuck

    def _serve(self, stack: ExitStack) -> Cluster | None:
        if self._home.lock("cluster").taken():
            return None
        roles = [role for role in POOL_ROLES if role in self._home.keys]
        with suppress(Unavailable):
            missing = overview.unserved(self._home, self._monitor, self._job)
            roles = [role for role in roles if role in missing]
        return stack.enter_context(standby(self._home, self._broker, roles)) if roles else None

    def _grace(self) -> float:
        """Longer while a supervisor runs here: it may be starting the pools of a new model."""
        if self._cluster and self._cluster.failing:
            return _GRACE
        return 4 * _GRACE if self._home.lock("cluster").taken() else _GRACE

    def _obstacle(self, entry: Entry) -> str | None:
        cluster = self._cluster
        if cluster and cluster.failing:
            dying = f"the cluster that was started for this job keeps dying; see {log_file(self._home.path)}"
            return overview.outage(self._home, Unavailable(dying))
        try:
            found = overview.obstacle(self._home, self._monitor, self._job, entry.name, entry.size)
        except Unavailable as error:
            self._refused = time.monotonic()
            return overview.outage(self._home, error)
        if cluster and not cluster.ready.is_set() and not cluster.problem:
            return "the workers for this job are still starting; the first start compiles their kernels"
        if time.monotonic() - self._refused < _GRACE:  # workers have yet to reconnect
            return "the server has only just come back"
        return (cluster.problem if cluster else self._stuck) or found

    def _backlog(self, entry: Entry) -> str | None:
        if entry.status != Status.QUEUED or not (running := self._ledger.counts().get(Status.RUNNING)):
            return None
        return f"it waits behind the running jobs ({running}); `gkr-hnd jobs` lists them, `cancel` ends one"

    def _timed_out(self, entry: Entry, timeout: float) -> str:
        cause = (
            self._obstacle(entry)
            or self._backlog(entry)
            or "its workers are up, so it may need longer, or they may not trust this home"
        )
        return (
            f"the job is still {entry.status} after {timeout:g} s: {cause}. "
            f"It is not lost: `gkr-hnd result {entry.id[:12]}` waits for it again"
        )
