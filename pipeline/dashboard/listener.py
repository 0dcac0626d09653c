"""Flower's event thread, on a plain subscription: kombu's would write a binding and broadcast a command."""

import logging
import threading
import time
from typing import Any

from flower.events import Events
from prometheus_client import Counter, Gauge
from tornado.ioloop import IOLoop

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.tasks.broker.connection import Broker

from .events import Event, decode
from .names import Names
from .state import State

log = logging.getLogger("gkr_hnd")

_DISCARDED = Counter("gkr_hnd_discarded_events", "Messages on the event channel that were not usable events")
_SUBSCRIBED = Gauge("gkr_hnd_events_subscribed", "Whether Flower is subscribed to the event channel")
_QUIET = 2  # seconds of an outage that pass without a warning, since a server may be starting


class Listener(Events):  # type: ignore[misc]
    def __init__(self, broker: Broker, names: Names, loop: IOLoop):
        super().__init__(None, loop, enable_events=False, max_tasks_in_memory=1)
        self.state = State()
        self.subscribed = threading.Event()
        self.problem: str | None = None
        self._broker, self._names = broker, names
        # A flood waits in Redis, which limits a subscriber's backlog, and not in our memory.
        self._room = threading.Semaphore(4)
        _SUBSCRIBED.set_function(self.subscribed.is_set)

    def run(self) -> None:
        since, told = time.monotonic(), None
        while True:
            try:
                with self._broker.faults():
                    self._listen()
            except Unavailable as error:
                if self.subscribed.is_set():
                    since, told = time.monotonic(), None
                self.subscribed.clear()
                self.problem = str(error)
                if self.problem != told and time.monotonic() - since > _QUIET:
                    log.warning("Flower gets no events: %s; still trying", told := self.problem)
                time.sleep(0.25)

    def _listen(self) -> None:
        client: Any = self._broker.connect()
        with client, client.pubsub() as channel:
            channel.psubscribe(f"/{self._broker.options['db']}.{self._broker.events}/*")
            while True:
                message = channel.get_message(timeout=1)
                if message and message["type"] == "psubscribe":
                    self.problem = None
                    self.subscribed.set()
                elif message and message["type"] == "pmessage":
                    self._room.acquire()
                    self.io_loop.add_callback(self._take, decode(message["data"], time.time()))

    def _take(self, events: list[Event | None]) -> None:
        try:
            for event in events:
                if event is None:
                    _DISCARDED.inc()
                else:
                    self.state.event(event | {"hostname": self._names.worker(event["hostname"])})
        finally:
            self._room.release()
