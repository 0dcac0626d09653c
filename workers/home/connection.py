"""A connection to SQLite that threads may share, and that never crosses a fork.

SQLite records in memory which locks its process holds. A child inherits that record without the locks, so
another process may delete the log that the child goes on writing to. Opening a second connection in the child
does not help, since all of a process's connections share the record. So we close them all before a fork.
"""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from . import files  # noqa: F401  # its hooks come first, so a fork waits for us before it holds up `Lock`

_all: set["Connection"] = set()
_paused: list["Connection"] = []
_registry = threading.RLock()


class Connection:
    """Call `discard` when done with it."""

    def __init__(self) -> None:
        self._db: sqlite3.Connection | None = None
        self._turn, self._pid = threading.RLock(), 0
        with _registry:
            _all.add(self)

    @contextmanager
    def use(self, connect: Callable[[], sqlite3.Connection]) -> Iterator[sqlite3.Connection]:
        """One thread at a time. `connect` opens the database, if it is not open."""
        # A server that forks in C, as uWSGI does, runs no hooks.
        for inherited in [each for each in list(_all) if each._db and each._pid != os.getpid()]:
            inherited._close()
        with self._turn:
            if self._db is None:
                self._pid = os.getpid()
                self._db = connect()
            yield self._db

    def discard(self) -> None:
        """Never waits, since the garbage collector calls it. A fork that is in the way closes it for us."""
        if self._turn.acquire(blocking=False):
            self._close()
            self._turn.release()
        _all.discard(self)

    def _close(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close()


def _pause() -> None:
    _registry.acquire()
    for connection in list(_all):
        connection._turn.acquire()
        _paused.append(connection)
        connection._close()


def _resume() -> None:
    while _paused:
        _paused.pop()._turn.release()
    _registry.release()


os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_resume)
