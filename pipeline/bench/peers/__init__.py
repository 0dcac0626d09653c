"""What a user would run instead, unverified. Neither is a dependency, so each has its own process."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..timing import Figures, clocked, summary

_NEEDS = {"llamacpp": ("llama_cpp", "gguf"), "pytorch": ("torch", "transformers")}


class Peer:
    """Answers of so many tokens, on every core. If it is not installed, it gives no figures."""

    def __init__(self, name: str, folder: Path, prompt: int, new: int):
        self._name, self._installed = name, all(map(importlib.util.find_spec, _NEEDS[name]))
        self._words = [sys.executable, "-P", "-m", f"{__name__}.{name}", folder, prompt, new, os.cpu_count()]
        self._laps: list[list[float]] = []

    @contextmanager
    def started(self) -> Iterator[Callable[[], None]]:
        """Gives what times one answer. Between answers the peer sleeps."""
        if not self._installed:
            yield lambda: None
            return
        words, pipe = list(map(str, self._words)), subprocess.PIPE
        with (
            tempfile.TemporaryFile("w+") as log,
            subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=log, text=True, bufsize=1) as process,
        ):

            def heard() -> list[float]:
                if not (line := process.stdout and process.stdout.readline()):
                    log.seek(0)
                    raise RuntimeError(f"the peer {self._name} ended: {log.read()[-1000:]}")
                return list(json.loads(line))

            def lap() -> None:
                print(file=process.stdin)
                self._laps.append(heard())

            heard()  # its first answer only warms it
            yield lap

    def figures(self) -> Figures | None:
        if not self._laps:
            return None
        wall, processor = zip(*self._laps, strict=True)
        return {"seconds": summary(wall), "processor_seconds": summary(processor)}


def serve(answer: Callable[[], None]) -> None:
    """The peer's side: one answer at once, and one for each line that it reads."""
    while True:
        print(json.dumps(clocked(answer)), flush=True)
        if not sys.stdin.readline():
            return
