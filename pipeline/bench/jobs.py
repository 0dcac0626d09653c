"""Whole jobs, on a real cluster that `gkr-hnd up` runs."""

import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.workers.home.home import Home

from ..client.client import Client
from .models import random_input
from .timing import Figures, Stopwatch, summary

COMMAND = [sys.executable, "-P", "-m", "gkr_hnd.pipeline.cli"]


def command(home: Home | None, *words: object, environment: Mapping[str, str] | None = None) -> str:
    words += ("--home", home.path) if home else ()
    done = subprocess.run(
        [*COMMAND, *map(str, words)], stdin=subprocess.DEVNULL, capture_output=True, env=environment
    )
    if done.returncode:
        raise Unavailable(f"`gkr-hnd {words[0]}` failed in the benchmark: {done.stderr.decode()[-400:]}")
    return done.stdout.decode()


@contextmanager
def cluster(home: Home, *options: str) -> Iterator[psutil.Process]:
    with subprocess.Popen(
        [*COMMAND, "up", "--home", home.path, *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as up:
        try:
            if not up.stdout or up.stdout.readline() != b"ready\n":
                raise Unavailable("`gkr-hnd up` did not start in the benchmark")
            yield psutil.Process(up.pid)
        finally:
            up.terminate()


@contextmanager
def memory(root: psutil.Process, interval: float = 0.1) -> Iterator[Figures]:
    """Peaks, sampled: the largest resident process, and all of them with shared pages counted once."""
    peaks, done = {"process": 0, "cluster": 0}, threading.Event()

    def sample() -> None:
        while True:
            with suppress(psutil.Error):
                usage = [process.memory_full_info() for process in (root, *root.children(recursive=True))]
                peaks["process"] = max(peaks["process"], *(one.rss for one in usage))
                peaks["cluster"] = max(peaks["cluster"], sum(getattr(one, "pss", one.rss) for one in usage))
            if done.wait(interval):
                return

    (thread := threading.Thread(target=sample)).start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def measure_job(home: Home, up: psutil.Process, name: str, rows: int, runs: int) -> Figures:
    """From `submit` to a checked result: through the client, and through `gkr-hnd run`."""
    client, watch = Client(home.path), Stopwatch()
    x = random_input(rows, home.models.find(name).family.width)
    np.save(path := Path(home.run, "input.npy"), x)
    with watch("first"):
        client.run(name, x)
    with memory(up) as peaks:  # sampling costs time, so these runs are not timed
        for _ in range(2):
            client.run(name, x)
    for _ in range(runs):
        with watch("client"):
            receipt = client.run(name, x).receipt
        with watch("command"):
            command(home, "run", name, "--input", path, "--output", home.run / "output.npy")
    seconds = {kind: summary(laps) for kind, laps in watch.laps.items()}
    return {"tokens": rows, "seconds": seconds, "receipt_bytes": len(receipt), "peak_bytes": peaks}


def measure_startup(home: Home, name: str, runs: int) -> Figures:
    watch, client = Stopwatch(), Client(home.path)
    np.save(path := Path(home.run, "input.npy"), random_input(8, home.models.find(name).family.width))
    for _ in range(runs):
        with watch("help"):
            subprocess.run([*COMMAND, "--help"], capture_output=True, check=True)
        with watch("submit"):
            job = command(home, "submit", name, "--input", path)
        client.cancel(job)
    return {kind: summary(laps) for kind, laps in watch.laps.items()}
