"""A child process, in a group of its own, that is started again when it dies and never outlives us."""

import logging
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from gkr_hnd.workers.home.files import no_fork

log = logging.getLogger("gkr_hnd")

# What Celery, kombu and billiard read from the environment. It is meant for the program that we live in: its
# own Celery app, its Django project, or the worker in whose task we are called.
_FOREIGN = re.compile(
    r"(CELERY|DJANGO|KOMBU|_MP_FORK)_.*|C_(BENCH.*|FAKEFORK|IMPDEBUG|REMDEBUG|STRICT_APP|WARN_APP|WNOCONF)"
    r"|APP|BROKER_URL|CONFIG_MODULE|LOADER|RESULT_BACKEND|SKIP_CHECKS"  # the `celery` command's own options
    r"|FORKED_BY_MULTIPROCESSING|MP_LOG|MP_MAIN_FILE|PICKLE_PROTOCOL|REMAP_SIGTERM|USE_FAST_LOCALS"
    r"|PYTHONINSPECT|PYTHONWARNINGS"
)


def _inherited() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not _FOREIGN.fullmatch(name)}
    if kept.get("NO_COLOR"):
        kept["NO_COLOR"] = "1"  # any value means yes, but `celery` takes only a boolean
    return kept


class Child:
    """Call `tend` from one long-lived thread: Linux ties a child's life to the thread that started it."""

    def __init__(
        self,
        label: str,
        command: Sequence[str],
        folder: Path,
        output: IO[bytes] | int,
        environment: Mapping[str, str] | None = None,
        abort: signal.Signals = signal.SIGTERM,
    ):
        self.label, self._command, self._folder, self._output = label, command, folder, output
        self._environment, self._abort = {**_inherited(), **(environment or {})}, abort
        self._process: subprocess.Popen[bytes] | None = None
        self._started = self._delay = 0.0

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def ready(self) -> bool:
        """A subclass may know better."""
        return self.alive

    @property
    def failing(self) -> bool:
        return self._delay > 0 and time.monotonic() - self._started < 5

    def log_to(self, output: int) -> None:
        self._output = output

    def tend(self) -> None:
        if self.alive:
            return
        if self._process:
            log.warning("%s ended with status %s; starting it again", self.label, self._process.returncode)
            # One that dies at once, time after time, is not started more often than every few seconds.
            self._delay = min(4, 2 * self._delay + 0.25) if time.monotonic() - self._started < 5 else 0
            self.wait(0)
        if time.monotonic() >= self._started + self._delay:
            launcher = [
                sys.executable,
                "-I",
                "-S",
                str(Path(__file__).with_name("launch.py")),
                str(os.getpid()),
            ]
            self._started = time.monotonic()
            with no_fork:  # Popen waits for a pipe to close, and a fork of our host would keep that open
                self._process = subprocess.Popen(
                    [*launcher, *self._command],
                    stdin=subprocess.DEVNULL,
                    stdout=self._output,
                    stderr=self._output,
                    cwd=self._folder,
                    env=self._environment,
                    start_new_session=True,
                )

    def drain(self) -> None:
        """Ask it to finish its work and end."""
        if self._process:
            self._process.terminate()

    def abort(self) -> None:
        if self._process:
            self._process.send_signal(self._abort)

    def wait(self, seconds: float) -> None:
        """Then kill whatever is left of its group."""
        if process := self._process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(seconds)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            self._process = None
