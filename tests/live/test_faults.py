"""Whatever breaks while jobs are in flight, each ends accepted with the exact output."""

import random
import signal

import psutil
import pytest
from support.live_harness import wait_for
from support.live_relay import Relay
from support.live_tools import Batch, child_of, places, small_home

from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cluster.server import program
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home


class Bench:
    """One `up` on its embedded server, with a stream of jobs to disturb."""

    def __init__(self, lab):
        self.lab, self.home = lab, small_home(lab)
        self.client, self.up = Client(self.home), lab.up(self.home)
        self.redis = Broker.of(Home(self.home)).connect()

    def jobs(self, count=12):
        return Batch(self.client, count).in_flight()

    def pool(self, role):
        return wait_for(lambda: child_of(self.up, f"queue.{role}."), f"the {role} pool")


@pytest.fixture(scope="module")
def bench(shared_lab):
    return Bench(shared_lab)


def test_pool_children_are_killed(bench):
    batch = bench.jobs()
    for role in ("prover", "verifier", "evaluator"):
        for child in bench.pool(role).children():
            child.kill()
    batch.check()


def test_whole_workers_are_killed(bench):
    batch, pools = bench.jobs(), [bench.pool(role) for role in ("prover", "verifier", "evaluator")]
    children = [child for pool in pools for child in pool.children()]
    for pool in pools:
        pool.kill()
    batch.check()
    assert not set(children) & set(bench.lab.running())
    assert "the prover pool ended with status -9; starting it again" in bench.up.err


def test_the_server_is_killed(bench):
    batch = bench.jobs()
    child_of(bench.up, program().name).kill()
    batch.check()
    wait_for(lambda: {row["served"] for row in places(bench.home).values()} == {True}, "all to serve again")


def test_blobs_are_lost_or_damaged(bench):
    (evaluators := bench.pool("evaluator")).suspend()
    try:
        batch = Batch(bench.client, 2)
        wait_for(lambda: sum(map(bench.redis.llen, bench.redis.keys("*.queue.evaluator.*"))) >= 5, "queries")
        for index, key in enumerate(sorted(bench.redis.keys("*.public.*." + "?" * 64))):
            bench.redis.hset(key, 0, b"damaged") if index % 2 else bench.redis.delete(key)
    finally:
        evaluators.resume()
    batch.check()


def test_messages_come_twice_and_out_of_order(bench):
    (verifiers := bench.pool("verifier")).suspend()
    try:
        batch = Batch(bench.client, 4)
        wait_for(lambda: sum(map(bench.redis.llen, bench.redis.keys("*.queue.verifier.*"))) >= 11, "proofs")
        items = [
            (key, item) for key in bench.redis.keys("*.queue.*") for item in bench.redis.lrange(key, 0, -1)
        ]
        for key, item in random.Random(0).sample(2 * items, 2 * len(items)):
            bench.redis.rpush(key, item)
    finally:
        verifiers.resume()
    batch.check()
    receipts = [bench.client.result(job).receipt for job in batch.jobs]
    for key, item in items:  # and once more, after the jobs have ended
        bench.redis.lpush(key, item)
    Batch(bench.client, 1).check()
    assert receipts == [bench.client.result(job).receipt for job in batch.jobs]


def test_the_waiting_client_is_killed(bench):
    (evaluators := bench.pool("evaluator")).suspend()
    try:
        batch = Batch(bench.client, 1)
        result = bench.lab.start("result", batch.jobs[0])
        wait_for(
            lambda: any("jobs.sqlite" in file.path for file in psutil.Process(result.pid).open_files()),
            "the client",
        )
        result.stop(signal.SIGKILL)
    finally:
        evaluators.resume()
    batch.check()


def test_up_is_killed_and_resumes_its_jobs(bench):
    batch = bench.jobs(8)
    bench.pool("evaluator").suspend()
    last = Batch(bench.client, 1)
    before = bench.up.stop(signal.SIGKILL)
    bench.lab.check_nothing_left()
    assert last.statuses() in (["queued"], ["running"])
    bench.up = bench.lab.up(bench.home)
    batch.check()
    last.check()
    assert "rejected" not in before.err + bench.up.err


def test_a_host_is_cut_off_and_comes_back(lab):
    server = lab.server()
    home = small_home(lab, broker=server.url)
    with Relay(server.port) as relay:
        near = [lab.worker(home, role) for role in ("verifier", "evaluator")]
        far = lab.worker(home, "prover", "--broker", relay.url)
        for worker in [*near, far]:
            worker.ready()
        batch = Batch(Client(home), 12).in_flight()
        relay.cut()
        wait_for(lambda: not places(home)["small", "0", "prover", "self"]["served"], "the host to be missed")
        relay.mend()
        batch.check()
