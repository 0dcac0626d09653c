"""Generations of many segments, between separate parties under Redis's ACLs."""

import re
import shutil

import numpy as np
import pytest
from support.generating import GREEDY, draft, gpt2_checkpoint
from support.live_harness import PATIENCE, configure, wait_for
from support.live_tools import ended, job_keys, places, rig, rigged_worker, steps_of

from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats.bundle import export_model, import_model
from gkr_hnd.protocol.wire.messages import Decoding, Generation
from gkr_hnd.tasks.broker.acl import party_line
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.progress import Progress

CLIENTS = {"client": [Role.CLIENT, Role.VERIFIER, Role.REGISTRAR], "other": [Role.CLIENT, Role.VERIFIER]}
HOSTS = {"drafter": [Role.PROVER], "second": [Role.PROVER], "evaluator": [Role.EVALUATOR]}
STORY = (
    "Long ago, a prover and an evaluator lived in separate homes, and neither would believe the other one."
)


class World:
    """`drafter` proves embed and block 0, and `second` the rest. A segment has about 25 rows."""

    def __init__(self, lab):
        self.lab, self.workers = lab, {}
        homes = {name: Home.create(lab.folder / name, roles) for name, roles in (CLIENTS | HOSTS).items()}
        lines = [party_line(name, name, home.identity, 0) for name, home in homes.items()]
        (acl := lab.folder / "users.acl").write_text("\n".join(lines))
        self.server = lab.server("--aclfile", acl)
        for name, home in homes.items():
            url = self.server.url.replace("//", f"//{name}:{name}@")
            configure(home.path, broker=url, segment_megabytes=1, cache_megabytes=1)
            for peer in homes.keys() - {name}:
                home.trust(peer, homes[peer].identity)
        self.homes = homes = {name: Home(home.path) for name, home in homes.items()}
        self.client, self.ledger = Client(homes["client"].path), Ledger(homes["client"].path)
        self.client.register(gpt2_checkpoint(lab.folder / "gpt2", n_inner=2048), "gpt2")
        self.model = model = homes["client"].models.find("gpt2")
        held = {"drafter": list(model.stages), "second": ["1", "head"], "evaluator": [], "other": []}
        for name, stages in held.items():
            export_model(homes["client"], model, stages, lab.folder / "bundle")
            import_model(homes[name], lab.folder / "bundle", None)
        for name in CLIENTS:
            Assignments(homes[name], model).choose(["embed", "0"], "drafter", ["evaluator"])
            Assignments(homes[name], model).choose(["1", "head"], "second", ["evaluator"])
        self.start(*homes)
        wait_for(
            lambda: {row["served"] for row in places(homes["client"].path).values()} == {True}, "workers"
        )

    def start(self, *names):
        for name in names:
            path = self.homes[name].path
            self.workers[name] = (
                rigged_worker(self.lab, path, 2) if name in HOSTS else self.lab.worker(path, "verifier")
            )

    def cache(self, name):
        return self.homes[name].path / "cache" / "clients"

    def rig(self, **actions):
        for name in HOSTS:
            rig(self.homes[name].path, **actions)

    def steps(self, root):
        return {step for name in HOSTS for step, _ in steps_of(self.homes[name].path, root)}

    def segment(self, job):
        """How many are accepted, and the root of the one under way."""
        progress, root = (self.ledger.item(job, name) for name in ("progress", "root"))
        return len(Progress.decode(progress).parts) if progress else 0, (root or b"").hex()

    def roots_in_redis(self):
        keys = b" ".join(job_keys(self.server)).decode()
        return set(re.findall(r"\.(?:public|private)\.([0-9a-f]{64})", keys))

    def expected(self, prompt, count, decoding=GREEDY):
        """Drafted in one piece, with no broker."""
        generation = Generation(tuple(prompt.encode()), count, decoding)
        return draft(self.model, self.homes["client"].models.weights, generation)


@pytest.fixture(scope="module")
def shared(shared_lab):
    return World(shared_lab)


@pytest.fixture
def world(shared):
    yield shared
    shared.rig()
    wait_for(lambda: not job_keys(shared.server), "Redis to hold nothing of any job")
    assert shared.server.redis.acl_log() == []


