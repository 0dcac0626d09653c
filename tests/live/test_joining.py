"""`provide`, `invite`, `join` and `pull`, on a real provider."""

import socket
import ssl
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import redis
from support.chat_models import chat_checkpoint
from support.generating import gpt2_checkpoint
from support.live_harness import PATIENCE, free_port, wait_for
from support.live_tools import small_input, small_output
from support.providing import Provider, connect

from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.pipeline import BadInput, Client, Rejected, Unavailable
from gkr_hnd.pipeline.bench import link
from gkr_hnd.pipeline.provider import gate
from gkr_hnd.pipeline.provider.calls import Caller, Refusal, Refused, Verb
from gkr_hnd.pipeline.provider.invitation import Application, Enrolment, format_invitation, parse_invitation
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.members import fingerprint


@pytest.fixture(scope="module")
def provider(shared_lab):
    return Provider(shared_lab, "small")


def test_three_commands_give_verified_text_that_neither_party_takes_on_the_others_word(lab):
    checkpoint, seller, buyer = gpt2_checkpoint(lab.folder / "gpt2"), lab.folder / "p", lab.folder / "c"
    words = [
        "provide",
        checkpoint,
        "--name",
        "tiny",
        "--listen",
        f"127.0.0.1:{free_port()}",
        "--concurrency",
        1,
    ]
    running = lab.start(*words, home=seller).ready()
    line = lab.cli("invite", "acme", "--json", home=seller).json["invitation"]
    joined = lab.cli("join", line, "--json", home=buyer)
    assert [(model["name"], model["basis"]) for model in joined.json["models"]] == [("tiny", "unchecked")]
    assert "unchecked" in joined.err
    first = lab.cli(
        "generate", "tiny", "Hi", "--max-new-tokens", 4, "--receipt", "r", "--json", home=buyer
    ).json
    assert (first["status"], first["shared_home"]) == ("accepted", False)
    assert not list(buyer.glob("models/*/*.npy"))
    assert {name: set(keys) for name, keys in Home(buyer).parties().items()} == {
        "self": {Role.CLIENT, Role.VERIFIER, Role.EVALUATOR},
        "provider": {Role.PROVER},
    }
    assert Client(buyer).audit(lab.folder / "r").rests_on["0"] == "evaluator self"

    # The provider's own jobs run beside `provide`, and each party's receipt is only its own word.
    own = Client(seller).generate("tiny", "Hi", max_new_tokens=4, timeout=PATIENCE)
    assert list(own.generated.tokens) == first["tokens"]
    for home, receipt in ((seller, lab.folder / "r"), (buyer, own.receipt)):
        with pytest.raises(Rejected, match="untrusted"):
            Client(home).audit(receipt)
    Home(seller).trust("acme", Home(buyer).identity, {Role.EVALUATOR})
    assert Client(seller).audit(lab.folder / "r").rests_on["0"] == "evaluator acme"

    # A job outlives a restart, which registers nothing again.
    assert running.stop().code == 0
    job = Client(buyer).submit_prompt("tiny", "Hi", max_new_tokens=4)
    assert "registering" not in lab.start(*words, home=seller).ready().err
    assert lab.cli("status", job, "--json", home=buyer).json["status"] == "queued"
    assert list(Client(buyer).result(job, serve=True, timeout=PATIENCE).generated.tokens) == first["tokens"]
    assert connect(seller).acl_log() == []


def fails(provider, line, kind, words, **options):
    path = provider.lab.folder / "new" / "home"
    with pytest.raises(kind, match=words):
        Client.join(line, path, **options)
    assert not path.parent.exists()


def test_each_bad_invitation_has_its_message_and_leaves_no_home(provider):
    line, members = provider.client.invite("once"), Home(provider.path).members
    address, invitation = parse_invitation(line)
    for mistyped in (line[:-20], line[:90] + "AB"[line[90] == "A"] + line[91:], "", "é,é,é,é"):
        fails(provider, mistyped, BadInput, "mistyped")
    fails(provider, format_invitation(address, replace(invitation, pin=bytes(32))), BadInput, "pin")
    fails(provider, format_invitation(address, replace(invitation, secret=bytes(24))), BadInput, "not know")
    fails(provider, line, Rejected, "did not expect", expect="ab" * 32)
    fails(provider, line, Rejected, "none of the provider's models passes", check="hnd-tiny")
    with pytest.raises(BadInput, match="is a home already"):
        Client.join(line, provider.path)

    Client.join(
        f" {line[:50]}\n{line[50:]}", provider.lab.folder / "once", check=provider.lab.folder / "small"
    )
    home = Home(provider.lab.folder / "once")
    assert home.basis(home.models.find("small")) == "checked"
    fails(provider, line, BadInput, "has been used")
    with pytest.raises(BadInput, match="name of another party"):
        provider.client.invite("once")

    late = provider.client.invite("late")
    members.put(replace(members.get("late"), expires=1))
    fails(provider, late, BadInput, "expired")
    withdrawn = provider.client.invite("late")
    Home(provider.path).distrust("late")
    fails(provider, withdrawn, BadInput, "withdrawn")


