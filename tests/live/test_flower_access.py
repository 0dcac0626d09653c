"""`gkr-hnd flower`: whom it answers, what it refuses to do, and a broker under TLS and its ACL."""

import json
import socket
from types import SimpleNamespace

import psutil
import pytest
from support.deployed import certificates, start_redis
from support.flower_tools import CHANNEL, fetch, metric, packed, task_events
from support.live_harness import free_port, wait_for

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline.dashboard.access import Access
from gkr_hnd.tasks.broker.acl import flower_line
from gkr_hnd.tasks.broker.connection import Broker

LOGIN, PASSWORD = "ann:sésame:42", "broker-secret"
PAGES = ["/", "/workers?json=1&refresh=1", "/tasks", "/broker", "/metrics", "/api/tasks"]


def start(lab, port, *words, env=None):
    flower = lab.start("flower", "--port", port, "--json", *words, home=lab.home(), env=env).ready()
    assert json.loads(flower.out)["url"] == f"http://127.0.0.1:{port}"
    return flower


@pytest.fixture(scope="module")
def site(shared_lab):
    folder, port, redis_port = shared_lab.folder / "redis", free_port(), free_port()
    authority = certificates("127.0.0.1", folder)
    users = ["user default off", "user test on >test ~* &* +@all", flower_line("flower", PASSWORD, 2)]

    def server():
        return start_redis(shared_lab, folder, users, "--bind", "127.0.0.1", "--tls-port", redis_port)

    def url(login):
        return f"rediss://{login}@127.0.0.1:{redis_port}/2?ssl_ca_certs={authority}"

    running = server()
    flower = start(
        shared_lab, port, "--broker", url(f"flower:{PASSWORD}"), env={"GKR_HND_FLOWER_LOGIN": LOGIN}
    )
    wait_for(lambda: metric(port, "gkr_hnd_events_subscribed", LOGIN), "the subscription")
    redis = Broker.parse(url("test:test")).connect()
    return SimpleNamespace(port=port, flower=flower, redis=redis, running=running, server=server)


def publish(site, data):
    return site.redis.publish(CHANNEL.replace("0", "2"), data)


def test_the_login_guards_every_page_and_no_secret_shows(site):
    for path in PAGES:
        for wrong in (None, "ann:wrong", "é"):
            assert fetch(site.port, path, login=wrong)[0] == 401
        status, text = fetch(site.port, path, login=LOGIN)
        assert status == 200
        assert PASSWORD not in text
    assert fetch(site.port, "/healthcheck") == (200, "OK")
    shown = " ".join([*psutil.Process(site.flower.pid).cmdline(), site.flower.out, site.flower.err])
    assert PASSWORD not in shown
    assert LOGIN not in shown


def test_no_control_action_exists(site):
    actions = [
        "worker/shutdown",
        "worker/pool/grow",
        "worker/queue/add-consumer",
        "task/revoke",
        "task/apply",
    ]
    for action in [*actions, "task/async-apply", "task/send-task", "task/rate-limit"]:
        assert fetch(site.port, f"/api/{action}/gkr_hnd.verify", "POST", LOGIN)[0] == 404


def test_its_redis_user_is_enough_for_events_and_depths(site):
    queue, mistyped = (f"{'ab' * 8}.queue.prover.{'cd' * 6}.block-{block}" for block in (7, 8))
    site.redis.lpush(queue, "one", "two")
    site.redis.set(mistyped, "not a list")
    pool = {"type": "worker-pool", "hostname": "far@away", "queues": [queue, mistyped], "processes": 3}
    publish(site, packed(pool))
    wait_for(lambda: metric(site.port, "gkr_hnd_queue_depth", LOGIN, block="7") == 2, "the depth")
    assert {entry["object"] for entry in site.redis.acl_log()} <= {"client|setinfo"}


def test_junk_is_counted_and_a_restart_of_redis_is_survived(site):
    junk = [b"", b"\xff", b"[" * 100_000, b"x" * (2 << 20), packed(7), packed({"type": "task-received"})]
    for data in junk:
        publish(site, data)
    wait_for(lambda: metric(site.port, "gkr_hnd_discarded_events_total", LOGIN) == len(junk), "the junk")
    site.running.kill()
    wait_for(lambda: "Flower gets no events" in fetch(site.port, "/broker", login=LOGIN)[1], "the notice")
    site.server()
    wait_for(lambda: publish(site, packed(task_events("a" * 24, "dropped: unsigned"))), "a subscriber")
    wait_for(lambda: "DROPPED" in fetch(site.port, "/api/tasks", login=LOGIN)[1], "the task")
    assert site.flower.stop().code == 0
    assert "Traceback" not in site.flower.err
    assert PASSWORD not in site.flower.err


def test_without_a_login_it_answers_only_to_loopback_names(lab):
    flower = start(lab, port := free_port(), env={"FLOWER_UNAUTHENTICATED_API": "true"})
    listening = [c.laddr.ip for c in psutil.Process(flower.pid).net_connections() if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"]
    for path in PAGES:
        assert fetch(port, path, Host=f"localhost:{port}")[0] == 200
        assert fetch(port, path, Host=f"rebound.example:{port}")[0] == 403
    assert "no server is running" in fetch(port, "/broker")[1]


def test_another_address_needs_a_login(monkeypatch):
    monkeypatch.delenv("GKR_HND_FLOWER_LOGIN", raising=False)
    for address in ("0.0.0.0", "::"):
        with pytest.raises(BadInput, match="only with a login"):
            Access.of(address, 5555, None)
    monkeypatch.setenv("GKR_HND_FLOWER_LOGIN", LOGIN)
    assert Access.of("::", 5555, None).url == "http://[::]:5555"


def test_a_host_is_loopback_or_refused():
    access = Access("127.0.0.1", 5555, None)
    assert [access.refusal(host, "") for host in ("localhost", "127.0.0.2", "[::1]")] == [None] * 3
    assert {access.refusal(host, "") for host in ("", "localhost.example", "[127.0.0.1", "[::2]")} == {403}


def test_bad_usage_is_refused(lab):
    (lab.folder / "login").write_text("no-password\n")
    assert "USER:PASSWORD" in lab.cli("flower", "--login-file", "login", code=2).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in lab.cli("up", "--flower", "--flower-port", taken.getsockname()[1], code=2).err
