"""Steps that hang, crash, repeat themselves or lie, in a plain Celery worker beside `gkr-hnd dispatch`."""

import os
import signal

import pytest
from support.live_harness import wait_for
from support.live_tools import Batch, ended, job_keys, rig, rigged_worker, small_home, small_input, steps_of

from gkr_hnd.pipeline import Client, Unavailable


class Bench:
    def __init__(self, lab):
        self.lab, self.server = lab, lab.server()
        self.home = small_home(lab, broker=self.server.url, step_deadline=10)
        self.client, self.worker = Client(self.home), rigged_worker(lab, self.home, processes=3)
        lab.start("dispatch").ready()

    def reached(self, job, step):
        """The id of the process that is at this step."""
        return wait_for(lambda: dict(steps_of(self.home, job)).get(step), step)

    def count(self, job, step):
        return [name for name, _ in steps_of(self.home, job)].count(step)

    def settled(self):
        wait_for(lambda: not job_keys(self.server), "Redis to hold nothing of any job")


@pytest.fixture(scope="module")
def shared(shared_lab):
    return Bench(shared_lab)


@pytest.fixture
def bench(shared):
    yield shared
    rig(shared.home)
    shared.settled()
    assert shared.worker.alive


def test_every_message_is_sent_twice(bench):
    rig(bench.home, all="twice")
    Batch(bench.client, 2).check()


def test_a_step_killed_halfway_and_one_past_its_deadline_run_again(bench):
    rig(bench.home, prove_0="hang", evaluate_1="hang")
    batch = Batch(bench.client, 1)
    os.kill(bench.reached(batch.jobs[0], "prove_0"), signal.SIGKILL)
    bench.reached(batch.jobs[0], "evaluate_1")
    rig(bench.home, evaluate_1="hang")
    wait_for(lambda: bench.count(batch.jobs[0], "evaluate_1") > 1, "a second try")
    rig(bench.home)
    batch.check()


def test_a_step_that_always_crashes_fails_the_job_and_blames_nobody(bench):
    rig(bench.home, prove_1="die")
    job = bench.client.submit("small", small_input())
    failed = bench.lab.cli("result", job, "--json", code=4).json
    assert [failed[name] for name in ("status", "block", "step", "reason")] == [
        "failed",
        "1",
        "prove",
        "crash",
    ]
    assert "Nobody was caught cheating" in failed["error"]
    assert bench.count(job, "prove_1") == 4


def test_a_rejection_stops_the_rest_of_the_job(bench):
    rig(bench.home, evaluate_0="lie", execute_1="hang")
    job = bench.client.submit("small", small_input())
    status = ended(bench.client, job)
    assert (status.status, status.block, status.step, status.reason) == (
        "rejected",
        "0",
        "settle",
        "evaluation",
    )
    wait_for(lambda: not bench.server.redis.keys(f"*{job}.request"), "the job to be withdrawn")
    rig(bench.home)
    Batch(bench.client, 1).check()
    bench.settled()
    assert not bench.count(job, "prove_1") + bench.count(job, "execute_2")


def test_a_job_is_cancelled_and_another_expires(bench):
    rig(bench.home, verify_2="ignore")
    cancelled, expired = (bench.client.submit("small", small_input(), expires_in=life) for life in (999, 2))
    bench.reached(cancelled, "verify_2")
    assert bench.client.cancel(cancelled).status == "cancelled"
    with pytest.raises(Unavailable, match="expired"):
        bench.client.result(expired, timeout=90)
    bench.settled()
    assert bench.client.status(cancelled).status == "cancelled"


def test_a_pool_that_is_stopped_on_purpose_uses_up_no_try(lab):
    server = lab.server()
    home = small_home(lab, broker=server.url)
    rig(home, execute_0="hang")
    worker, job = rigged_worker(lab, home), Client(home).submit("small", small_input())
    lab.start("dispatch")
    # By the time that a repeat is sent, the pool has heard that its process began the step.
    wait_for(lambda: steps_of(home, job) and server.redis.keys("*.queue.prover.*"), "a repeat to wait")
    (state,) = [
        key for key in server.redis.keys(f"*.private.{job}") if server.redis.hget(key, "tries.execute.0")
    ]
    worker.stop(signal.SIGUSR2)  # as its supervisor does
    assert not server.redis.hget(state, "tries.execute.0")


def test_a_job_that_waits_behind_others_says_so(bench):
    rig(bench.home, execute_0="ignore")
    batch = Batch(bench.client, 9)
    bench.reached(batch.jobs[7], "execute_0")

    def complaint():
        with pytest.raises(Unavailable) as caught:
            bench.client.result(batch.jobs[8], timeout=0)
        return str(caught.value)

    wait_for(lambda: "behind the running jobs (8)" in complaint(), "the backlog to be named")
    for job in batch.jobs:
        bench.client.cancel(job)


def test_a_text_whose_receipt_nobody_could_read_fails_by_name(bench):
    rig(bench.home, all="cramped")
    job = bench.client.submit_prompt("hnd-tiny", "ROMEO", max_new_tokens=2)
    with pytest.raises(Unavailable, match="raise `segment_megabytes`"):
        bench.client.result(job)
