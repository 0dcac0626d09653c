"""Celery's consumer, for a Redis that may refuse it.

Celery takes a server that accepts a connection for one that works. If that server then refuses to hand out
tasks, Celery reconnects at once, without end, and logs each time.
"""

import logging
import time
import warnings
from typing import Any

from celery.exceptions import CPendingDeprecationWarning
from celery.worker import state
from celery.worker.consumer import consumer

from gkr_hnd.crypto.errors import Unavailable

from .connection import Broker
from .faults import Complaints
from .presence import Monitor

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 1.0  # seconds
_QUIET = 2  # seconds of an outage that pass without a warning, since a server may be starting

complaints = Complaints()


class PatientConsumer(consumer.Consumer):  # type: ignore[misc]
    def __init__(self, *args: Any, **options: Any):
        super().__init__(*args, **options)
        self._broker: Broker = self.app.conf.broker_transport_options["broker"]()
        self._monitor = Monitor(self._broker)
        consumer.logger.addFilter(_is_news)

    def owners(self) -> list[bytes]:
        """The keys whose queues this worker serves."""
        raise NotImplementedError

    def ensure_connected(self, conn: Any) -> Any:
        """Waits for a server that takes writes. A full one will do, since workers are what frees it."""
        started, pause = time.monotonic(), _FIRST_PAUSE
        while True:
            state.maybe_shutdown()
            try:
                self._monitor.check(self.owners(), room=False)
                return super().ensure_connected(conn)
            except Unavailable as error:
                if time.monotonic() - started > _QUIET:
                    complaints.warn(f"{error}; still trying")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def on_connection_error_after_connected(self, exc: Exception) -> None:
        # kombu wraps some of Redis's errors in its own.
        complaints.warn(f"{self._broker.explain(exc.__cause__ or exc)}; still trying")
        # Each time, Celery would announce a new default for a setting that we set.
        with warnings.catch_warnings(action="ignore", category=CPendingDeprecationWarning):
            super().on_connection_error_after_connected(exc)
        time.sleep(_FIRST_PAUSE)


def _is_news(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith(consumer.CONNECTION_RETRY)
