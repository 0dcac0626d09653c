"""Each check between a queue's item and a step, one at a time, on a real server."""

import json
import time
from dataclasses import replace
from functools import partial

import pytest
from redis.client import Pipeline
from support.cheaters import STRANGER, badly_signed
from support.live_harness import wait_for
from support.live_tools import small_home, small_input
from support.parties import dropped

from gkr_hnd.crypto.errors import Reason, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.messages import Assignment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks import ending
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.message import Cause, Failure, Message, Step, envelope, unwrap
from gkr_hnd.tasks.broker.presence import Monitor, Presence
from gkr_hnd.tasks.broker.store import Memo, Store
from gkr_hnd.tasks.delivery import Site, handle
from gkr_hnd.tasks.dispatcher import Dispatcher
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Status

NOT_NAMED = "dropped: reason wrong-key: the request does not name these parties for this step"
# For block 1, which `prover` proves after `earlier` has proved block 0.
SENDERS = {
    Step.EXECUTE: {"earlier"},
    Step.PROVE: {"prover"},
    Step.VERIFY: {"prover"},
    Step.EVALUATE: {"verifier"},
    Step.SETTLE: {"evaluator", "second"},
    Step.COMPOSE: {"verifier"},
    Step.RECALL: set(),  # only `embed` has one
    Step.FAIL: {"verifier", "prover", "evaluator", "second"},
}


class Desk:
    def __init__(self, lab):
        self.server, self.home = lab.server(), Home(small_home(lab))
        self.site = Site(self.home, Broker.parse(self.server.url))
        self.keys = {**self.home.keys, "stranger": STRANGER}
        self.keys |= {name: SecretKey.generate() for name in ("earlier", "second", "colleague")}
        self.home.trust("colleague", {Role.VERIFIER: self.keys["colleague"].public})

    def job(self, client="client", verifier="verifier", prover="prover", evaluator="evaluator", life=999):
        """In the ledger, and posted."""
        public = {name: key.public for name, key in self.keys.items()}

        def assign(stage):
            evaluators = (public[evaluator], public["second"])
            return Assignment(stage, public["earlier" if stage == "0" else prover], evaluators)

        terms = requester.Terms(public[verifier], int(time.time()) + life, assign, lambda *_: False)
        order = requester.order_inference(
            self.keys[client], self.home.models.find("small"), terms, small_input()
        )
        self.site.ledger.add(order, "small")
        self.post(order.job.request.verifier, order.job.root, order.job.signed)
        return order.job

    def post(self, verifier, root, request):
        self.server.redis.set(f"{key_id(verifier)}.public.{root.hex()}.request", request.encode())

    def message(self, job, step, sender, /, **changes):
        request, recipient = job.request, self.keys[step.role].public
        message = Message(
            step, job.root, request.model, "1", request.client, request.verifier, recipient, b""
        )
        return Signed.by(self.keys[sender], replace(message, **changes))

    def deliver(self, job, step, sender, /, work=lambda delivery: "ran", **changes):
        return handle(self.site, self.message(job, step, sender, **changes).encode(), work)

    def give_up(self, job, sender, step):
        payload = Failure(step, Cause.CANNOT, "no").encode()
        self.deliver(job, Step.FAIL, sender, work=ending.fail, payload=payload)
        return self.site.ledger.get(job.root.hex()).status


@pytest.fixture(scope="module")
def desk(shared_lab):
    return Desk(shared_lab)


@pytest.mark.parametrize("step", Step)
def test_only_the_named_parties_may_send_a_step(desk, step):
    outcomes = {sender: desk.deliver(desk.job(), step, sender) for sender in desk.keys}
    assert {sender for sender, outcome in outcomes.items() if outcome == "ran"} == SENDERS[step]
    assert all(outcome.startswith(("ran", "dropped")) for outcome in outcomes.values())


def test_a_message_must_be_signed_and_on_its_own_queue(desk):
    signed = desk.message(desk.job(), Step.PROVE, "prover")
    message = Message.decode(signed.body)
    assert "signature" in handle(desk.site, badly_signed(signed).encode(), lambda delivery: "ran")
    with dropped(Reason.SIGNATURE):
        unwrap(json.dumps(envelope(badly_signed(signed), message)).encode(), message.queue)
    with dropped(Reason.BINDING):
        unwrap(json.dumps(envelope(signed, message)).encode(), replace(message, stage="2").queue)


