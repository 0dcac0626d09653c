"""Customers of one provider are strangers to each other, and each has limits."""

import asyncio
import time
from dataclasses import replace

import numpy as np
import pytest
import redis
from support.live_harness import PATIENCE, wait_for
from support.live_tools import SMALL, small_home, small_input, small_output
from support.providing import Provider, connect

from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.pipeline import BadInput, Client, Unavailable
from gkr_hnd.pipeline.cluster.server import Server
from gkr_hnd.pipeline.provider.certificate import ensure_certificate
from gkr_hnd.pipeline.provider.gate import Gate
from gkr_hnd.pipeline.provider.offering import Offering
from gkr_hnd.pipeline.provider.usher import Usher
from gkr_hnd.pipeline.provider.warden import Warden
from gkr_hnd.pipeline.server.outcome import failure
from gkr_hnd.protocol.wire.messages import Assignment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.allowance import Allowance, allowance_key
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.message import Boundary, Failure, Message, Step, unwrap
from gkr_hnd.tasks.broker.queues import compose_queue, outbox, stage_queue
from gkr_hnd.tasks.broker.store import Store
from gkr_hnd.tasks.delivery import Site, handle
from gkr_hnd.tasks.dispatcher import Dispatcher
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.members import CUSTOMER, Member, user_name

JOBS, TOKENS = 2, 64


@pytest.fixture(scope="module")
def provider(shared_lab):
    return Provider(shared_lab, customer_jobs=JOBS, customer_tokens=TOKENS, customer_megabytes=2)


def ids(path):
    return {role: key_id(key) for role, key in Home(path).identity.items()}


def test_a_customer_reaches_nothing_of_anothers(provider):
    alice, eve = provider.admit("alice"), provider.admit("eve")
    prover, verifier, own = ids(provider.path)[Role.PROVER], *(ids(p)[Role.VERIFIER] for p in (alice, eve))
    # With no pools of her own, Alice's job stays open, and leaves keys of every kind.
    with pytest.raises(Unavailable):
        Client(alice).result(job := Client(alice).submit("small", small_input()), timeout=0.5)
    wait_for(lambda: provider.redis.keys(f"{verifier}.queue.*"), "a proof")
    keys = [
        key.decode() for key in provider.redis.keys("*") if job.encode() in key or verifier.encode() in key
    ]
    assert {key.split(".")[1] for key in keys} == {"public", "private", "queue"}
    blob = next(key for key in keys if key.startswith(f"{prover}.public.{verifier}.{job}"))
    assert connect(alice).hget(blob, "size")

    shared = stage_queue(Home(provider.path).key(Role.PROVER).public, Role.PROVER, bytes(32), "0")
    tries = "EXISTS {0},GETRANGE {0} 0 9,HGET {0} size,HVALS {0},HKEYS {0},LLEN {0},BRPOP {0} 1"
    tries += ",DEL {0},EXPIRE {0} 1,SET {0} x,HSET {0} 0 x,LPUSH {0} x,TYPE {0}"
    commands = [
        each.format(key) for key in (*keys, shared, f"{verifier}.outbox") for each in tries.split(",")
    ]
    commands += [
        "KEYS *",
        "SCAN 0",
        "RANDOMKEY",
        "DBSIZE",
        "INFO",
        "CLIENT LIST",
        "ACL LIST",
        "MONITOR",
        "SELECT 1",
    ]
    commands += [
        "FLUSHALL",
        "PUBSUB CHANNELS",
        "PSUBSCRIBE *",
        "EVAL return 0",
        "SLOWLOG GET",
        "MEMORY STATS",
    ]
    for channel in ("/0.celeryev/*", f"/0.{verifier}.celeryev/*"):
        commands += [f"PSUBSCRIBE {channel}", f"PUBLISH {channel} x"]
    commands += [f"SET {own}.outbox x", f"SET {own}.queue.x x", f"SET {prover}.public.{own}.allowance x"]
    intruder = connect(eve)
    for command in commands:
        with pytest.raises(redis.exceptions.NoPermissionError):
            intruder.execute_command(*command.split())
    with pytest.raises(redis.AuthenticationError):  # on a connection that is past the gate
        intruder.execute_command("AUTH", "default", "")

    assert np.array_equal(Client(alice).result(job, serve=True, timeout=PATIENCE).output, small_output())
    wait_for(lambda: not provider.redis.keys(f"{prover}.*{job}.*"), "the witnesses to be freed")


