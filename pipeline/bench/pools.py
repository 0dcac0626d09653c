"""What the queue costs, and what a second worker process gives."""

import statistics
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from gkr_hnd.protocol.registration import Model
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

from ..client.client import Client
from ..cluster.pools import Plan, Size
from ..cluster.supervisor import Cluster
from .experiments import hnd_tiny, prompt_input
from .models import backbone, install, random_input, random_source
from .roles import Roles
from .timing import Figures, Stopwatch, summary

_TASKS_A_BLOCK = 6  # execute, prove, verify, evaluate, settle, compose
_BATCH = 24


@contextmanager
def _workers(home: Home, model: Model, count: int) -> Iterator[Client]:
    """So many processes in all, each serving every role."""
    plan = Plan(home, model=model, size=Size(count, count), merged=True)
    with home.lock("cluster"), Cluster(plan, Broker.of(home), subprocess.DEVNULL) as cluster:
        while not cluster.ready.is_set():
            cluster.wait(0.05)
        yield Client(home.path)


def queue(home: Home, rounds: int) -> Figures:
    return {"overhead_seconds_a_task": _overhead(home), **_throughput(home, rounds)}


def _overhead(home: Home) -> float:
    """A job of many tiny blocks on one worker process, less the same work without a queue."""
    model = install(home, random_source(backbone(8, 2, 8, 32)), "many-blocks")
    x, watch = random_input(2, 8), Stopwatch()
    with _workers(home, model, 1) as client:
        for _ in range(6):
            with watch("queued"):
                client.run("many-blocks", x)
            with watch("direct"):
                Roles(home, model, x).chain(Stopwatch())
    queued, direct = (statistics.median(watch.laps[kind][1:]) for kind in ("queued", "direct"))
    return round((queued - direct) / (_TASKS_A_BLOCK * len(model.blocks)), 6)


def _throughput(home: Home, rounds: int) -> Figures:
    model, x, watch = hnd_tiny(home), prompt_input(128), Stopwatch()
    for count in (1, 2) * rounds:  # in turn, so that a slow minute counts against both
        with _workers(home, model, count) as client:
            for size, name in ((4, "warming"), (_BATCH, str(count))):
                with watch(name):
                    for job in [client.submit(model.id.hex(), x) for _ in range(size)]:
                        client.result(job)
    one, two = (_BATCH / statistics.median(watch.laps[count]) for count in "12")
    return {"jobs_a_second": [round(one, 3), round(two, 3)], "scaling": round(two / one, 2)}


def parallel(home: Home, rounds: int) -> Figures:
    """One job at a time, so that the gain is that of proving and checking its blocks at once."""
    model, x, watch = hnd_tiny(home), prompt_input(128), Stopwatch()
    for count in (1, 2) * rounds:
        with _workers(home, model, count) as client:
            for name in ["warming"] * 3 + [str(count)] * 6:
                with watch(name):
                    client.run(model.id.hex(), x)
    seconds = [summary(watch.laps[count]) for count in "12"]
    return {"seconds": seconds, "speed_up": round(seconds[0]["median"] / seconds[1]["median"], 2)}
