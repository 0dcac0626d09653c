"""What the tests in this folder share: a small model, batches of jobs, and plain Celery workers."""

import json
import os
import sys
from contextlib import suppress
from functools import cache

import numpy as np
import psutil
from safetensors.numpy import save_file

from gkr_hnd.pipeline import Client, Unavailable
from gkr_hnd.pipeline.cluster import overview
from gkr_hnd.pipeline.cluster.pools import Plan
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.workers.home.home import Home
from support.live_harness import PATIENCE, TESTS, wait_for
from support.parties import Parties, random_checkpoint, random_input, small_hnd

SMALL = small_hnd()


def small_checkpoint(folder):
    if not folder.exists():
        folder.mkdir()
        config = {
            "model_type": "hnd",
            "hidden_size": SMALL.width,
            "num_attention_heads": SMALL.heads,
            "intermediate_size": SMALL.d_ff,
            "num_hidden_layers": SMALL.blocks,
            "rms_norm_eps": 1e-5,
            "attn_norm_eps": 1e-5,
        }
        (folder / "config.json").write_text(json.dumps(config))
        save_file(random_checkpoint(SMALL), folder / "model.safetensors")
    return folder


def small_home(lab, name="home", **settings):
    """Plays every role, with the model `small` beside hnd-tiny."""
    home = lab.home(name, **settings)
    Client(home).register(small_checkpoint(lab.folder / "small"), "small")
    return home


def small_input(seed=0):
    return random_input(SMALL, seed=seed)


@cache
def small_output(seed=0):
    """Computed with no broker."""
    return _parties().run(_parties().order(small_input(seed)))[1]


@cache
def _parties():
    return Parties.random()


class Batch:
    """Jobs on `small`, with different inputs."""

    def __init__(self, client, count):
        self.client = client
        self.jobs = [client.submit("small", small_input(index % 4)) for index in range(count)]

    def statuses(self):
        return [self.client.status(job).status for job in self.jobs]

    def in_flight(self):
        wait_for(
            lambda: {*self.client.status(self.jobs[0]).blocks.values()} != {"pending"}, "a first verdict"
        )
        return self

    def check(self):
        """All end accepted, with the exact output. This only watches, so it cannot be what resends them."""
        for index, job in enumerate(self.jobs):
            ended(self.client, job)
            assert np.array_equal(self.client.result(job, timeout=PATIENCE).output, small_output(index % 4))


def ended(client, job):
    wait_for(lambda: client.status(job).status not in ("queued", "running"), "the job to end")
    return client.status(job)


def places(home):
    """The rows of `status`, by model, block, role and party."""
    home = Home(home)
    with suppress(Unavailable):
        rows = overview.queues(home, Monitor(Broker.of(home)))
        return {(row["model"], row["block"], row["role"], row["party"]): row for row in rows}
    return {}


def queues_of(home):
    return [queue for pool in Plan(Home(home)).pools() for queue in pool.queues]


def plain_worker(lab, home, *words, app="gkr_hnd.tasks.worker", queues=None, processes=1):
    command = [sys.executable, "-m", "celery", "-A", app, "worker", "--concurrency", processes, *words]
    command += ["-Q", queues or ",".join(queues_of(home)), "-n", f"{os.urandom(4).hex()}@%h"]
    return lab.spawn(*command, env={"GKR_HND_HOME": home, "PYTHONPATH": TESTS})


def rigged_worker(lab, home, processes=1):
    return plain_worker(lab, home, app="support.rigged_app", processes=processes)


def rig(home, **actions):
    """What a rigged worker does from now on, such as `prove_1="die"`."""
    (partial := home / "rig.partial").write_text(json.dumps(actions))
    partial.replace(home / "rig.json")


def steps_of(home, job):
    """The steps of this job that rigged workers have begun, such as `prove_1`, each with its process id."""
    log = home / "steps.log"
    lines = [line.split() for line in log.read_text().splitlines()] if log.exists() else []
    return [(step, int(pid)) for root, step, pid in lines if root == job]


def child_of(supervisor, word):
    """The supervisor's child whose command line holds `word`, if it is running."""
    for child in psutil.Process(supervisor.pid).children():
        with suppress(psutil.Error):
            if word in " ".join(child.cmdline()):
                return child
    return None


def job_keys(server):
    """Every key in Redis, but for those that say which workers are up."""
    return [key for key in server.redis.keys("*") if not key.endswith(b".public.workers")]
