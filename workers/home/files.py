"""Files that are whole or absent, and locks that die with their process."""

import fcntl
import math
import os
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Self
from weakref import WeakSet

from gkr_hnd.crypto.errors import BadInput


@contextmanager
def writing(path: Path, private: bool = False) -> Iterator[BinaryIO]:
    """The file appears under its name only once all of it is on disk."""
    partial = path.parent / f".partial-{secrets.token_hex(8)}"
    try:
        if path.is_char_device() or path.is_fifo():  # /dev/null, a pipe: nothing to replace
            with path.open("wb") as stream:
                yield stream
            return
        with open(
            os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666), "wb"
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write(path: Path, data: bytes, private: bool = False) -> None:
    with writing(path, private) as file:
        file.write(data)


def check_name(what: str, name: str) -> str:
    """Names become file names, so they are never paths."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name):
        raise BadInput(
            f"{name!r:.80} cannot be a {what} name: use up to 63 letters, digits, '.', '_' and '-', "
            "starting with a letter or digit"
        )
    return name


# Hold this while a descriptor is open that a forked child must not keep, and could not know to close.
no_fork = threading.RLock()
_held: WeakSet["Lock"] = WeakSet()


class Lock:
    """Belongs to the process that took it. A forked child neither keeps it nor can release it."""

    def __init__(self, path: Path):
        self._path, self._pid = path, 0
        self._file: BinaryIO | None = None

    def acquire(self, patience: float = 0) -> bool:
        """Whether this object holds the lock, after trying for so many seconds."""
        deadline = time.monotonic() + patience
        while self._file is None and not self._try():
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.01)
        return True

    def release(self) -> None:
        with no_fork:
            if self._file is not None:
                # Closing is not enough while a child that was forked a moment ago still has the descriptor.
                if self._pid == os.getpid():
                    fcntl.flock(self._file, fcntl.LOCK_UN)
                self._file.close()
                self._file = None
                _held.discard(self)

    def taken(self) -> bool:
        """Whether someone else holds it."""
        if self._file is not None:
            return False
        free = self.acquire()
        self.release()
        return not free

    def __enter__(self) -> Self:
        self.acquire(math.inf)
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def _try(self) -> bool:
        with no_fork:
            file = self._path.open("ab", buffering=0)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.close()
                return False
            self._file, self._pid = file, os.getpid()
            _held.add(self)
            return True


def _disown() -> None:
    for lock in list(_held):
        lock.release()
    no_fork.release()


os.register_at_fork(before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=_disown)
