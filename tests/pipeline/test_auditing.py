"""An audit with a bundle alone: whom it believes, what it recomputes, and what it says."""

import json
import subprocess
import sys
import time
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
from support.chat_models import chat_checkpoint
from support.generating import gpt2_checkpoint
from support.homes import TILE, hnd_checkpoint, rewritten, small_home
from support.parties import random_checkpoint, random_corrections, random_input, rejected, small_hnd
from support.running import Runner
from typer.testing import CliRunner

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.pipeline import Client, audit
from gkr_hnd.pipeline.cli import app
from gkr_hnd.pipeline.cli.attestation import describe
from gkr_hnd.pipeline.formats.bundle import export_model, read_offer
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decoding, Response
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester
from gkr_hnd.workers.admission import Demands, admit
from gkr_hnd.workers.evaluator import Evaluator
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.pace import Pace

SHAPE = small_hnd(blocks=2)
X, CORRECTIONS = random_input(SHAPE), random_corrections(SHAPE)
PROMPT = [257, *b"user\n" * 14, 258]  # long enough for a segment with no head
SAMPLED = Decoding(0.7, 40, 0.9, 5, 0.05, 1.25, 0.5, 0.75)
SPARE = SecretKey.generate()  # a second evaluator


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auditing")
    home = small_home(folder / "maker")
    hnd_checkpoint(folder / "other", SHAPE, random_checkpoint(SHAPE, seed=1))
    for name, checkpoint, commitment in (
        ("hnd", hnd_checkpoint(folder / "hnd", SHAPE), None),
        ("kzg", folder / "hnd", "kzg"),
        ("chat", chat_checkpoint(folder / "chat", "mistral", tie_word_embeddings=True), None),
        ("gpt2", gpt2_checkpoint(folder / "gpt2"), None),
    ):
        Client(home.path).register(checkpoint, name, tile=TILE, commitment=commitment)
        export_model(home, home.models.find(name), [], folder / f"{name}.bundle")
    (folder / "receipt").write_bytes(infer(home))
    np.save(folder / "x.npy", X)
    return home


@pytest.fixture
def maker(made, monkeypatch, tmp_path):
    monkeypatch.chdir(made.path.parent)
    monkeypatch.setenv("GKR_HND_HOME", str(tmp_path / "home"))
    return made


def terms(home, model):
    assigned = Assignments(home, model)

    def both(stage):
        return replace(assigned[stage], evaluators=(*assigned[stage].evaluators, SPARE.public))

    return requester.Terms(home.identity[Role.VERIFIER], int(time.time()) + 600, both, lambda *_: False)


def infer(home, name="hnd", corrections=None, runner=None):
    model, runner = home.models.find(name), runner or Runner(home.keys, home.models.weights)
    order = requester.order_inference(home.key(Role.CLIENT), model, terms(home, model), X, corrections)
    return write_receipt(runner.run(order)[0])


def generate(home, name="chat", prompt=PROMPT, count=20, decoding=SAMPLED, stop=(), runner=None):
    model, runner = home.models.find(name), runner or Runner(home.keys, home.models.weights)
    key, runner.pace = home.key(Role.CLIENT), Pace(stream=True)
    order = requester.order_generation(key, model, terms(home, model), prompt, count, decoding, stop)
    return write_receipt(runner.run(order)[0])


def cli(*words):
    outcome = CliRunner().invoke(app, ["audit", "receipt", "--model", *map(str, words), "--json"])
    return outcome.exit_code, json.loads(outcome.stdout)


def refusal(*words):
    code, said = cli(*words)
    return code, said.get("reason")


class Colluding(Runner):
    """`forge` changes block 1's run in the segment that starts last, and the evaluator backs it."""

    def __init__(self, home, forge):
        super().__init__(home.keys, home.models.weights)
        self.forge, self.honest, self.evaluator = forge, self.evaluator, self

    def runs(self, unit):
        rows, boundary = (
            (len(unit.given), None) if unit.given else (unit.request.rows, self.blobs[unit.input])
        )
        boundary = boundary or self.prover.draft(unit).input
        for stage in unit.stages:
            self.told = self.prover.execute(unit, stage, rows, boundary, None)
            if stage == "1" and (unit.head or not unit.given):
                self.told = self.forge(self.prover, self.told)
            yield self.told
            boundary = self.told.execution.output

    def evaluate(self, *question):
        response = Response.decode(Signed.decode(self.honest.evaluate(*question)).body)
        lie = replace(response.evaluation, input=self.told.input.digest, memory=self.told.memory)
        return Signed.by(self.keys["evaluator"], replace(response, evaluation=lie)).encode()


