"""Progress on standard error: a bar on a terminal, and a few lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..formats.terminal import tell

if TYPE_CHECKING:
    from ..client.results import JobStatus


@contextmanager
def committing() -> Iterator[Callable[[int, int], None]]:
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        bar = Progress(console=Console(stderr=True), transient=True)
        task = bar.add_task("committing weights", total=None)

        def move(done: int, total: int) -> None:
            bar.start()  # no sooner, or it would hide the bars of a download
            bar.update(task, completed=done, total=total)

        try:
            yield move
        finally:
            bar.stop()
        return
    shown = {0}

    def line(done: int, total: int) -> None:
        if (fifths := 5 * done // total) not in shown:
            shown.add(fifths)
            tell(f"committing weights [{'#' * 4 * fifths:<20}] {20 * fifths}% of {total:,}")

    yield line


def by_block() -> Callable[["JobStatus"], None]:
    shown: set[str] = set()

    def lines(status: "JobStatus") -> None:
        for block, verdict in status.blocks.items():
            if verdict != "pending" and block not in shown:
                shown.add(block)
                tell(f"block {block} {verdict} ({len(shown)}/{len(status.blocks)})")

    return lines
