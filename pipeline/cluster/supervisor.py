"""One host's supervisor: its pools, the dispatcher, and the embedded server if nobody else runs it."""

import math
import secrets
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Self

from gkr_hnd.crypto.errors import Error, Unavailable
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.faults import Complaints
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.tasks.delivery import Site, disk_fault
from gkr_hnd.tasks.dispatcher import TICK, Dispatcher
from gkr_hnd.workers.home.files import Lock
from gkr_hnd.workers.home.identity import Role

from .child import Child
from .journal import Journal
from .overview import outage
from .pools import Plan, Pool
from .roll import Enrolment
from .server import Server

_TEND, _REPLAN = 0.1, 0.5  # seconds between looks at the children, and at the home's models and scales
_HANDOVER = 4  # seconds for which a replaced pool goes on serving while its successor starts


@dataclass
class _Worker:
    pool: Pool
    node: str
    child: Child
    serving: bool = False
    replaced: float | None = None
    draining: bool = False


@dataclass
class Cluster:
    """Runs in threads, from `with` to its end. `ready` is set once every pool serves."""

    plan: Plan
    broker: Broker
    output: IO[bytes] | int  # for the children's logs, which the home's log has too
    extras: Sequence[Child] = ()
    ready: threading.Event = field(default_factory=threading.Event)
    crash: BaseException | None = None

    def __enter__(self) -> Self:
        self._home, self._monitor = self.plan.home, Monitor(self.broker)
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        self._workers: list[_Worker] = []
        self._pools, self._replan = list[Pool](), 0.0
        self._locks: dict[str, Lock] = {}
        self._complaints = Complaints()
        self._problems: dict[Callable[[], None], str] = {}
        self._server = Server.embedded(self._home, self.broker.socket) if self.broker.socket else None
        # Made before any child is, since `__exit__` does not follow an error here.
        dispatcher = Dispatcher(Site(self._home, self.broker)) if Role.CLIENT in self._home.keys else None
        self._enrolment = Enrolment(self._home.path)
        self._journal = Journal(
            self._home.path, self.output, lambda: threading.current_thread() in self._threads
        )
        for child in self.extras:
            child.log_to(self._journal.descriptor)
        self._journal.note(f"started, on {self.broker.label}")
        # Separate threads, so that a broker that does not answer cannot keep a dead child from restarting.
        self._start(self._tend, _TEND, self._end_children)
        self._start(self._watch, _TEND, lambda: None)
        if dispatcher:
            self._start(dispatcher.tick_if_due, TICK, dispatcher.finish)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        children, *others = self._threads
        children.join()
        for thread in others:
            thread.join(2)
        self._journal.close()
        self._enrolment.close()

    @property
    def failing(self) -> bool:
        """Whether a child dies as soon as it is started."""
        children = [self._server, *(worker.child for worker in self._workers if not worker.serving)]
        return any(child and child.failing for child in children)

    @property
    def problem(self) -> str | None:
        """What keeps a supervising thread from its work."""
        return next(iter(self._problems.copy().values()), None)

    def wait(self, seconds: float) -> None:
        """Sleep, unless a supervising thread has met a bug."""
        self._stop.wait(seconds)
        if self.crash:
            raise self.crash

    def await_ready(self, timeout: float = math.inf) -> None:
        """Of the pools, and of the extras."""
        deadline = time.monotonic() + timeout
        while not (self.ready.is_set() and all(child.ready for child in self.extras)):
            if time.monotonic() > deadline:
                cause = self.problem or f"is {self.broker.label} up?"
                raise Unavailable(f"the pools do not serve after {timeout:g} s; {cause}")
            self.wait(0.02)

    def _start(self, step: Callable[[], None], interval: float, finish: Callable[[], None]) -> None:
        def loop() -> None:
            started = time.monotonic()
            try:
                while not self._stop.is_set():
                    try:
                        step()
                        started = time.monotonic()
                        self._problems.pop(step, None)
                    except (Error, OSError) as error:
                        if time.monotonic() - started > 2:
                            self._problems[step] = problem = self._name(error)
                            self._complaints.warn(f"{problem}; still trying")
                        self._stop.wait(0.1)
                    self._stop.wait(interval)
            except BaseException as error:
                self.crash = error
                self._stop.set()
            finally:
                finish()

        self._threads.append(thread := threading.Thread(target=loop, daemon=True))
        thread.start()

    def _name(self, error: Error | OSError) -> str:
        if isinstance(error, OSError):
            return disk_fault(error)
        return outage(self._home, error) if isinstance(error, Unavailable) else str(error)

    def _tend(self) -> None:
        self._enrolment.obey()
        if self._server and self._lock("server").acquire():
            self._server.tend()
        for child in [*self.extras, *(worker.child for worker in self._workers if not worker.draining)]:
            child.tend()
        self._reconcile()

    def _reconcile(self) -> None:
        """A pool that must change is replaced: the new one starts, then the old one finishes its tasks."""
        if time.monotonic() >= self._replan:
            self._pools, self._replan = self.plan.pools(), time.monotonic() + _REPLAN
        wanted = [pool for pool in self._pools if not pool.exclusive or self._lock(pool.label).acquire()]
        current = [worker for worker in self._workers if worker.replaced is None]
        for pool in wanted:
            if all(pool != worker.pool for worker in current):
                current.append(worker := self._worker(pool))
                self._workers.append(worker)
                worker.child.tend()
        for worker in current:
            if worker.pool not in wanted:
                worker.replaced = time.monotonic()
        served = all(worker.serving for worker in current if worker.replaced is None)
        if served and any(worker.serving for worker in current):
            self.ready.set()
        elif not wanted:
            self._monitor.memory()  # nothing to serve yet, but the server must answer
            self.ready.set()
        for worker in [worker for worker in self._workers if worker.replaced is not None]:
            if worker.draining and not worker.child.alive:
                worker.child.wait(0)
                self._workers.remove(worker)
            elif not worker.draining and (served or time.monotonic() - (worker.replaced or 0) > _HANDOVER):
                worker.draining = True
                worker.child.drain()

    def _watch(self) -> None:
        starting = [worker for worker in self._workers if not worker.serving]
        if not starting:
            self._stop.wait(0.2)
        for worker in starting:
            worker.serving = any(
                seen.node == worker.node for seen in self._monitor.workers(worker.pool.owners[0])
            )

        keys = [key for role, key in self._home.keys.items() if role in (self.plan.roles or [Role.VERIFIER])]
        self._monitor.check(key.public for key in keys)  # so that a lost or refusing server is named
        # A role with nothing to serve has no pool. Clients are to learn that it runs, and lacks their model.
        busy = {owner for worker in self._workers for owner in worker.pool.owners}
        for key in keys if self.plan.roles else ():
            if key.public not in busy:
                self._monitor.announce(key, f"idle@{socket.gethostname()}", (), 0)

    def _worker(self, pool: Pool) -> _Worker:
        node = f"{pool.label}.{key_id(pool.owners[0])[:6]}-{secrets.token_hex(2)}@{socket.gethostname()}"
        least, most = pool.size
        command = [sys.executable, "-P", "-m", "gkr_hnd.tasks.celery_command", "--quiet"]
        command += ["--app", "gkr_hnd.tasks.worker", "worker"]
        command += ["--hostname", node, "--queues", ",".join(pool.queues), "--loglevel", "warning"]
        command += ["--concurrency", str(most)] if least == most else ["--autoscale", f"{most},{least}"]
        # The URL may hold a password, so it goes in the environment and not on the command line.
        environment = {"GKR_HND_HOME": str(self._home.path), "GKR_HND_BROKER": self.broker.url}
        environment |= {"OPENBLAS_NUM_THREADS": "1"}
        child = Child(
            f"the {pool.label} pool",
            command,
            self._home.run,
            self._journal.descriptor,
            environment,
            signal.SIGUSR2,
        )
        return _Worker(pool, node, child)

    def _lock(self, name: str) -> Lock:
        return self._locks.setdefault(name, self._home.lock(name))

    def _end_children(self) -> None:
        children = [*self.extras, *(worker.child for worker in self._workers)]
        for child in children:
            child.abort()
        for child in children:
            child.wait(2)
        with suppress(Unavailable):
            for worker in self._workers:
                for owner in worker.pool.owners:
                    self._monitor.retire(owner, worker.node)
        if self._server:
            self._server.abort()
            self._server.wait(2)
        for lock in self._locks.values():
            lock.release()
