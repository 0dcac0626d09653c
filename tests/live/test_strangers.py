"""A provider and two customers on separate hosts, with the network cut and mended.

The provider and one customer are started by the commands of the units in `ops/`.
"""

import time

import numpy as np
import pytest
from support.deployed import unit_command
from support.live_harness import COMMAND, INPUT, Lab, expected, wait_for
from support.live_tools import ended
from support.namespaces import Network, require_namespaces
from support.providing import connect

from gkr_hnd.pipeline import Client

MODEL = "hnd-tiny"


class Party:
    def __init__(self, lab, network, name):
        self.lab, self.host, self.home = lab, network.host(), lab.folder / name

    def start(self, *words):
        return self.lab.spawn(*self.host.enter, *COMMAND, *words, env={"GKR_HND_HOME": self.home})

    def cli(self, *words):
        outcome = self.start(*words).finish()
        assert outcome.code == 0, outcome
        return outcome.out.strip()

    def serve(self, unit, *options):
        self.unit = self.start(*unit_command(unit, options=[*options, "--concurrency", "1"])[1:]).ready()

    def submit(self, count):
        # This process is on none of the hosts, so it gets the ledger and no broker.
        self.ledger = Client(self.home, f"unix://{self.lab.folder}/none")
        return [self.ledger.submit(MODEL, np.load(INPUT)) for _ in range(count)]

    def check(self, jobs):
        for job in jobs:
            assert ended(self.ledger, job).status == "accepted"
            assert np.array_equal(self.ledger.result(job, timeout=0).output, expected())

    def run(self):
        """With pools that the command starts."""
        self.cli("run", MODEL, "--input", INPUT, "--output", output := self.lab.folder / "y.npy")
        assert np.array_equal(np.load(output), expected())


@pytest.fixture
def network():
    require_namespaces()
    with Network() as network:
        yield network


def test_a_partition_loses_no_job_and_holds_up_no_other_customer(network, tmp_path):
    with Lab(tmp_path) as lab:
        provider, acme, other = (Party(lab, network, name) for name in ("provider", "acme", "other"))
        provider.serve("provider", MODEL)
        for customer in (acme, other):
            line = provider.cli("invite", customer.home.name)
            assert f",{provider.host.address}:7379," in line
            customer.cli("join", line)
        acme.serve("customer")

        for cut, meanwhile in ((acme, other.run), (provider, lambda: None)):
            jobs, noticed = acme.submit(4), len(acme.unit.err)
            wait_for(lambda jobs=jobs: set(acme.ledger.status(jobs[0]).blocks.values()) != {"pending"})
            network.cut(cut.host)
            jobs += acme.submit(1)
            meanwhile()
            wait_for(lambda at=noticed: "no Redis server answers" in acme.unit.err[at:], "acme to notice")
            assert set(acme.ledger.status(jobs[-1]).blocks.values()) == {"pending"}
            network.heal()
            healed = time.monotonic()
            acme.check(jobs)
            print(f"with {cut.home.name} cut off: accepted {time.monotonic() - healed:.1f} s after it healed")
            if cut is acme:  # a worker says each complaint once, so the second cut needs new ones
                acme.unit.stop()
                acme.serve("customer")
        assert provider.unit.alive
        assert connect(provider.home).acl_log() == []
