"""Client, provers, evaluators and a second verifier host, each in a home of its own."""

import stat
import zipfile

import numpy as np
import pytest
from support.live_harness import configure, wait_for
from support.live_tools import (
    Batch,
    ended,
    places,
    rig,
    rigged_worker,
    small_checkpoint,
    small_input,
    steps_of,
)

from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats.bundle import import_model
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, parse_identity

HOSTS = {"p1": "prover", "p2": "prover", "e1": "evaluator", "e2": "evaluator"}


class World:
    """p1 proves blocks 0-1 and p2 block 2. e1 is asked before e2. v2 verifies blocks 1-2 for the client."""

    def __init__(self, lab):
        self.lab, self.server = lab, lab.server()
        options = {name: ["--role", role] for name, role in HOSTS.items()}
        self.identities = self.init(client=["--role", "client,registrar"], **options)
        self.init(v2=["--role", "verifier", "--key", "client/keys/verifier.key"])
        configure(self.home("client"), evaluator_deadline=3600)  # so that block 0 is e1's, however slow it is
        self.client = Client(self.home("client"))
        self.client.register(small_checkpoint(lab.folder / "small"), "small")
        for name in [*HOSTS, "v2"]:
            Home(self.home(name)).trust("client", parse_identity(self.identities["client"]))
        self.together(*(("client", "trust", "add", name, self.identities[name]) for name in HOSTS))
        self.together(
            ("client", "export", "small", "--role", "prover", "--blocks", "0-1", "--output", "p1.bundle"),
            ("client", "export", "small", "--role", "prover", "--blocks", "2", "--output", "p2.bundle"),
            ("client", "export", "small", "--role", "evaluator", "--output", "public.bundle"),
        )
        self.together(
            ("p1", "import", "p1.bundle"), ("p2", "import", "p2.bundle"), ("e1", "import", "p1.bundle")
        )
        for name in ("e2", "v2"):
            import_model(Home(self.home(name)), lab.folder / "public.bundle", None)
        self.together(
            ("client", "assign", "small", "--blocks", "0-1", "--prover", "p1"),
            ("client", "assign", "small", "--blocks", "2", "--prover", "p2"),
            ("client", "assign", "small", "--evaluator", "e1", "--evaluator", "e2"),
        )
        for name in ("e1", "e2"):
            rigged_worker(lab, self.home(name))
        workers = [
            lab.worker(self.home("p1"), "prover", "--model", "small", "--blocks", "0-1"),
            lab.worker(self.home("p2"), "prover"),
            lab.worker(self.home("client"), "verifier", "--model", "small", "--blocks", "0"),
            lab.worker(self.home("v2"), "verifier", "--model", "small", "--blocks", "1,2"),
        ]
        self.p1, *_ = [worker.ready() for worker in workers]
        wait_for(lambda: all(row["served"] for row in places(self.home("client")).values()), "every queue")

    def home(self, name):
        return self.lab.folder / name

    def init(self, **homes):
        commands = [(name, "init", *words, "--broker", self.server.url) for name, words in homes.items()]
        return dict(zip(homes, self.together(*commands), strict=True))

    def together(self, *commands):
        outcomes = [
            started.finish()
            for started in [self.lab.start(*words, "--home", name) for name, *words in commands]
        ]
        assert [outcome for outcome in outcomes if outcome.code] == []
        return [outcome.out.strip() for outcome in outcomes]

    def cli(self, name, *words, code=0):
        return self.lab.cli(*words, "--home", name, code=code)


@pytest.fixture(scope="module")
def world(shared_lab):
    return World(shared_lab)


def test_each_home_holds_only_its_own_keys_and_weights(world):
    assert world.cli("p1", "identity").out.strip() == world.identities["p1"]
    for name, role in HOSTS.items():
        keys = {path.name: stat.S_IMODE(path.stat().st_mode) for path in world.home(name).glob("keys/*")}
        assert keys == {f"{role}.key": 0o600}
    held = {
        name: {path.name[0] for path in world.home(name).glob("models/*/*.npy")} for name in [*HOSTS, "v2"]
    }
    assert held == {"p1": {"0", "1"}, "p2": {"2"}, "e1": set(), "e2": set(), "v2": set()}
    assert zipfile.ZipFile(world.home("public.bundle")).namelist() == ["bundle", "signatures", "registration"]
    assert (
        "no weights for block 0"
        in world.cli("p2", "worker", "prover", "--model", "small", "--blocks", 0, code=2).err
    )


def test_an_import_checks_the_weights_and_the_registrar(world):
    with zipfile.ZipFile(world.home("p1.bundle")) as good, zipfile.ZipFile(world.home("bad"), "w") as bad:
        for name in good.namelist():
            data = good.read(name)
            altered = name == "weights/1/w2.float32"
            bad.writestr(name, (np.frombuffer(data, np.float32) + 1).tobytes() if altered else data)
    assert "block 1 are not the ones" in world.cli("p2", "import", "bad", code=2).err
    assert not list(world.home("p2").glob("models/*/[01].*"))
    assert "does not trust" in world.cli("stranger", "import", "public.bundle", code=2).err


def test_assignments_made_at_the_same_time_are_both_kept(world):
    home = Home(world.home("client"))
    model, keys = home.models.find("small"), {n: home.parties()[n][Role.PROVER] for n in ("p1", "p2")}
    for provers in (["p2", "p1"], ["p1", "p2"]):  # the second is as it was
        for opened, stage, prover in zip(
            [Assignments(home, model) for _ in "12"], "12", provers, strict=True
        ):
            opened.choose([stage], prover, [])
        assert [Assignments(home, model)[stage].prover for stage in "12"] == [keys[name] for name in provers]


def test_a_job_crosses_the_parties_and_its_receipt_names_them(world):
    (batch := Batch(world.client, 2)).check()
    result = world.client.result(batch.jobs[0])
    attested = world.client.audit(result.receipt)
    assert attested.provers == {"0": "p1", "1": "p1", "2": "p2"}
    assert set(attested.evaluators.values()) <= {"e1", "e2"}
    assert not result.shared_home


def test_a_silent_evaluator_gives_way_to_the_next(world):
    rig(world.home("e1"), evaluate_1="ignore")
    (batch := Batch(world.client, 1)).check()
    assert world.client.audit(world.client.result(batch.jobs[0]).receipt).evaluators["1"] == "e2"


def test_a_signed_wrong_answer_is_final(world):
    rig(world.home("e1"), evaluate_0="lie")
    status = ended(world.client, job := world.client.submit("small", small_input()))
    rig(world.home("e1"))
    assert (status.status, status.block, status.reason) == ("rejected", "0", "evaluation")
    Batch(world.client, 1).check()
    assert world.client.status(job).status == "rejected"
    assert "evaluate_0" not in dict(steps_of(world.home("e2"), job))


def test_a_party_scales_only_its_own_pools(world):
    assert (
        "no prover key"
        in world.cli("client", "scale", "small", "--role", "prover", "--block", 0, "--to", 2, code=2).err
    )
    assert (
        "no weights"
        in world.cli("p2", "scale", "small", "--role", "prover", "--block", 0, "--to", 2, code=2).err
    )


def test_a_running_prover_stops_serving_a_client_that_it_no_longer_trusts(world):
    world.cli("p1", "trust", "remove", "client")
    batch = Batch(world.client, 1)
    wait_for(lambda: "does not trust the client" in world.p1.err, "the job to be dropped")
    assert batch.statuses() == ["running"]
    world.cli("p1", "trust", "add", "client", world.identities["client"])
    batch.check()
