"""A backlog, a Redis that fills up, and pools that are scaled while jobs run."""

import pytest
from support.live_harness import wait_for
from support.live_tools import Batch, job_keys, places, small_home

from gkr_hnd.pipeline import Client

PASSWORD = "s3cret-word"


class Bench:
    def __init__(self, lab):
        self.lab, self.server = lab, lab.server()
        self.server.redis.config_set("requirepass", PASSWORD)  # not on the server's command line either
        self.server.redis.connection_pool.connection_kwargs["password"] = PASSWORD
        self.url = self.server.url.replace("//", f"//:{PASSWORD}@")
        self.home = small_home(lab, broker=self.url)
        self.client, self.up = Client(self.home), lab.up(self.home, "--broker", self.url)

    def memory(self):
        """Without the buffers of connections, which the server resizes as it likes."""
        info = self.server.redis.info("memory")
        return info["used_memory"] - info["mem_clients_normal"]

    def processes(self, block):
        return places(self.home)["small", block, "prover", "self"]["processes"]

    def scale(self, to):
        return self.lab.cli("scale", "small", "--role", "prover", "--block", 1, "--to", to, "--json").json


@pytest.fixture(scope="module")
def bench(shared_lab):
    return Bench(shared_lab)


def test_200_jobs_finish_and_redis_returns_to_its_baseline(bench):
    Batch(bench.client, 8).check()
    wait_for(lambda: not job_keys(bench.server), "the jobs to be swept")
    baseline, batch, posted = bench.memory(), Batch(bench.client, 200), []

    def watched():
        posted.append(len(bench.server.redis.keys("*.request")))
        return bench.client.status(batch.jobs[-1]).status == "accepted"

    wait_for(watched, "the last job", 600)
    batch.check()
    assert 0 < max(posted) <= 8
    wait_for(lambda: not job_keys(bench.server), "the jobs to be swept")
    assert bench.memory() < baseline + 200_000


def test_a_full_redis_is_named_and_corrupts_nothing(bench):
    batch = Batch(bench.client, 16).in_flight()
    bench.server.redis.config_set("maxmemory", 100_000)
    try:
        last = Batch(bench.client, 1)
        assert "Redis is full" in bench.lab.cli("result", last.jobs[0], "--timeout", 0.5, code=4).err
        wait_for(lambda: "Redis is full" in bench.up.err, "`up` to say so")
    finally:
        bench.server.redis.config_set("maxmemory", 0)
    batch.check()
    last.check()


def test_scaling_up_and_down_loses_no_job(bench):
    for to, processes in ((3, 3), (2, 2), (0, 1)):
        batch = Batch(bench.client, 12)
        assert bench.scale(to)["most"] == to
        wait_for(
            lambda n=processes: (bench.processes("0"), bench.processes("1")) == (1, n), f"{to} processes"
        )
        batch.check()
    wait_for(lambda: len(bench.up.descendants()) == 6, "the replaced pools to end")


def test_a_block_autoscales_between_its_bounds(bench):
    assert bench.scale("2-4") | {"model": ""} == {
        "model": "",
        "role": "prover",
        "block": "1",
        "least": 2,
        "most": 4,
    }
    wait_for(lambda: bench.processes("1") == 2, "the least number of processes")
    pool = next(process for process in bench.up.descendants() if "--autoscale" in process.cmdline())
    for child in (held := pool.children()):
        child.suspend()  # so that work piles up
    batch = Batch(bench.client, 8)
    wait_for(lambda: bench.processes("1") in (3, 4), "more processes")
    for child in held:
        child.resume()
    batch.check()


def test_the_password_is_in_no_log_and_no_process_list(bench):
    outcomes = [
        bench.lab.cli("status", "--json", "--broker", bench.url),
        bench.lab.cli("status", f"--broker={bench.url.replace(PASSWORD, PASSWORD + '2')}"),
    ]
    assert "refuses the user name or password" in outcomes[1].out
    commands = [process.cmdline() for process in bench.lab.running()]
    bench.server.kill()
    wait_for(lambda: "no Redis server answers" in bench.up.err, "`up` to miss the server")
    assert PASSWORD not in str([outcomes, commands, bench.up.stop()])
