"""A home's log: what its supervisors and their pools say. It is bounded, and never stops a job."""

import logging
import os
import select
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

log = logging.getLogger("gkr_hnd")

MAX_BYTES = 5_000_000  # then the file is set aside, in place of the one before it


def log_file(home: Path) -> Path:
    return home / "run" / "cluster.log"


class Journal:
    """Children write to `descriptor`. That goes on to `output`, and into the file.

    The file also takes the warnings of the threads that are `ours`.
    """

    def __init__(self, home: Path, output: IO[bytes] | int, ours: Callable[[], bool]):
        self._path, self._ours = log_file(home), ours
        self._output = output if isinstance(output, int) else output.fileno()
        self._source, self.descriptor = os.pipe()
        self._closing, self._thread = threading.Event(), threading.Thread(target=self._copy, daemon=True)
        self._thread.start()
        log.addFilter(self._overhear)  # a handler would silence a program that has set up none of its own

    def note(self, text: str) -> None:
        line = f"[{time.strftime('%Y-%m-%d %H:%M:%S')}: supervisor {os.getpid()}] {text}\n"
        self._append(line.encode(errors="replace"))

    def close(self) -> None:
        """Once the children have ended."""
        log.removeFilter(self._overhear)
        self._closing.set()
        os.close(self.descriptor)
        self._thread.join(2)
        self.note("stopped")

    def _overhear(self, record: logging.LogRecord) -> bool:
        if self._ours():
            self.note(record.getMessage())
        return True

    def _copy(self) -> None:
        """The pipe may never end: a fork of our host has it too."""
        waiting = select.poll()
        waiting.register(self._source, select.POLLIN)
        while (ready := waiting.poll(200)) or not self._closing.is_set():
            if ready and not self._pass_on(os.read(self._source, 1 << 16)):
                break
        os.close(self._source)

    def _pass_on(self, data: bytes) -> bool:
        self._append(rest := data)
        with suppress(OSError):
            while rest and self._output != subprocess.DEVNULL:
                rest = rest[os.write(self._output, rest) :]
        return bool(data)

    def _append(self, data: bytes) -> None:
        """Opened each time, since several supervisors share it."""
        with suppress(OSError), self._path.open("ab", buffering=0) as file:
            file.write(data)
            if file.tell() > MAX_BYTES:
                self._path.replace(_former(self._path))


def read(home: Path, lines: int, follow: bool = False) -> Iterator[str]:
    """The last lines, and with `follow` each later one."""
    path = log_file(home)
    former, (text, place) = _whole_lines(_former(path), 0)[0], _whole_lines(path, 0)
    yield from (former + text)[-lines:] if lines else ()
    while follow:
        time.sleep(0.2)
        text, place = _whole_lines(path, place)
        yield from text


def _whole_lines(path: Path, place: int) -> tuple[list[str], int]:
    try:
        with path.open("rb") as file:
            place = file.seek(place if place <= os.fstat(file.fileno()).st_size else 0)
            data = file.read()
    except FileNotFoundError:
        return [], 0
    return data.decode(errors="replace").split("\n")[:-1], place + data.rfind(b"\n") + 1


def _former(path: Path) -> Path:
    return path.with_suffix(".log.1")
