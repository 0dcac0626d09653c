"""The command line: a thin shell over the client. Commands import what they need, so that --help is quick."""

import json
import logging
import os
import signal
import sys

from gkr_hnd.crypto.errors import BadInput

from ..formats.terminal import Notices, say
from ..platforms import require_posix
from . import (
    acl,
    audit,
    chat,
    flower,
    generate,
    jobs,
    models,
    parties,
    pools,
    provider,
    serve,
    status,
    supervisors,
    tools,
    upkeep,
)
from .common import Report, app

__all__ = [
    "acl",
    "audit",
    "chat",
    "flower",
    "generate",
    "jobs",
    "main",
    "models",
    "parties",
    "pools",
    "provider",
    "serve",
    "status",
    "supervisors",
    "tools",
    "upkeep",
]


def main() -> None:
    try:
        require_posix()
    except BadInput as error:
        Report("--json" in sys.argv).failed(error)
        sys.exit(2)
    _hide_password()
    from ..cluster import roll

    roll.command = "".join(sys.argv[1:2])
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if stop != signal.SIGHUP or signal.getsignal(stop) != signal.SIG_IGN:  # as nohup leaves it
            signal.signal(stop, _interrupt)
    log = logging.getLogger("gkr_hnd")
    log.addHandler(Notices())
    log.propagate = False
    try:
        app(prog_name="gkr-hnd")
    except SystemExit as ending:
        # The parser has refused the command line, and has said so only on standard error.
        if "--json" in sys.argv and (refusal := getattr(ending.__context__, "format_message", None)):
            say(json.dumps({"status": "error", "error": refusal()}))
        raise


def _interrupt(number: int, frame: object) -> None:
    """Once: a second signal must not cut short the stopping of our children."""
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda *_: None)
    raise KeyboardInterrupt(number)


def _hide_password() -> None:
    """Start again with the broker URL in the environment, where other users' `ps` cannot read it."""
    for at, word in enumerate(sys.argv):
        words = (
            sys.argv[at : at + 2] if word == "--broker" else [word] if word.startswith("--broker=") else []
        )
        if words and "@" in words[-1]:
            start = len(sys.orig_argv) - len(sys.argv) + at
            command = sys.orig_argv[:start] + sys.orig_argv[start + len(words) :]
            os.execve(
                sys.executable, command, {**os.environ, "GKR_HND_BROKER": words[-1].removeprefix("--broker=")}
            )
