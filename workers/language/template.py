"""Renders a chat template as transformers does, in one bounded process that all threads share."""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any, cast

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES
from gkr_hnd.workers.home.text import quote

MAX_SECONDS = 2.0  # of processor time, so a busy machine refuses no honest template
MAX_MEMORY_BYTES = 512 << 20


def render(template: str, variables: dict[str, Any], now: datetime) -> str:
    """`now` is what the template's `strftime_now` tells."""
    request = {
        "template": template,
        "variables": variables,
        "now": now.isoformat(),
        "characters": MAX_PROMPT_BYTES,
    }
    match _sandbox.ask(request):
        case {"text": str(text)}:
            return text
        case {"raised": words}:
            raise BadInput(f"the model's chat template refuses these messages: {quote(words, 500)}")
        case {"exceeded": what}:
            limit = {
                "time": f"{MAX_SECONDS:g} seconds",
                "memory": f"{MAX_MEMORY_BYTES >> 20} MiB of memory",
                "output": f"{MAX_PROMPT_BYTES:,} characters",
            }[what]
            raise BadInput(f"the model's chat template needs more than {limit} for these messages")
        case answer:
            raise BadInput(f"the model's chat template cannot be rendered: {quote(answer['failed'], 500)}")


class _Sandbox:
    """Starts sandbox.py when it is first needed, and again after it has ended."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def ask(self, request: dict[str, Any]) -> Any:
        with self._lock:
            try:
                line = self._exchange(json.dumps(request).encode() + b"\n")
            except OSError as error:
                self.stop()
                raise Unavailable(f"cannot run the process that renders chat templates: {error}") from None
            except BaseException:  # after Ctrl-C, this answer must not reach the next caller
                self.stop()
                raise
            if line.endswith(b"\n"):
                return json.loads(line)
            if (code := self.stop()) == -signal.SIGPROF:
                return {"exceeded": "time"}
            raise Unavailable(f"the process that renders chat templates ended with code {code}")

    def stop(self) -> int | None:
        process, self._process = self._process, None
        if not process:
            return None
        process.kill()
        with suppress(OSError), process:  # closes the pipes, and waits
            pass
        return process.wait()

    def _exchange(self, line: bytes) -> bytes:
        if not self._process or self._process.poll() is not None:
            self.stop()
            program = Path(__file__).with_name("sandbox.py")
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(program), str(MAX_SECONDS), str(MAX_MEMORY_BYTES)],
                bufsize=0,  # a fork would copy a buffer's lock, and what it has yet to write
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                start_new_session=True,  # Ctrl-C is for the caller
            )
        requests, answers = (cast(IO[bytes], pipe) for pipe in (self._process.stdin, self._process.stdout))
        while line:
            line = line[requests.write(line) :]
        answer = bytearray()
        while not answer.endswith(b"\n") and (chunk := answers.read(1 << 16)):
            answer += chunk
        return bytes(answer)


_sandbox = _Sandbox()
atexit.register(_sandbox.stop)
os.register_at_fork(after_in_child=_sandbox.forget)  # the parent keeps its process
