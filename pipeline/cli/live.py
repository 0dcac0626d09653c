"""A text on a terminal, piece by piece as it is accepted."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..formats.terminal import say
from .common import Report

if TYPE_CHECKING:
    from ..client.results import JobStatus, Result
    from ..client.stream import Stream

_ERASE = "\r\x1b[K"


def is_live(report: Report) -> bool:
    return not report.as_json and sys.stdout.isatty()


def show(report: Report, start: Callable[..., "Stream"], cancels: bool = False) -> "Result":
    """`start` takes `progress`. Unless it `cancels`, an interrupted job goes on, for `result` to fetch."""
    begun = False

    def progress(status: "JobStatus") -> None:
        if not begun and sys.stderr.isatty():
            done = sum(state != "pending" for state in status.blocks.values())
            print(
                f"{_ERASE}verifying: {done} of {len(status.blocks)} blocks\r",
                end="",
                file=sys.stderr,
                flush=True,
            )

    stream = start(progress=progress)
    report.known["job"] = stream.job
    try:
        for piece in stream:
            _erase(not begun)
            begun = True
            say(piece, end="")
    except KeyboardInterrupt:
        if cancels:
            stream.close()
        raise
    finally:
        _erase(not begun)
        say("")
    return stream.result


def _erase(shown: bool) -> None:
    if shown and sys.stderr.isatty():
        print(_ERASE, end="", file=sys.stderr, flush=True)
