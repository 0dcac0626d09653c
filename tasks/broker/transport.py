"""kombu's Redis transport, for a Redis that anyone may write to.

Celery believes an envelope: its links, chords and task name can make a worker run anything, and a
malformed one stops the worker. So no envelope from Redis reaches Celery. The signed argument is taken
out, and a new envelope is built around it here.
"""

import logging
from collections.abc import Callable
from functools import lru_cache
from queue import Empty
from typing import Any

from kombu.transport import redis
from redis import ResponseError

from gkr_hnd.crypto.errors import Rejected

from .connection import Broker
from .message import envelope, unwrap

log = logging.getLogger("gkr_hnd")


class _Popping:
    """A connection that need not spell out a hundred queues anew for each task."""

    def send_command(self: Any, *words: Any, **options: Any) -> None:
        if words[0] == "BRPOP":
            self.send_packed_command([b"*%d\r\n%s" % (len(words), b"".join(map(_packed, words)))], **options)
        else:
            super().send_command(*words, **options)  # type: ignore[misc]


@lru_cache(maxsize=1 << 16)
def _packed(word: str | float) -> bytes:
    return b"$%d\r\n%s\r\n" % (len(data := str(word).encode()), data)


class Channel(redis.Channel):  # type: ignore[misc]
    def __init__(self, connection: Any, **options: Any):
        self._broker: Broker = connection.client.transport_options["broker"]()
        self._name_of: Callable[[bytes], str] = connection.client.transport_options["name_of"]
        self.connection_class = self._broker.options["connection_class"]
        super().__init__(connection, **options)

    @property
    def active_queues(self) -> list[str]:
        """kombu would list them anew at each turn of its loop, and a pool serves a queue for each block."""
        return self._queue_cycle.items  # type: ignore[no-any-return]

    def _update_queue_cycle(self) -> None:
        self._queue_cycle.update(super().active_queues)

    def _q_for_pri(self, queue: str, priority: int) -> str:
        return queue  # we have no priorities

    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        """From `Broker`, so that Celery never holds the URL and cannot log its password."""
        hooked = super()._connparams(asynchronous)["connection_class"]
        return {
            **self._broker.options,
            "connection_class": type(hooked.__name__, (_Popping, hooked), {}),
            "retry": None,
        }

    def _brpop_read(self, **options: Any) -> bool:
        try:
            popped = self.client.parse_response(self.client.connection, "BRPOP", **options)
        except self.connection_errors:
            self.client.connection.disconnect()
            raise
        finally:
            self._in_poll = None
        if not popped:
            raise Empty
        queue = popped[0].decode("ascii", "replace")
        self._queue_cycle.rotate(queue)
        self.connection._deliver(self._rebuild(popped[1], queue), queue)
        return True

    def _get(self, queue: str) -> dict[str, Any]:
        with self.conn_or_acquire() as client:
            if item := client.rpop(queue):
                return self._rebuild(item, queue)
        raise Empty

    def _rebuild(self, item: bytes, queue: str) -> dict[str, Any]:
        try:
            signed, message = unwrap(item, queue)
        except Rejected as error:
            log.warning("dropped an item from %r: %s", queue[:200], error)
            raise Empty from None
        return envelope(signed, message, self._name_of(message.model))


class Transport(redis.Transport):  # type: ignore[misc]
    Channel = Channel
    # kombu reconnects on these. A server that refuses a command, when it is full say, must not stop a worker.
    connection_errors = (*redis.Transport.connection_errors, ResponseError)
