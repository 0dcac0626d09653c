"""The module to give Celery: `celery -A gkr_hnd.tasks.worker worker -Q …`.

It serves the home in GKR_HND_HOME, on that home's broker or on GKR_HND_BROKER.
"""

import gc
import multiprocessing
import os
import signal
import time
import warnings
from contextlib import suppress
from typing import Any

import billiard
from billiard import synchronize, util
from celery import bootsteps, signals
from celery.exceptions import SecurityWarning
from celery.worker import state

from gkr_hnd.crypto.errors import Error, Unavailable
from gkr_hnd.crypto.kernels import warm
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.protocol.model.direct import EXP, SILU
from gkr_hnd.workers.home.home import Home, locate
from gkr_hnd.workers.home.identity import Role

from .app import create_app
from .broker.connection import Broker
from .broker.consumer import PatientConsumer, complaints
from .broker.presence import INTERVAL, Monitor
from .delivery import Site, abandon
from .process import tune

_EVENT_DELAY = 0.1  # seconds

_home = Home(locate(None))
site = Site(_home, Broker.of(_home))
app = create_app(site)

warnings.filterwarnings("ignore", category=SecurityWarning)  # about running pickle as root; we accept none


class Consumer(PatientConsumer):
    def __init__(self, *args: Any, **options: Any):
        # Both act on what other workers say, whatever the command line.
        super().__init__(*args, **options | {"without_gossip": True, "without_mingle": True})
        self._flush_due = 0.0

    def owners(self) -> list[bytes]:
        served = {name.partition(".")[0] for name in self.app.amqp.queues.consume_from}
        return [key.public for key in _home.keys.values() if key_id(key.public) in served]

    def on_send_event_buffered(self) -> None:
        """Celery would publish each event at once, and wait for the reply before it takes the next task."""
        if self.hub and (now := time.monotonic()) >= self._flush_due:
            self._flush_due = now + _EVENT_DELAY
            self.hub.call_later(_EVENT_DELAY, self._flush_events)


class Housekeeping(bootsteps.StartStopStep):  # type: ignore[misc]
    """While connected: say what this worker serves, and free what ended jobs left in Redis."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def __init__(self, parent: Any, **options: Any):
        super().__init__(parent, **options)
        self._monitor, self._timer = Monitor(site.broker), None
        self._queues: dict[Role, list[str]] = {}

    def start(self, parent: Any) -> None:
        names = [queue.name for queue in parent.task_consumer.queues]
        for role, key in _home.keys.items():
            if own := [name for name in names if name.startswith(f"{key_id(key.public)}.")]:
                self._queues[role] = own
        self._tick(parent)
        self._timer = parent.timer.call_repeatedly(INTERVAL, self._tick, (parent,))

    def stop(self, parent: Any) -> None:
        if self._timer:
            self._timer.cancel()

    def retire(self, node: str) -> None:
        with suppress(Unavailable):
            for role in self._queues:
                self._monitor.retire(_home.key(role).public, node)

    def shutdown(self, parent: Any) -> None:
        self.stop(parent)
        self.retire(parent.hostname)

    def _tick(self, parent: Any) -> None:
        if state.should_stop is not None:
            self.retire(parent.hostname)
            return
        try:
            for role in self._queues:
                site.store(role).sweep()
            for role, queues in self._queues.items():
                self._monitor.announce(_home.key(role), parent.hostname, queues, parent.pool.num_processes)
                self._monitor.prune(_home.key(role).public)
            # For Flower, which cannot ask: remote control is off.
            served = [queue for queues in self._queues.values() for queue in queues]
            parent.event_dispatcher.send("worker-pool", queues=served, processes=parent.pool.num_processes)
        except Unavailable as error:
            complaints.warn(f"{error}; still trying")


app.conf.worker_consumer = f"{__name__}:Consumer"
app.steps["consumer"].add(Housekeeping)


def _abort(*_: object) -> None:
    """SIGUSR2 stops the pool at once. Its steps are idempotent, and Celery's own shutdown takes seconds."""
    for child in billiard.active_children():
        with suppress(OSError):
            os.kill(child.pid, signal.SIGKILL)
            os.waitpid(child.pid, 0)
    fresh = Site(_home, site.broker)  # the signal may have interrupted a use of the other's connections
    for request in list(state.active_requests):
        with suppress(Error):
            abandon(fresh, *request.args)
    # A pool that spawns has named semaphores, which would outlive it until the host restarts.
    for finalizer in list(util._finalizer_registry.values()):
        if finalizer._callback is synchronize.SemLock._cleanup:
            finalizer()
    os._exit(0)


def _prepare(sender: Any, **_: object) -> None:
    signal.signal(signal.SIGUSR2, _abort)
    # The pool's shared memory is an unlinked file, for which it would leave a new folder in /tmp when killed.
    multiprocessing.current_process()._config["tempdir"] = str(_home.run)  # type: ignore[attr-defined]
    tune()
    if sender.concurrency > 1:  # once, where each process would otherwise load the kernels in its first task
        warm()
        for curve in (EXP, SILU):
            curve.entries  # noqa: B018  (it is computed on first use)
    gc.freeze()  # what is loaded stays, so collections need not walk it, nor copy its pages after the fork


def _prepare_process(**_: object) -> None:
    if billiard.get_start_method() != "fork":  # or it has inherited the settings
        tune()


signals.worker_init.connect(_prepare)
signals.worker_process_init.connect(_prepare_process)
