"""Separate parties on separate hosts, under TLS and the printed ACLs, with the network cut and mended.

The server and the pools are started by the commands and the redis.conf of `ops/`.
"""

import json
import secrets
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.deployed import certificates, require, start_redis, unit_command
from support.live_harness import COMMAND, INPUT, Lab, expected, wait_for
from support.namespaces import Network, require_namespaces

from gkr_hnd.pipeline import Client

MODEL = "hnd-tiny"
PARTIES = {  # name: the role of its pool, and the blocks that it serves
    "client": ("verifier", "0-2"),
    "second-verifier": ("verifier", "3"),
    "prover-a": ("prover", "0-1"),
    "prover-b": ("prover", "2-3"),
    "evaluator-a": ("evaluator", "0-3"),
    "evaluator-b": ("evaluator", "0-3"),
}


class Party:
    def __init__(self, lab, host, name, server, ca):
        self.lab, self.host, self.name, self.home = lab, host, name, lab.folder / name
        self.role, self.blocks = PARTIES[name]
        self.password = secrets.token_hex(16)
        self.url = f"rediss://{name}:{self.password}@{server.address}:6379/0?ssl_ca_certs={ca}"

    def start(self, *words, **environment):
        return self.lab.spawn(
            *self.host.enter, *COMMAND, *words, env={"GKR_HND_HOME": self.home, **environment}
        )

    def cli(self, *words, **environment):
        outcome = self.start(*words, **environment).finish()
        assert outcome.code == 0, outcome
        return outcome.out.strip()

    def init(self, *words):
        self.identity = self.cli("init", *words, GKR_HND_BROKER=self.url)

    def join(self, client):
        key = ["--key", client.home / "keys" / "verifier.key"] if self.role == "verifier" else []
        self.init("--role", self.role, *key)
        self.cli("trust", "add", "client", client.identity)
        if not key:
            client.cli("trust", "add", self.name, self.identity)
        bundle = self.lab.folder / f"{self.name}.bundle"
        client.cli("export", MODEL, "--role", self.role, "--blocks", self.blocks, "--output", bundle)
        self.cli("import", bundle)

    def serve(self):
        options = ["--model", MODEL, "--blocks", self.blocks, "--concurrency", "1"]
        _, *words = unit_command("worker@", self.role, options)
        self.pool = self.start(*words)


class Deployment:
    def __init__(self, lab, network):
        self.lab, self.network, self.server = lab, network, network.host()
        self.ca = certificates(self.server.address, lab.folder / "redis")
        self.parties = {name: Party(lab, network.host(), name, self.server, self.ca) for name in PARTIES}
        client, *others = self.parties.values()
        client.init("--role", "registrar,client")
        client.cli("register", MODEL, "--name", MODEL)
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(lambda party: party.join(client), others))
            lines = list(threads.map(lambda party: party.cli("acl"), self.parties.values()))
        client.cli("assign", MODEL, "--evaluator", "evaluator-a", "--evaluator", "evaluator-b")
        for name in ("prover-a", "prover-b"):
            client.cli("assign", MODEL, "--blocks", PARTIES[name][1], "--prover", name)
        admin = "user admin on >admin +acl +info +hello"
        start_redis(lab, self.ca.parent, ["user default off", admin, *lines], enter=self.server.enter)
        for party in self.parties.values():
            party.serve()
        for party in self.parties.values():
            party.pool.ready()
        # This process is on none of the hosts, so it gets the client's ledger and no broker.
        self.ledger = Client(client.home, f"unix://{lab.folder}/none")

    def submit(self, count=1):
        return [self.ledger.submit(MODEL, np.load(INPUT)) for _ in range(count)]

    def decided(self, job):
        blocks = self.ledger.status(job).blocks
        return {block for block, verdict in blocks.items() if verdict in ("checked", "accepted")}

    def accepted(self, jobs):
        """Who vouched for the last job's blocks."""
        for job in jobs:
            wait_for(lambda job=job: self.ledger.status(job).status not in ("queued", "running"), "a verdict")
            result = self.ledger.result(job, timeout=0)
            assert np.array_equal(result.output, expected())
        return set(self.ledger.audit(result.receipt).evaluators.values())

    def cut_off(self, name):
        """Returns once the host has noticed, so that its connections are lost and not merely slow."""
        party = self.parties[name]
        before = party.pool.err.count("no Redis server answers")
        self.network.cut(party.host)
        wait_for(lambda: party.pool.err.count("no Redis server answers") > before, f"{name} to notice")

    def ask_server(self, *words):
        options = ["--tls", "--cacert", self.ca, "-h", self.server.address, "--user", "admin", "--json"]
        command = [*self.server.enter, "redis-cli", *options, *words]
        return self.lab.spawn(*command, env={"REDISCLI_AUTH": "admin"}).finish().out


