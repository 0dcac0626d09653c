"""Writes that wait for each other, so that a step over a slow link pays for one round trip and not four."""

from collections.abc import Callable
from typing import Any

from .connection import Broker


class Writes:
    """Redis runs them in the order in which they join `pipe`."""

    def __init__(self, broker: Broker, redis: Any):
        self._broker, self.pipe = broker, redis.pipeline(transaction=False)
        self._readers: dict[int, Callable[[Any], None]] = {}
        self._largest = 0

    def note(self, size: int, reader: Callable[[Any], None] | None = None) -> None:
        """Of the last command: its size, which may explain a fault, and who wants its reply."""
        self._largest = max(self._largest, size)
        if reader:
            self._readers[len(self.pipe) - 1] = reader

    def flush(self) -> None:
        readers, largest, self._readers, self._largest = self._readers, self._largest, {}, 0
        with self._broker.faults(largest):
            replies = self.pipe.execute()
        for index, reader in readers.items():
            reader(replies[index])
