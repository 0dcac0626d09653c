"""What anyone who can write to Redis may put on a queue neither stops a worker nor runs anything."""

import base64
import json
from dataclasses import replace

import msgpack
import pytest
from support.live_harness import wait_for
from support.live_tools import Batch, job_keys, queues_of, rig, rigged_worker, small_home, steps_of

from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.message import Cause, Failure, Step, envelope, unwrap


class Bench:
    """A job is held open, and its first message kept, for the tests to alter."""

    def __init__(self, lab):
        self.lab, self.server = lab, lab.server()
        self.home, self.redis = small_home(lab, broker=self.server.url), self.server.redis
        self.client = Client(self.home)
        self.batch = Batch(self.client, 1)
        lab.start("dispatch").ready()
        self.queue = wait_for(lambda: self.redis.keys("*.queue.*"), "a message")[0].decode()
        self.item = self.redis.lindex(self.queue, 0)
        rig(self.home, verify_2="ignore")
        self.worker = rigged_worker(lab, self.home)
        self.batch.in_flight()

    def altered(self, embed=None, headers=None, **changes):
        item = json.loads(self.item)
        arguments, options, _ = msgpack.unpackb(base64.b64decode(item["body"]))
        item["headers"] |= headers or {}
        return json.dumps(item | {"body": packed([arguments, options, embed or {}])} | changes)

    def survives(self, *items, queue=None):
        self.redis.lpush(queue or self.queue, *items)
        wait_for(lambda: not self.redis.llen(queue or self.queue) or not self.worker.alive, "an empty queue")
        seen = len(steps_of(self.home, self.batch.jobs[0]))
        self.redis.lpush(self.queue, self.item)
        wait_for(lambda: len(steps_of(self.home, self.batch.jobs[0])) > seen or not self.worker.alive, "work")
        assert self.worker.alive
        assert "Traceback" not in self.worker.err
        assert not self.redis.exists("loot", "celery")
        assert self.batch.statuses() == ["running"]


def packed(value):
    return base64.b64encode(msgpack.packb(value)).decode()


@pytest.fixture(scope="module")
def bench(shared_lab):
    return Bench(shared_lab)


def test_items_that_are_no_task(bench):
    junk = [b"", b"\xff\x00", b"not json", b"null", b"[]", b'"a"', b"{}", b"[" * 100_000, b"1" * 5000]
    bodies = [
        None,
        1,
        "é",
        "AAAA",
        *map(packed, [1, {}, [[], {}, {}], [[1], {}, {}], [["a"], 1, 1], [[b"a"], 1, 1]]),
    ]
    bench.survives(*junk, *(json.dumps({"body": body}) for body in bodies))
    assert bench.worker.err.count("dropped an item") == len(junk) + len(bodies)


def test_embedded_signatures_are_not_published(bench):
    loot = {"task": "gkr_hnd.execute", "args": [], "kwargs": {}, "options": {"queue": "loot"}}
    embeds = [{"callbacks": [loot]}, {"errbacks": [loot]}, {"chain": [loot]}, {"chord": loot}]
    bench.survives(*map(bench.altered, embeds))


def test_headers_are_not_believed(bench):
    headers = [
        {"task": "celery.starmap"},
        {"task": "absent"},
        {"id": None},
        {"eta": "x"},
        {"timelimit": [0, 0]},
    ]
    broken = [{"properties": None}, {"content-type": "application/x-python-serialize"}]
    bench.survives(
        *(bench.altered(headers=each) for each in headers), *(bench.altered(**each) for each in broken)
    )
    assert "starmap" not in bench.worker.err


def test_a_stranger_cannot_end_a_job(bench):
    message = unwrap(bench.item, bench.queue)[1]
    failure = Failure(Step.PROVE, Cause.CANNOT, "forged").encode()
    forged = replace(message, step=Step.FAIL, stage="2", recipient=message.verifier, payload=failure)
    signed = Signed.by(SecretKey.generate(), forged)
    items = [json.dumps(envelope(each, forged)) for each in (signed, replace(signed, key=message.verifier))]
    bench.survives(*items, queue=forged.queue)
    wait_for(lambda: "does not name these parties" in bench.worker.err, "the message to be dropped")


def test_a_worker_hears_no_control_message_and_no_gossip(bench):
    assert bench.redis.pubsub_channels() == []
    assert bench.redis.pubsub_numpat() == 0


def test_the_job_then_ends_well_and_no_result_backend_was_written(bench):
    rig(bench.home)
    bench.batch.check()
    wait_for(lambda: not job_keys(bench.server), "Redis to hold nothing of the job")


def test_queues_prints_what_a_plain_worker_needs(bench):
    printed = [bench.lab.cli("queues", role).out.strip() for role in ("prover", "verifier")]
    assert ",".join(queues_of(bench.home)).startswith(",".join(printed))
