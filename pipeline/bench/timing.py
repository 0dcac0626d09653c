"""Stopwatches, and the summary of what they read."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

Figures = dict[str, Any]


def summary(seconds: Sequence[float]) -> Figures:
    """The median, and the least and greatest as its spread."""
    values = statistics.median(seconds), min(seconds), max(seconds)
    return {name: round(value, 6) for name, value in zip(("median", "least", "most"), values, strict=True)}


class Stopwatch:
    def __init__(self) -> None:
        self.laps: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.laps[name].append(time.perf_counter() - started)

    def sum(self, *names: str) -> list[float]:
        return [sum(laps) for laps in zip(*(self.laps[name] for name in names), strict=True)]


def clocked(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and seconds of this process's processor time."""
    wall, processor = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - processor