def test_no_customer_gains_from_anothers_cache_or_hears_its_events(provider):
    prompt, homes = "ROMEO:", [provider.admit(name) for name in ("one", "two")]
    events = connect(homes[1]).pubsub()
    events.psubscribe(f"/0.{ids(homes[1])[Role.VERIFIER]}.celeryev/*")
    assert events.get_message(timeout=PATIENCE)["type"] == "psubscribe"
    first, second = map(Client, homes)
    with first.cluster():
        begun = first.generate("hnd-tiny", prompt, max_new_tokens=1, timeout=PATIENCE).generated
        assert first.generate("hnd-tiny", f"{prompt}{begun.text}!", max_new_tokens=1).reused_tokens
    assert events.get_message(timeout=0.1) is None
    assert not second.generate("hnd-tiny", f"{prompt}{begun.text}!", max_new_tokens=1).reused_tokens
    assert events.get_message(timeout=PATIENCE)["type"] == "pmessage"
    shelves = {path.name for path in provider.path.glob("cache/clients/*")}
    assert shelves == {Home(home).identity[Role.CLIENT].hex() for home in homes}


def test_a_job_over_a_limit_is_refused_by_name_and_jobs_over_the_count_wait(provider):
    client = Client(provider.admit("greedy"))
    with client.cluster():
        jobs = [client.submit("small", small_input()) for _ in range(3 * JOBS)]
        for job in jobs:
            assert np.array_equal(client.result(job, timeout=PATIENCE).output, small_output())
        with pytest.raises(Unavailable, match=f"may reach 65 tokens, and the provider's limit is {TOKENS}"):
            client.run("small", np.zeros((TOKENS + 1, SMALL.width)), timeout=PATIENCE)
        width = Home(provider.path).models.find("hnd-tiny").family.width
        with pytest.raises(Unavailable, match="MB in Redis, and the provider's limit is 2 MB") as refused:
            client.run("hnd-tiny", np.zeros((TOKENS, width)), timeout=PATIENCE)
    served = failure(client, refused.value.job, refused.value)
    assert (served.status, served.code) == (400, "context_length_exceeded")
    assert "the provider's limit is 2 MB" in str(served)


def test_a_customer_that_floods_is_stopped_and_starves_nobody(provider):
    flooder, honest = provider.admit("flooder"), provider.admit("honest")
    owner, flood = ids(flooder)[Role.VERIFIER], connect(flooder)
    flood.lpush(f"{owner}.outbox", *[b"junk"] * 50_000)

    def fill():
        for index in range(100):
            flood.set(f"{owner}.private.{index}", bytes(1_000_000))

    with pytest.raises(redis.exceptions.NoPermissionError):
        fill()
    held = provider.redis.keys(f"{owner}.private.*")
    assert len(held) < 20
    assert provider.redis.llen(f"{owner}.outbox") <= 1024
    assert "over its limit of bytes" in provider.lab.cli("status", "--json", home=flooder).json["problem"]
    assert np.array_equal(Client(honest).run("small", small_input(), timeout=PATIENCE).output, small_output())
    flood.delete(*held)
    wait_for(lambda: not provider.lab.cli("status", "--json", home=flooder).json["problem"], "room again")


def test_a_customer_that_asks_for_huge_replies_waits_and_the_others_do_not(provider):
    hog, honest = provider.admit("hog"), provider.admit("modest")
    options = Broker.of(Home(hog)).options | {"retry": None, "socket_timeout": 1}
    key, impatient = (
        f"{ids(hog)[Role.VERIFIER]}.public.x",
        redis.Redis.from_pool(redis.ConnectionPool(**options)),
    )
    connect(hog).hset(key, "field", bytes(1_000_000))
    with pytest.raises(redis.ConnectionError):
        connect(hog).hmget(key, ["field"] * 120)
    with pytest.raises(redis.TimeoutError):
        impatient.ping()
    assert np.array_equal(Client(honest).run("small", small_input(), timeout=PATIENCE).output, small_output())


def test_a_generation_keeps_its_model_from_being_removed_between_segments(provider):
    client = Client(path := provider.admit("talker"))
    job = client.submit_prompt("hnd-tiny", "ROMEO:", max_new_tokens=2)
    site = Site(Home(path), Broker.of(Home(path)))
    (dispatcher := Dispatcher(site)).tick()
    site.store(Role.VERIFIER).withdraw_request(site.ledger.item(job, "root"))  # as before the next segment
    with pytest.raises(BadInput, match=r"needed by other parties' jobs \(1\)"):
        provider.client.remove("hnd-tiny")
    client.cancel(job)
    dispatcher.finish()
    assert not provider.redis.keys(f"{ids(path)[Role.VERIFIER]}.*.request")