def test_every_party_and_redis_are_killed_between_and_within_segments(world):
    """At each fault one job has just had a segment accepted, and the other is in the middle of one."""
    world.rig(execute_embed="hang")
    between = world.client.submit_prompt("gpt2", STORY, max_new_tokens=50)
    within = world.client.submit_prompt("gpt2", "a", max_new_tokens=150, temperature=1, top_k=40, seed=3)
    assert world.ledger.get(within).size == 10**6  # for admission, it is as large as one segment
    held = [(between, "execute_embed")]

    def hold(index, step):
        held[1:] = [(within, step)]
        world.rig(**{f"{step}@{job}@{index}": "hang" for job, step in held})
        for job, step in held:
            wait_for(lambda: (at := world.segment(job))[0] == index and step in world.steps(at[1]), step)  # noqa: B023
        roots = {world.segment(job)[1] for job, _ in held}
        wait_for(lambda: world.roots_in_redis() == roots, "the accepted segments to leave Redis")
        return roots

    def kill_and_wipe(*names):
        for name in names:
            world.workers[name].kill()
            shutil.rmtree(world.cache(name))

    lost = hold(1, "prove_1")
    kill_and_wipe("drafter", "second")
    world.start("drafter", "second")

    lost |= hold(2, "evaluate_0")
    kill_and_wipe("evaluator")
    (old := world.cache("evaluator") / "someone" / "memories" / "old").parent.mkdir(parents=True)
    old.write_bytes(bytes(10**6))  # all that `cache_megabytes` allows
    world.start("evaluator")

    hold(3, "evaluate_1")
    assert not old.exists()
    wait_for(lambda: world.client.status(within).blocks["0"] == "checked", "a block's decision")
    kill_and_wipe("client")
    world.start("client")

    hold(4, "prove_head")
    assert world.server.redis.acl_log() == []
    world.server.kill()
    world.server.start()
    world.rig()

    expected = {
        between: world.expected(STORY, 50),
        within: world.expected("a", 150, Decoding(1.0, 40, seed=3)),
    }
    for job, tokens in expected.items():
        assert ended(world.client, job).status == "accepted"
        assert world.client.audit(world.client.result(job).receipt).generated.tokens == tokens
    assert any("recall_embed" in world.steps(root) for root in lost)


def test_a_later_command_reuses_its_own_clients_segments_and_no_others(world):
    def generate(name, prompt):
        home = world.homes[name].path
        report = world.lab.cli("generate", "gpt2", prompt, "--max-new-tokens", 2, "--json", home=home).json
        receipt = Client(home).result(report["job"], timeout=PATIENCE).receipt
        attested = Client(home).audit(receipt).generated
        assert (attested.prompt, attested.tokens) == (prompt, world.expected(prompt, 2))
        return report["reused_tokens"], report["witness_bytes"]

    common = STORY[::-1][:60]
    assert generate("client", common)[0] == 0
    reused, fetched = generate("client", common + " And then?")
    none, whole = generate("other", common + " And then?")
    assert none == 0
    assert len(common) / 2 < reused <= len(common)
    assert 0 < fetched < whole * 0.6
    clients = {world.homes[name].key(Role.CLIENT).public.hex() for name in CLIENTS}
    for name in HOSTS:
        assert {path.parts[-3] for path in world.cache(name).glob("*/memories/*")} == clients


def test_one_false_weight_is_blamed_on_its_block_and_the_hint_is_kept(world):
    (path,) = world.homes["second"].path.glob("models/*/1.mlp.c_proj.weight.npy")
    weights = np.load(path, mmap_mode="r+")  # the running prover maps the same pages
    weights[0, 0] *= -1
    try:
        status = ended(world.client, job := world.client.submit_prompt("gpt2", "Hello", max_new_tokens=4))
    finally:
        weights[0, 0] *= -1
    assert (status.status, status.block, status.reason) == ("rejected", "1", "opening")
    assert status.blocks == {"embed": "checked", "0": "checked", "1": "rejected", "head": "checked"}
    # The prover signed the hint's digest in its proof, which the decision holds.
    assert Blob(world.ledger.item(job, "evidence")).digest in world.ledger.item(job, "decision/1")
