"""Processor time and peak memory at a usual size, and at ten times it: the table of docs/files.md.

    PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 python tests/pipeline/limits/measure_growth.py

Every role runs in this process. Memory is what Python and NumPy allocate during the work, by tracemalloc.
"""

import tempfile
import time
import tracemalloc
from functools import cache
from pathlib import Path

from support.homes import serve

from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.bench.models import backbone, random_input, random_source
from gkr_hnd.pipeline.client.registering import install
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.ledger import Ledger, Status


def cost(work, repeats):
    """The least time of a few runs, then the memory of one more, since tracing slows it."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak


class Cases:
    """Each method sets one size up, and returns the work to measure."""

    def __init__(self, path):
        self.path, self.client, self.queued = path, Client(path), 0
        self.model = cache(self._model)

    def _model(self, width, blocks):
        source = random_source(backbone(width, 8, 4 * width, blocks))
        install(Home(self.path), source, name := f"{width}x{blocks}")
        return name

    def job(self, width=128, blocks=1, rows=32):
        name, x = self.model(width, blocks), random_input(rows, width)
        return lambda: self.client.result(serve(self.path, self.client.submit(name, x)))

    def tokens(self, rows):
        return self.job(width=512, rows=rows)

    def width(self, width):
        return self.job(width=width)

    def blocks(self, blocks):
        return self.job(blocks=blocks)

    def receipt(self, blocks):
        receipt = self.job(blocks=blocks)().receipt
        print(f"(a receipt of {len(receipt):,} bytes)")
        return lambda: Client(self.path).audit(receipt)

    def queue(self, count):
        """One more job: its submission, its status, the dispatcher's look at the queue, and its end."""
        name, x, ledger = self.model(128, 1), random_input(1, 128), Ledger(self.path)
        for _ in range(count - self.queued):
            self.client.submit(name, x)
        self.queued = count

        def work():
            job = self.client.status(self.client.submit(name, x)).job
            ledger.oldest(Status.QUEUED, 8)
            self.client.cancel(job)

        return work


def main(cases):
    for name, usual in {"tokens": 128, "width": 128, "blocks": 8, "receipt": 8, "queue": 999}.items():
        (t0, m0), (t1, m1) = (cost(getattr(cases, name)(size), 3) for size in (usual, 10 * usual))
        seconds = f"{1000 * t0:,.1f} → {1000 * t1:,.1f} ms | ×{t1 / t0:.1f}"
        memory = f"{m0 / 1e6:,.2f} → {m1 / 1e6:,.2f} MB | ×{m1 / m0:.1f}"
        print(f"| {name} | {usual:,} → {10 * usual:,} | {seconds} | {memory} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Cases(Path(folder)))