def test_a_guest_whose_answer_was_lost_tries_again(provider, monkeypatch):
    line, path, ask = provider.client.invite("unlucky"), provider.lab.folder / "unlucky", Caller.ask

    def lossy(caller, verb, *arguments):
        answer = ask(caller, verb, *arguments)
        if verb == Verb.JOIN:
            raise Unavailable("lost")
        return answer

    with monkeypatch.context() as patch, pytest.raises(Unavailable):  # noqa: PT012
        patch.setattr(Caller, "ask", lossy)
        Client.join(line, path)
    assert not (path / "config.toml").exists()
    Client.join(line, path)
    assert connect(path).ping()
    assert list(Home(path).models.names()) == ["small"]
    assert not list(path.glob(".joining*"))


def test_every_key_signs_its_enrolment_and_none_is_enrolled_twice(provider):
    victim = Home(provider.admit("victim")).key(Role.VERIFIER)
    address, invitation = parse_invitation(provider.client.invite("thief"))
    caller, keys = (
        Caller(address, invitation.pin, "thief", invitation.secret),
        [SecretKey.generate() for _ in "abc"],
    )

    def refusal(signers, claimed=None, **changes):
        publics = tuple(key.public for key in claimed or signers)
        honest = Enrolment(invitation.pin, "thief", fingerprint(invitation.secret), publics, "0" * 64)
        application = Application(tuple(Signed.by(key, replace(honest, **changes)) for key in signers))
        with pytest.raises(Refused) as refused:
            caller.ask(Verb.JOIN, application.encode())
        return refused.value.refusal

    assert refusal(keys, [keys[0], victim, keys[2]]) == Refusal.UNSIGNED
    assert refusal(keys[:2]) == refusal([keys[0], *keys[:2]]) == Refusal.UNSIGNED
    for change in (
        {"pin": bytes(32)},
        {"name": "other"},
        {"invitation": "other"},
        {"password": "x ~* +@all"},
    ):
        assert refusal(keys, **change) == Refusal.UNSIGNED
    assert refusal([keys[0], victim, keys[2]]) == Refusal.TAKEN
    assert refusal([keys[0], Home(provider.path).key(Role.PROVER), keys[2]]) == Refusal.TAKEN


def test_pull_fetches_what_was_added_and_checks_what_was_unchecked(provider):
    customer, folder = Client(path := provider.admit("puller")), provider.lab.folder
    assert customer.pull() == {}
    with pytest.raises(BadInput, match="offers no model 'hnd-tiny'; it has small"):
        customer.pull("hnd-tiny")  # in the provider's home, but not named to `provide`
    added = provider.client.register(gpt2_checkpoint(folder / "gpt2"), "added")
    provider.client.register(folder / "gpt2", "with-setup", commitment="kzg")
    assert customer.pull() == {"added": added}
    with pytest.raises(Rejected, match="registration"):
        customer.pull("added", check=folder / "small")
    pulled = provider.lab.cli("pull", "added", "--check", folder / "gpt2", "--json", home=path).json
    assert pulled["models"] == [{"name": "added", "id": added, "basis": "checked"}]
    with pytest.raises(BadInput, match="KZG"):
        customer.pull("with-setup")


def test_the_port_speaks_only_tls_and_lets_no_stranger_reach_the_server(provider):
    with pytest.raises(redis.ConnectionError):
        redis.Redis("127.0.0.1", provider.port, retry=None).ping()
    secure = {"ssl": True, "ssl_cert_reqs": ssl.CERT_NONE, "protocol": 2, "retry": None, "driver_info": None}
    password = Home(provider.path).members.password()
    for login in ({}, {"password": "x"}, {"username": "default", "password": password}):
        with pytest.raises(redis.AuthenticationError):
            redis.Redis("127.0.0.1", provider.port, **secure, **login).ping()


def test_silent_strangers_make_room_for_a_member(provider):
    path = provider.admit("prompt")
    silent = [
        socket.create_connection(("127.0.0.1", provider.port), 60) for _ in range(2 * gate.MOST_FROM_ONE_HOST)
    ]
    assert connect(path).ping()
    for connection in silent:
        with connection:
            assert connection.recv(1) == b""


