"""Flower's picture of the cluster, with pools added and everything bounded."""

import time
from collections import OrderedDict
from typing import NamedTuple

from celery.events import state
from flower.events import EventsState

from .events import Event

MAX_TASKS = 10_000
MAX_WORKERS = 512
_FORGET = 600  # seconds of silence


class Serving(NamedTuple):
    queues: tuple[str, ...]
    processes: int


class Task(state.Task):  # type: ignore[misc]
    def event(self, kind: str, timestamp: float, received: float, fields: Event) -> None:
        super().event(kind, timestamp, received, fields)
        if kind == "rejected":  # Celery ranks its own REJECTED before STARTED, and ours is an end
            self.state = "REJECTED"


class State(EventsState):  # type: ignore[misc]
    """Used only in the thread of the web server."""

    Task = Task

    def __init__(self) -> None:
        super().__init__(max_tasks_in_memory=MAX_TASKS, max_workers_in_memory=MAX_WORKERS + 1)
        self.pools: dict[str, Serving] = {}
        self._heard: OrderedDict[str, float] = OrderedDict()

    def event(self, event: Event) -> None:
        name = event["hostname"]
        self._heard[name] = time.monotonic()
        self._heard.move_to_end(name)
        self._forget()
        if event["type"] == "worker-pool":
            self.pools[name] = Serving(event.pop("queues"), event.pop("processes"))
        super().event(event)

    def online(self, name: str) -> bool:
        return name in self.workers and bool(self.workers[name].alive)

    def mark_offline(self) -> None:
        """A worker that is killed sends no farewell, and Flower's gauges would never change."""
        self._forget()
        for name in self._heard:
            if not self.online(name):
                self.metrics.worker_online.labels(name).set(0)
                self.metrics.worker_number_of_currently_executing_tasks.labels(name).set(0)

    def _forget(self) -> None:
        """Celery bounds its table of workers, but nobody bounds the others that are keyed by their names."""
        while self._heard:
            name, heard = next(iter(self._heard.items()))
            if len(self._heard) <= MAX_WORKERS and time.monotonic() - heard < _FORGET:
                return
            for table in (self._heard, self.pools, self.workers, self.counter, self.tasks_by_worker):
                table.pop(name, None)
            self.metrics.remove_workers({name})