class Customer:
    """One that writes to the provider's server by hand."""

    def __init__(self, desk, name):
        self.keys = {role: SecretKey.generate() for role in CUSTOMER}
        self.identity = {role: key.public for role, key in self.keys.items()}
        self.desk, self.verifier = desk, self.identity[Role.VERIFIER]
        desk.home.members.put(Member(name, CUSTOMER, 0, "0" * 64, self.identity, "0" * 64))
        self.store = Store(replace(desk.broker, customer=self.identity), self.keys[Role.VERIFIER])
        desk.warden.follow()

    def job(self, prover=None, evaluator=None, model="small"):
        parties = prover or self.desk.prover, (evaluator or self.identity[Role.EVALUATOR],)
        terms = requester.Terms(
            self.verifier, int(time.time()) + 600, lambda stage: Assignment(stage, *parties), lambda *_: False
        )
        model = self.desk.home.models.find(model)
        x = np.zeros((2, model.family.width))
        self.store.post_request(job := requester.order_inference(self.keys[Role.CLIENT], model, terms, x).job)
        return job

    def start(self, job, stage="0", blob=None):
        payload = Boundary(2, blob or job.input).encode()
        self.store.send(job, Step.EXECUTE, stage, job.assignment(stage).prover, payload)
        return job

    def refusals(self):
        queue = compose_queue(self.verifier, self.identity[Role.CLIENT])
        items = self.desk.redis.lrange(queue, 0, -1)
        return [Failure.decode(unwrap(item, queue)[1].payload).detail for item in items]


class Desk:
    """The usher and the server, with no workers, so that the test decides when a queue moves."""

    def __init__(self, path):
        self.home = Home(path)
        self.broker, self.prover = Broker.of(self.home), self.home.key(Role.PROVER).public
        self.site, self.warden = Site(self.home, self.broker), Warden(self.home, self.broker)
        self.redis, withheld = self.broker.connect(), {self.home.models.find("hnd-tiny").id}
        self.usher = Usher(Offering(self.home, withheld), self.site.store(Role.PROVER), self.warden)

    def settle(self):
        """The items that reach the provers' queues, in order."""
        passed = []
        while True:
            self.usher.tick()
            if self.redis.keys("*.outbox"):
                continue
            self.usher.tick()
            if not (queues := self.redis.keys("*.queue.prover.*")):
                return passed
            passed.append(unwrap(self.redis.rpop(queues[0]), None))


@pytest.fixture(params=["system", "embedded"])
def program(request, monkeypatch):
    if request.param == "embedded":
        monkeypatch.setattr("shutil.which", lambda name: None)


@pytest.fixture
def desk(lab):
    Home(path := small_home(lab, customer_jobs=6)).members.begin()
    (server := Server.embedded(Home(path), Broker.of(Home(path)).socket)).tend()
    try:
        desk = Desk(path)
        wait_for(lambda: desk.broker.socket.exists(), "the server")
        yield desk
    finally:
        server.abort()
        server.wait(2)


def test_customers_are_served_in_turn_and_open_jobs_are_counted(program, desk):
    busy, other = Customer(desk, "busy"), Customer(desk, "other")
    jobs = [busy.start(busy.job()) for _ in range(7)]
    while desk.redis.keys("*.outbox"):
        desk.usher.tick()
    late = other.start(other.job())
    order = [message.job for _, message in desk.settle()]
    assert order == [job.root for job in (*jobs[:2], late, *jobs[2:6])]
    assert busy.refusals() == ["the provider's limit is 6 open jobs; wait for one, or cancel it"]
    busy.store.withdraw_request(jobs[0].root)
    busy.start(jobs[6])
    assert [message.job for _, message in desk.settle()] == [jobs[6].root]