def test_the_recipient_must_be_this_home_and_be_named(desk):
    assert (
        desk.deliver(desk.job(), Step.EVALUATE, "verifier", recipient=desk.keys["second"].public) == NOT_NAMED
    )
    assert desk.deliver(desk.job(evaluator="stranger"), Step.EVALUATE, "verifier") == NOT_NAMED
    assert desk.deliver(desk.job(prover="stranger"), Step.EXECUTE, "earlier") == NOT_NAMED
    assert desk.deliver(desk.job(verifier="colleague"), Step.VERIFY, "prover") == NOT_NAMED


def test_provers_and_verifiers_serve_only_trusted_clients(desk):
    job = desk.job(client="stranger")
    assert "this prover does not trust the client" in desk.deliver(job, Step.EXECUTE, "earlier")
    assert "this verifier does not trust the client" in desk.deliver(job, Step.VERIFY, "prover")


def test_evaluators_answer_only_trusted_verifiers(desk):
    assert desk.deliver(desk.job("stranger", "colleague"), Step.EVALUATE, "colleague") == "ran"
    assert "does not trust the verifier" in desk.deliver(
        desk.job(verifier="stranger"), Step.EVALUATE, "stranger"
    )


def test_the_posted_request_must_be_the_messages(desk):
    job, other = desk.job(), desk.job()
    deliver = partial(desk.deliver, job, Step.PROVE, "prover")
    desk.post(STRANGER.public, job.root, job.signed)
    assert "not the message's" in deliver(verifier=STRANGER.public)
    assert "not the message's" in deliver(client=STRANGER.public)
    assert "no such stage" in deliver(stage="9")
    assert "another model" in deliver(model=desk.home.models.find("hnd-tiny").id)
    desk.post(job.request.verifier, job.root, other.signed)
    assert deliver() == "dropped: reason malformed: this is not a posting record"
    desk.post(job.request.verifier, job.root, badly_signed(job.signed))
    assert "signature" in deliver()


def test_a_withdrawn_or_long_expired_job_gets_no_work(desk):
    desk.site.store(Role.VERIFIER).withdraw_request((withdrawn := desk.job()).root)
    assert desk.deliver(withdrawn, Step.PROVE, "prover") == "skipped: the job has ended"
    assert "unless this host's clock is wrong" in desk.deliver(desk.job(life=-3601), Step.PROVE, "prover")


def test_a_host_whose_clock_is_ahead_works_and_keeps_its_blobs(desk):
    job, blob = desk.job(life=-600), Blob(b"witness")
    assert desk.deliver(job, Step.PROVE, "prover") == "ran"
    desk.site.store(Role.PROVER).put(job, blob)
    assert desk.server.redis.ttl(*desk.server.redis.keys(f"*.{blob.digest.hex()}")) > 2000


def test_a_job_that_this_home_can_no_longer_sign_for_fails_alone(desk):
    orphan, job = desk.job(client="stranger"), desk.job()
    for each in (orphan, job):
        Dispatcher(desk.site)._send(desk.site.ledger.get(each.root.hex()))
    assert [desk.site.ledger.get(each.root.hex()).status for each in (orphan, job)] == ["failed", "running"]


def test_evaluators_fail_a_job_only_together_and_for_their_own_step(desk):
    job = desk.job()
    assert [desk.give_up(job, name, Step.PROVE) for name in ("evaluator", "second")] == ["queued"] * 2
    assert [desk.give_up(job, "evaluator", Step.EVALUATE) for _ in range(2)] == ["queued"] * 2
    assert desk.give_up(job, "second", Step.EVALUATE) == "failed"


@pytest.mark.parametrize("sender", ["prover", "verifier"])
@pytest.mark.parametrize("step", Step)
def test_a_party_reports_only_its_own_steps_and_is_named(desk, sender, step):
    job, own = desk.job(), step.role == sender
    assert desk.give_up(job, sender, step) == ("failed" if own else "queued")
    assert desk.site.ledger.items(job.root.hex(), "sender") == ({"": desk.keys[sender].public} if own else {})


def test_a_prover_cannot_fail_a_job_once_its_block_is_decided(desk):
    assert desk.give_up(desk.job(), "prover", Step.PROVE) == "failed"
    desk.site.ledger.record(job := desk.job(), "decision/1", b"")
    assert desk.give_up(job, "prover", Step.PROVE) == "queued"


def test_a_job_that_is_not_in_the_ledger_is_not_composed(desk):
    signed = Signed.by(desk.keys["client"], replace(desk.job().request, nonce=b"n" * 32))
    job = Job(signed, desk.home.models.find("small"), [signed.key])
    desk.post(job.request.verifier, job.root, signed)
    for step, work in ((Step.COMPOSE, ending.compose), (Step.FAIL, ending.fail)):
        payload = Failure(Step.VERIFY, Cause.CANNOT, "").encode()
        outcome = desk.deliver(job, step, "verifier", work=work, payload=payload)
        assert outcome == "skipped: the job has ended, or moved on"