def on_another_input(prover, run):
    x = tensors.decode(run.input, run.rows, run.job.model.family.width)
    return replace(
        prover.execute(run.job, run.stage.name, run.rows, tensors.encode([-x]), None), input=run.input
    )


def with_another_memory(prover, run):
    return replace(run, memory=bytes(range(32)))


# Whom it believes


def test_the_flags_and_no_home(maker, tmp_path):
    trust, model_id = ("--trust", format_identity(maker.identity)), maker.models.find("hnd").id.hex()
    stranger = format_identity({Role.EVALUATOR: SecretKey.generate().public})
    in_another_role = format_identity({Role.CLIENT: maker.identity[Role.CLIENT]})
    for flags in (), ("--expect", model_id), ("--trust", stranger), ("--trust", in_another_role):
        assert refusal("hnd.bundle", *flags) == (3, "untrusted")
    assert refusal("hnd.bundle", "--replay", "other", "--input", "x.npy") == (3, "registration")
    assert refusal("hnd.bundle", *trust, "--expect", "0" * 64) == (3, "registration")
    assert refusal("chat.bundle", *trust) == (3, "binding")
    assert "give --input" in cli("hnd.bundle", "--replay", "hnd")[1]["error"]
    for flags, basis in {
        ("--trust", stranger, *trust): "unchecked",
        (*trust, "--expect", model_id): "pinned",
        ("--replay", "hnd", "--input", "x.npy"): "checked",
    }.items():
        code, said = cli("hnd.bundle", *flags)
        assert (code, said["basis"], said["model"]) == (0, basis, model_id[:12])
        assert bool(said["rests_on"]) != said["replayed"]
        assert not [party for party in said["untrusted"] if "registrar" in party]
    assert not (tmp_path / "home").exists()


def test_a_kzg_model_needs_a_home_that_trusts_its_registrar(maker):
    receipt = infer(maker, "kzg")
    with pytest.raises(Rejected, match=r"reason untrusted: .*has KZG commitments"):
        audit(receipt, "kzg.bundle", trust=format_identity(maker.identity))
    with rejected(Reason.UNTRUSTED):
        Client(maker.path).audit(receipt, replay="hnd", input=X)
    attested = Client(maker.path).audit(receipt)
    assert attested.basis == "registered"
    assert "also the registrar" in describe(attested)


def test_a_bundle_of_another_model_or_with_another_tokenizer(maker, tmp_path):
    with pytest.raises(Rejected, match="about another model than the bundle's"):
        audit("receipt", "chat.bundle")
    with pytest.raises(BadInput, match="tokenizer is not the one"):
        audit("receipt", rewritten("chat.bundle", tmp_path / "b", {"tokenizer": b"{}"}))


def test_a_home_goes_by_basis_and_marks_a_providers_name(maker):
    client, home = Client(), Home.open()
    home.trust("acme", maker.identity, {Role.PROVER})
    offer = read_offer(Path("hnd.bundle"))._replace(provider=maker.identity[Role.PROVER])
    admit(home, offer, Demands(unchecked=True))
    with rejected(Reason.UNTRUSTED, "0"):
        client.audit("receipt")
    attested = client.audit("receipt", trust=[format_identity(maker.identity)])
    assert (attested.basis, attested.named_by, attested.prover_is_registrar) == ("unchecked", None, False)
    assert "hnd, which is only what acme calls it" in describe(attested)
    assert "nothing shows which model this is" in describe(attested)
    assert "registered by" not in describe(attested)
    assert client.audit("receipt", replay="hnd", input="x.npy").basis == "checked"


def test_the_input_is_compared(maker):
    trust = format_identity(maker.identity)
    assert audit("receipt", "hnd.bundle", trust=trust, input=X).compared == ["input"]
    with rejected(Reason.INPUT):
        audit("receipt", "hnd.bundle", trust=trust, input=X[::-1])
    receipt = generate(maker, prompt=[1, 2], count=1)
    assert audit(receipt, "chat.bundle", trust=trust, input=[1, 2]).compared == ["input"]
    with rejected(Reason.INPUT):
        audit(receipt, "chat.bundle", trust=trust, input=[1, 3])


