"""The supervisors that run for a home, and how to stop them.

Each holds the lock of a file that describes it. It is asked to stop through another file, and is never sent
a signal: its process id may be another container's, or may have passed to a stranger.
"""

import json
import os
import secrets
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.workers.home.files import Lock

command: str | None = None  # that this process is. Somebody else's program has none, and is not ours to stop.


class Supervisor(NamedTuple):
    pid: int
    command: str | None
    since: float

    def __str__(self) -> str:
        return f"process {self.pid} ({f'gkr-hnd {self.command}' if self.command else 'a Python program'})"


class Enrolment:
    """This process's place on the roll. A full disk does not keep a supervisor from its work."""

    def __init__(self, home: Path):
        self._path = _folder(home) / f"{secrets.token_hex(8)}.json"
        self._lock = Lock(partial := self._path.with_suffix(".partial"))
        with suppress(OSError):
            (home / "run").mkdir(mode=0o700, exist_ok=True)
            partial.parent.mkdir(exist_ok=True)
            partial.write_text(json.dumps(Supervisor(os.getpid(), command, time.time())))
            self._lock.acquire()
            partial.replace(self._path)

    def obey(self) -> None:
        with suppress(FileNotFoundError):
            self._path.with_suffix(".stop").unlink()
            if command:
                os.kill(os.getpid(), signal.SIGTERM)

    def close(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        self._lock.release()


def supervisors(home: Path) -> list[Supervisor]:
    return sorted(_roll(home).values(), key=lambda each: each.since)


def stop(home: Path, timeout: float) -> list[Supervisor]:
    """Returns once they have stopped their pools."""
    running, deadline = _roll(home), time.monotonic() + timeout
    asked = {path: each for path, each in running.items() if each.command}
    for path in asked:
        path.with_suffix(".stop").touch()
    while left := [each for path, each in _roll(home).items() if path in asked]:
        if time.monotonic() >= deadline:
            raise Unavailable(f"{', '.join(map(str, left))} has not stopped after {timeout:g} s; kill it")
        time.sleep(0.05)
    if programs := [str(each) for each in running.values() if not each.command]:
        others = "; the others have stopped" if asked else ""
        raise BadInput(
            f"{', '.join(programs)} runs a cluster through `Client`, and must end it itself{others}"
        )
    return list(asked.values())


def _roll(home: Path) -> dict[Path, Supervisor]:
    found = {}
    for path in _folder(home).glob("*.json"):
        with suppress(OSError, ValueError, TypeError):
            if Lock(path).taken():
                found[path] = Supervisor(*json.loads(path.read_bytes()))
            else:  # it was killed
                path.with_suffix(".stop").unlink(missing_ok=True)
                path.unlink()
    return found


def _folder(home: Path) -> Path:
    return home / "run" / "supervisors"