def test_a_remembered_result_must_be_ours_and_of_this_step(desk):
    job, store = desk.job(), desk.site.store(Role.PROVER)
    memo = Memo(job.root, "prove.1", 1, (b"proof",))
    planted = [
        (memo, Signed.by(store.key, memo)),
        (None, Signed.by(STRANGER, memo)),
        (None, Signed.by(store.key, replace(memo, slot="prove.2"))),
        (None, Signed.by(store.key, replace(memo, job=bytes(32)))),
    ]
    for recalled, signed in planted:
        desk.server.redis.hset(store.private(job.root), "memo.prove.1", signed.encode())
        assert store.recall(job, "prove.1") == recalled


def test_a_blob_must_have_its_digest_and_fit_its_limit(desk):
    job, blob, store = desk.job(), Blob(b"0123456789" * 300_000), Store(desk.site.broker, STRANGER)
    store.put(job, blob)
    get = partial(store.get, STRANGER.public, job, blob.digest)
    assert get(len(blob.data)).data == blob.data
    with pytest.raises(Unavailable, match="larger than it can be"):
        get(len(blob.data) - 1)
    desk.server.redis.hset(*desk.server.redis.keys(f"*.{blob.digest.hex()}"), 2, b"other")
    with pytest.raises(Unavailable, match="damaged"):
        get(len(blob.data))


def test_a_large_blob_is_not_read_again_at_every_repeat(desk, monkeypatch):
    monkeypatch.setattr("gkr_hnd.tasks.broker.store._REREAD_RATE", 0.01)
    job, blob, store, redis = (
        desk.job(),
        Blob(b"a large witness"),
        desk.site.store(Role.PROVER),
        desk.server.redis,
    )
    store.put(job, blob)
    assert store.holds(job, blob.digest)
    (key,) = redis.keys(f"*.public.*.{blob.digest.hex()}")
    redis.hset(key, 0, b"damaged")
    assert store.holds(job, blob.digest)
    redis.delete(*redis.keys(f"*.checked.{blob.digest.hex()}"))  # as it lapses
    assert [store.holds(job, blob.digest) for _ in range(2)] == [False, False]
    store.put(job, blob)
    assert store.holds(job, blob.digest)
    redis.delete(key)
    assert not store.holds(job, blob.digest)


def test_a_blob_that_is_written_while_its_job_ends_is_swept_too(desk, monkeypatch):
    job, store, execute = desk.job(), desk.site.store(Role.VERIFIER), Pipeline.execute

    def with_the_end_halfway(pipe):
        first = [command[0] for command, _ in pipe.command_stack].index("EXPIRE") + 2
        pipe.command_stack, rest = pipe.command_stack[:first], pipe.command_stack[first:]
        execute(pipe)
        store.withdraw_request(job.root)
        pipe.command_stack = rest
        return execute(pipe)

    with monkeypatch.context() as patch:
        patch.setattr(Pipeline, "execute", with_the_end_halfway)
        store.put(job, Blob(bytes(3 << 20)))
    store.sweep()
    assert not desk.server.redis.keys(f"*{job.root.hex()}*")


@pytest.mark.parametrize("command", ["srem", "hkeys", "hdel", "delete"])
def test_a_blob_that_is_written_during_a_sweep_is_swept_later(desk, monkeypatch, command):
    job, store, late = desk.job(), desk.site.store(Role.VERIFIER), Blob(b"late")
    store.put(job, Blob(b"early"))
    honest = getattr(store.redis, command)
    with monkeypatch.context() as patch:
        patch.setattr(store.redis, command, lambda *words: (honest(*words), store.put(job, late))[0])
        store.withdraw_request(job.root)
    store.sweep()
    assert not desk.server.redis.keys(f"*{job.root.hex()}*")


def test_a_job_that_is_cancelled_as_it_is_admitted_is_not_posted(desk):
    root, ledger = desk.job().root, desk.site.ledger
    desk.site.store(Role.VERIFIER).withdraw_request(root)
    entry = ledger.get(root.hex())
    ledger.end(entry.id, Status.CANCELLED)
    Dispatcher(desk.site)._send(entry)
    assert not desk.server.redis.keys(f"*{entry.id}*")


def test_a_long_step_takes_back_a_lease_that_an_outage_cost(desk):
    job, redis = desk.job(), desk.server.redis

    def outlasts_an_outage(delivery):
        redis.delete(lease := f"{delivery.store.private(job.root)}.prove.1")
        wait_for(lambda: redis.exists(lease), "the lease")
        return desk.deliver(job, Step.PROVE, "prover")

    assert "another process" in desk.deliver(job, Step.PROVE, "prover", work=outlasts_an_outage)