@pytest.fixture
def hosts(tmp_path):
    require_namespaces()
    require("openssl", "redis-server", "redis-cli")
    with Network() as network, Lab(tmp_path) as lab:
        yield Deployment(lab, network)


def test_separate_parties_on_separate_hosts_lose_no_job(hosts):
    for scene in (a_job_runs, a_prover_is_cut_off, an_evaluator_is_cut_off, the_client_is_cut_off):
        started = time.monotonic()
        scene(hosts)
        print(f"{scene.__name__} took {time.monotonic() - started:.1f} s")
    assert json.loads(hosts.ask_server("acl", "log")) == []
    assert all(party.pool.alive for party in hosts.parties.values())
    no_password_shows(hosts)


def a_job_runs(hosts):
    client, output, receipt = (
        hosts.parties["client"],
        hosts.lab.folder / "y.npy",
        hosts.lab.folder / "receipt",
    )
    job = client.cli("submit", MODEL, "--input", INPUT)
    client.cli("result", job, "--output", output, "--receipt", receipt)
    assert np.array_equal(np.load(output), expected())
    attested = json.loads(client.cli("audit", receipt, "--output", output, "--json"))
    assert attested["shared_home"] is False
    assert list(attested["provers"].values()) == ["prover-a", "prover-a", "prover-b", "prover-b"]
    assert all(queue["served"] for queue in json.loads(client.cli("status", "--json"))["queues"])
    for party in list(hosts.parties.values())[1:]:
        assert [path.stem for path in (party.home / "keys").iterdir()] == [party.role]
        held = {path.name.partition(".")[0] for path in party.home.glob("models/*/*.npy")}
        assert held & set("0123") == (set(party.blocks.split("-")) if party.role == "prover" else set())


def a_prover_is_cut_off(hosts):
    jobs = hosts.submit(4)
    wait_for(lambda: hosts.decided(jobs[0]), "a first verdict")
    hosts.cut_off("prover-b")
    jobs += hosts.submit()
    wait_for(lambda: hosts.decided(jobs[-1]) == {"0", "1"}, "the other prover's blocks")
    recover(hosts, jobs)


def an_evaluator_is_cut_off(hosts):
    hosts.network.cut(hosts.parties["evaluator-a"].host)
    assert hosts.accepted(hosts.submit()) == {"evaluator-b"}
    hosts.network.heal()


def the_client_is_cut_off(hosts):
    jobs = hosts.submit(4)
    wait_for(lambda: hosts.decided(jobs[0]), "a first verdict")
    hosts.cut_off("client")
    jobs += hosts.submit()
    assert not hosts.decided(jobs[-1])
    recover(hosts, jobs)


def recover(hosts, jobs):
    hosts.network.heal()
    healed = time.monotonic()
    hosts.accepted(jobs)
    print(f"{len(jobs)} jobs were accepted {time.monotonic() - healed:.1f} s after the network healed")


def no_password_shows(hosts):
    shown = [path.read_text(errors="replace") for path in (hosts.lab.folder / "logs").iterdir()]
    shown += [" ".join(process.cmdline()) for process in hosts.lab.running()]
    assert not [name for name, party in hosts.parties.items() if party.password in "\n".join(shown)]
