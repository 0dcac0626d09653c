"""A server under the redis.conf of `ops/`, and what a party is told when it cannot use it."""

import pytest
from support.deployed import certificates, start_redis
from support.live_harness import Lab, free_port, template, wait_for

from gkr_hnd.tasks.broker.acl import party_line
from gkr_hnd.workers.home.home import Home

PASSWORD = "correct-horse"
GOOD = {"scheme": "rediss", "password": PASSWORD, "host": "127.0.0.1", "ca": "redis/ca.crt"}


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def url(lab):
    """Of a server that this starts, with any part changed."""
    folder, port = certificates("127.0.0.1", lab.folder / "redis").parent, free_port()
    certificates("127.0.0.1", lab.folder / "other")
    lines = ["user default off", party_line("alice", PASSWORD, Home(template()).identity, 0)]
    start_redis(lab, folder, lines, "--bind", "127.0.0.1", "--tls-port", port)

    def url(**changes):
        scheme, password, host, ca = (GOOD | changes).values()
        return f"{scheme}://alice:{password}@{host}:{port}/0{f'?ssl_ca_certs={ca}' if ca else ''}"

    return url


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ca": "other/ca.crt"}, "ssl_ca_certs"),
        ({"ca": None}, "ssl_ca_certs"),
        ({"host": "localhost"}, "not valid for 'localhost'"),
        ({"password": f"{PASSWORD}-not"}, "refuses the user name or password"),
        ({"scheme": "redis", "ca": None}, "no Redis server answers"),
    ],
)
def test_a_wrong_ca_host_or_password_is_named(lab, url, change, message):
    shown = lab.cli("status", "--json", home=lab.home(broker=url(**change)))
    assert message in shown.json["problem"]
    assert PASSWORD not in shown.out + shown.err


def test_a_worker_with_a_wrong_password_says_so_and_shows_it_nowhere(lab, url):
    worker = lab.worker(lab.home(), "evaluator", "--broker", url(password=f"{PASSWORD}-not"))
    wait_for(lambda: worker.err.count("refuses the user name") >= 2, "both complaints")
    assert not [process for process in lab.running() if PASSWORD in " ".join(process.cmdline())]
    outcome = worker.stop()
    assert "ready" not in outcome.out
    assert PASSWORD not in outcome.err
    assert "Traceback" not in outcome.err


def test_a_relative_path_to_the_ca_holds_in_other_folders(lab, url):
    lab.cli("init", "--role", "evaluator", home=lab.folder / "new", env={"GKR_HND_BROKER": url()})
    assert str(lab.folder / "redis" / "ca.crt") in Home(lab.folder / "new").settings.broker
    lab.worker(lab.home(), "evaluator", env={"GKR_HND_BROKER": url()}).ready()  # its pool runs in the home