def test_presence_must_be_signed_by_the_owner_and_fresh(desk):
    key, monitor, now = desk.keys["prover"], Monitor(desk.site.broker), int(time.time())
    entries = {"forged": (STRANGER, now), "stale": (key, now - 60), "live": (key, now)}
    for node, (signer, when) in entries.items():
        signed = Signed.by(signer, Presence(node, ("queue",), 1, when))
        desk.server.redis.hset(f"{key_id(key.public)}.public.workers", node, signed.encode())
    assert [worker.node for worker in monitor.workers(key.public)] == ["live"]


def test_a_full_redis_does_not_count_as_a_crash(desk):
    job, redis = desk.job(), desk.server.redis

    def fills_up(delivery):
        redis.config_set("maxmemory", 1)
        delivery.send(Step.VERIFY, job.request.verifier, b"")

    for _ in range(6):
        outcome = desk.deliver(job, Step.PROVE, "prover", work=fills_up)
        redis.config_set("maxmemory", 0)
        assert outcome.startswith("postponed: Redis is full")


def test_a_fault_of_the_disk_is_named_and_does_not_count_as_a_crash(desk, tmp_path):
    job = desk.job()
    for _ in range(6):
        outcome = desk.deliver(job, Step.PROVE, "prover", work=lambda delivery: tmp_path.read_bytes())
        assert outcome == f"postponed: this host cannot use {tmp_path}: Is a directory"


def test_a_step_that_always_raises_is_given_up(desk):
    job = desk.job()
    for _ in range(4):
        with pytest.raises(ZeroDivisionError):
            desk.deliver(job, Step.PROVE, "prover", work=lambda delivery: 1 / 0)
    assert desk.deliver(job, Step.PROVE, "prover").startswith("failed: the step crashed")


def test_a_request_that_a_worker_remembers_must_still_be_posted_and_trusted(desk, monkeypatch):
    job = desk.job()
    assert desk.deliver(job, Step.PROVE, "prover") == "ran"
    with monkeypatch.context() as patch:
        patch.setattr(desk.home, "trusted", lambda role: {})
        assert "does not trust the client" in desk.deliver(job, Step.PROVE, "prover")
    desk.site.store(Role.VERIFIER).withdraw_request(job.root)
    for _ in range(5):  # nor do such tries count as crashes
        assert desk.deliver(job, Step.PROVE, "prover") == "skipped: the job has ended"
    desk.post(job.request.verifier, job.root, job.signed)
    assert desk.deliver(job, Step.PROVE, "prover") == "ran"


@pytest.mark.parametrize("fault", [None, Unavailable("gone")])
def test_a_steps_writes_go_together_however_it_ends(desk, fault):
    job, store = desk.job(), desk.site.store(Role.PROVER)
    queue = Message.decode(desk.message(job, Step.VERIFY, "prover").body).queue
    before = desk.server.redis.llen(queue)

    def written():
        return bool(store.recall(job, "note")), desk.server.redis.llen(queue) - before

    def work(task):
        task.store.remember(job, "note", b"")
        task.send(Step.VERIFY, job.request.verifier, b"")
        assert written() == (False, 0)
        if fault:
            raise fault
        return "ran"

    assert desk.deliver(job, Step.PROVE, "prover", work=work) == ("postponed: gone" if fault else "ran")
    assert written() == (True, 1)


def test_a_step_whose_writes_are_refused_is_postponed(desk):
    job = desk.job()
    queue = Message.decode(desk.message(job, Step.VERIFY, "prover").body).queue
    desk.server.redis.set(queue, "no list")
    outcome = desk.deliver(
        job, Step.PROVE, "prover", work=lambda task: task.send(Step.VERIFY, job.request.verifier, b"")
    )
    desk.server.redis.delete(queue)
    assert outcome.startswith("postponed")
    assert desk.deliver(job, Step.PROVE, "prover") == "ran"  # its lease is free


def test_a_message_that_the_server_hangs_up_on_is_no_crash(desk):
    job = desk.job()

    def work(task):
        task.send(Step.VERIFY, job.request.verifier, bytes(2 << 20))
        return "ran"

    desk.server.redis.config_set("client-query-buffer-limit", "1mb")
    try:
        for _ in range(5):
            assert "client-query-buffer-limit" in desk.deliver(job, Step.PROVE, "prover", work=work)
            desk.server.redis.delete(f"{desk.site.store(Role.PROVER).private(job.root)}.prove.1")  # it lapses
    finally:
        desk.server.redis.config_set("client-query-buffer-limit", "1gb")
    assert desk.deliver(job, Step.PROVE, "prover", work=work) == "ran"