def test_the_usher_passes_on_only_a_customers_own_steps(desk):
    eve, alice = Customer(desk, "eve"), Customer(desk, "alice")
    hers, job = alice.start(alice.job()), eve.job()
    desk.redis.rename(outbox(alice.verifier), outbox(eve.verifier))
    eve.start(hers)
    eve.start(job, stage="1")
    eve.start(job, blob=Blob(b"another input").digest)
    eve.store.send(job, Step.PROVE, "0", desk.prover, b"")
    eve.store.send(job, Step.EVALUATE, "0", alice.identity[Role.EVALUATOR], b"")
    desk.redis.hset(f"{key_id(eve.verifier)}.public.{key_id(eve.verifier)}.{'00' * 32}.request", "a", "hash")
    own = Message(
        Step.EXECUTE, bytes(32), job.model.id, "0", job.request.client, eve.verifier, desk.prover, b""
    )
    eve.store.push(own)
    assert desk.settle() == []
    assert not desk.redis.keys("*.queue.*")

    eve.start(eve.job(evaluator=alice.identity[Role.EVALUATOR]))
    eve.start(eve.job(evaluator=desk.home.key(Role.EVALUATOR).public))
    eve.start(eve.job(model="hnd-tiny"))
    assert desk.settle() == []
    assert ["not enrolled" in said for said in eve.refusals()] == [False, True, True]
    assert "does not offer" in eve.refusals()[0]

    for _ in range(3):
        eve.start(job)
    assert [message.job for _, message in desk.settle()] == [job.root]


def test_witnesses_of_a_job_that_no_longer_counts_are_freed(desk):
    eve, store = Customer(desk, "eve"), desk.site.store(Role.PROVER)
    store.put(job := eve.job(), blob := Blob(b"witness"))
    assert store.holds(job, blob.digest)
    desk.usher.tick()
    assert not store.holds(job, blob.digest)


def test_one_customers_damaged_request_does_not_hide_anothers_job_from_remove(desk):
    eve, alice, store = Customer(desk, "eve"), Customer(desk, "alice"), desk.site.store(Role.PROVER)
    for customer in (eve, alice):
        store.put(customer.start(customer.job()), Blob(b"witness"))
    (request,) = desk.redis.keys(f"{key_id(eve.verifier)}.public.*.request")
    eve.store.redis.delete(request)
    eve.store.redis.hset(request, "a", "hash")
    with pytest.raises(BadInput, match=r"needed by other parties' jobs \(1\)"):
        Client(desk.home.path).remove("small")


def test_a_job_that_no_prover_has_begun_keeps_its_model_from_being_removed(desk):
    alice = Customer(desk, "alice")
    job = alice.start(alice.job())
    with pytest.raises(BadInput, match=r"needed by other parties' jobs \(1\)"):
        Client(desk.home.path).remove("small")
    alice.store.withdraw_request(job.root)
    assert Client(desk.home.path).remove("small").kind == "model"


def test_a_full_customer_is_not_weighed_for_what_it_sends_and_weighing_holds_up_nobody(desk, monkeypatch):
    user, warden = user_name((eve := Customer(desk, "eve")).identity), desk.warden
    ensure_certificate(desk.home)
    gate, scans, scan = Gate(Offering(desk.home, ()), warden, desk.broker.socket), [], redis.Redis.scan_iter

    def noted(*words, **options):
        scans.append(warden._turn.locked())
        return scan(*words, **options)

    monkeypatch.setattr(redis.Redis, "scan_iter", noted)
    desk.redis.mset({f"{key_id(eve.verifier)}.private.{index}": "" for index in range(8193)})
    for _ in range(3):
        asyncio.run(gate._meter(warden.members[user], 1 << 20))
    assert (warden.full, scans) == ({user}, [False])


def test_a_prover_serves_only_on_the_providers_allowance(desk):
    customer, stranger = Customer(desk, "customer"), SecretKey.generate()
    customer.start(job := customer.job())
    ((signed, message),) = desk.settle()

    def outcome(sent=signed, site=desk.site):
        return handle(site, sent.encode(), lambda task: "served")

    assert outcome() == "served"
    as_customer = Site(desk.home, replace(desk.broker, customer=desk.home.identity))
    assert "does not trust" in outcome(site=as_customer)  # a provider cannot put its customers to work
    to_verifier = replace(message, step=Step.COMPOSE, recipient=desk.home.key(Role.VERIFIER).public)
    assert "does not trust" in outcome(Signed.by(customer.store.key, to_verifier))
    own, client = desk.home.key(Role.PROVER), job.request.client
    for key, parties in (
        (stranger, (client, customer.verifier)),
        (own, (stranger.public, customer.verifier)),
        (own, (client, stranger.public)),
    ):
        forged = Signed.by(key, Allowance(*parties, 1, 1, 1)).encode()
        desk.redis.set(allowance_key(desk.prover, customer.verifier), forged)
        assert "does not trust" in outcome()