def test_a_members_connections_check_the_pin_and_are_counted(provider):
    own = Broker.of(Home(provider.admit("many")))
    misled = Broker.parse(own.url.replace(own.pin.hex(), "0" * 64))
    with pytest.raises(Unavailable, match="its certificate is another"), misled.faults():
        misled.connect().ping()
    pool = redis.ConnectionPool(**own.options, max_connections=gate.MOST_CONNECTIONS + 1)
    with closing(pool), pytest.raises(redis.ResponseError, match="limit is 128 connections"):
        [pool.get_connection() for _ in range(gate.MOST_CONNECTIONS + 1)]


def test_trust_remove_closes_a_members_connections_and_frees_its_keys(provider):
    home = Home(path := provider.admit("leaver"))
    owner, held = key_id(home.key(Role.VERIFIER).public), connect(path).client()
    held.set(f"{owner}.private.x", 1)
    assert "leaver" in provider.lab.cli("trust", "list", home=provider.path).out
    provider.lab.cli("trust", "remove", format_identity(home.identity), home=provider.path)
    with pytest.raises(redis.ConnectionError):
        held.ping()
    assert not provider.redis.keys(f"*{owner}*")
    with pytest.raises(BadInput, match="no longer serves"):
        Client(path).pull()
    assert "no longer serves" in provider.lab.cli("status", "--json", home=path).json["problem"]


def test_a_further_prover_host_and_a_third_partys_evaluator_join_the_same_way(provider):
    lab, customer = provider.lab, Home(provider.admit("chooser"))
    host, judge = provider.admit("host", "prover"), provider.admit("judge", "evaluator")
    assert Home(host).identity == {Role.PROVER: Home(provider.path).key(Role.PROVER).public}
    assert not list(judge.glob("models/*/*.npy"))
    customer.trust("judge", Home(judge).identity)
    Assignments(customer, model := customer.models.find("small")).choose(model.stages, None, ["judge"])
    workers = [lab.worker(host, "prover"), lab.worker(judge, "evaluator")]
    (pool,) = (
        child
        for child in provider.process.descendants()
        if child.ppid() == provider.process.pid and "--queues" in child.cmdline()
    )
    pool.suspend()  # so that only the further host can prove
    try:
        for worker in workers:
            worker.ready()
        result = Client(customer.path).run("small", small_input(), timeout=PATIENCE)
    finally:
        pool.resume()
    assert np.array_equal(result.output, small_output())
    assert set(Client(customer.path).audit(result.receipt).evaluators.values()) == {"judge"}


def test_members_are_served_again_after_the_server_is_killed(provider):
    path = provider.admit("patient")
    (server,) = (each for each in provider.process.descendants() if "-server" in each.name())
    server.kill()
    wait_for(lambda: not server.is_running(), "the server to end")
    assert np.array_equal(Client(path).run("small", small_input(), timeout=PATIENCE).output, small_output())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"listen": "7379"}, "not HOST:PORT"),
        ({"address": "0.0.0.0:7379"}, "nobody can dial"),
        ({"name": "one", "models": ["a", "b"]}, "takes one model"),
        ({"models": []}, "no model's weights"),
    ],
)
def test_provide_refuses_bad_options(tmp_path, options, words):
    client = Client(tmp_path)
    with (
        pytest.raises(BadInput, match=words),
        client.provide(**{"models": "hnd-tiny", "listen": "127.0.0.1:0"} | options),
    ):
        pass
    with pytest.raises(BadInput, match="start `gkr-hnd provide`"):
        client.invite("acme")


def test_provide_refuses_a_port_in_use_and_a_second_run(provider, tmp_path):
    for home, words in ((tmp_path, "already in use"), (provider.path, "is running")):
        with pytest.raises(BadInput, match=words), Client(home).provide(listen=f"127.0.0.1:{provider.port}"):
            pass


def test_the_benchmark_counts_a_customers_bytes_and_adds_its_delay(tmp_path):
    Client(tmp_path / "home").register(chat_checkpoint(tmp_path / "chat", "llama"), "chat")
    near, far = link.measure(Home(tmp_path / "home"), "chat", new_tokens=2, runs=1)
    assert (near["round_trip_ms"], far["round_trip_ms"], near["tokens"]) == (0, 20, far["tokens"])
    assert min(near["bytes_received"], far["bytes_received"]) > near["witness_bytes"] > 0
    assert far["seconds"]["median"] > 6 * 0.02  # the round trips of one task, which no speed can spare