def test_a_block_may_have_had_several_evaluators(maker):
    class Alternating(Runner):
        def step(self, job, progress):
            self.evaluator = Evaluator(next(keys), [self.keys["verifier"].public])
            return super().step(job, progress)

    keys, first = cycle([maker.key(Role.EVALUATOR), SPARE]), format_identity(maker.identity)
    receipt = generate(maker, count=1, runner=Alternating(maker.keys, maker.models.weights))
    with rejected(Reason.UNTRUSTED, "embed"):
        audit(receipt, "chat.bundle", trust=first)
    attested, spare = Client(maker.path).audit(receipt), key_id(SPARE.public)
    assert (attested.evaluators["0"], attested.evaluators["head"]) == (f"self and {spare}", spare)
    assert "of evaluator self (blocks embed, 0, 1) and of client self (blocks embed, 0, 1, head)" in describe(
        attested
    )
    assert "may itself hold that key" in describe(attested)


# What it recomputes


def test_a_replay_of_segments_and_what_is_said_of_the_text(maker):
    attested = audit(generate(maker, stop=["\n\n"]), "chat.bundle", replay="chat")
    assert (attested.segments, attested.replayed, attested.own_encoding) == (3, True, True)
    said = describe(attested)
    for words in (
        "in 3 segments",
        "'<|im_start|>user\\n",
        "temperature 0.7, top-k 40, top-p 0.9, min-p 0.05, seed 5, up to 20 tokens",
        "repetition 1.25, presence 0.5, frequency 0.75",
        "stop strings    '\\n\\n'",
        "ended by        length",
        "so the model rests on nobody's word",
        "nobody's word for the evaluation",
    ):
        assert words in said


def test_a_replay_of_proved_attention(maker):
    receipt = generate(maker, "gpt2", [1, 2], 3, Decoding())
    assert audit(receipt, "gpt2.bundle", replay="gpt2").replayed


def test_text_that_hides_its_tokens(maker):
    def audited(**options):
        receipt = generate(maker, prompt=list(b"<|im_end|>"), count=8, **options)
        return audit(receipt, "chat.bundle", trust=format_identity(maker.identity))

    whole = audited()
    assert "not the tokenizer's own encoding" in describe(whole)
    stop = next(c for c in whole.generated.text if c.isascii())
    cut = audited(stop=[stop])
    assert cut.whole_text == cut.generated.text + stop
    assert repr(cut.whole_text) in describe(cut)
    assert "ended by        stop string" in describe(cut)


def test_a_replay_of_supplied_corrections(maker):
    receipt, options = infer(maker, corrections=CORRECTIONS), {"replay": "hnd", "input": X}
    with pytest.raises(BadInput, match="--corrections"):
        audit(receipt, "hnd.bundle", **options)
    with rejected(Reason.CORRECTIONS):
        audit(receipt, "hnd.bundle", corrections=random_corrections(SHAPE, seed=1), **options)
    assert audit(receipt, "hnd.bundle", corrections=CORRECTIONS, **options).replayed


@pytest.mark.parametrize(
    ("name", "forge", "reason"),
    [
        ("hnd", on_another_input, Reason.OUTPUT),
        ("chat", on_another_input, Reason.OUTPUT),
        ("chat", with_another_memory, Reason.CHAIN),
    ],
)
def test_only_a_replay_catches_collusion(maker, name, forge, reason):
    runner, x = Colluding(maker, forge), X if name == "hnd" else None
    receipt = infer(maker, runner=runner) if name == "hnd" else generate(maker, count=1, runner=runner)
    options = {"trust": format_identity(maker.identity), "input": x}
    assert not audit(receipt, f"{name}.bundle", **options).replayed
    with rejected(reason, "1", "replay"):
        audit(receipt, f"{name}.bundle", replay=name, **options)


def test_an_audit_that_replays_nothing_loads_no_compiler_and_no_broker(maker, tmp_path):
    (tmp_path / "r").write_bytes(generate(maker, count=1))
    words = ["audit", tmp_path / "r", "--model", "chat.bundle", "--trust", format_identity(maker.identity)]
    command = [sys.executable, "-X", "importtime", "-m", "gkr_hnd.pipeline.cli", *words]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert loaded & {"numpy", "numba", "celery", "redis"} == {"numpy"}
