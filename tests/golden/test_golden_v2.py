"""What users stored in format 2 still opens and works."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.homes import serve
from support.live_harness import PATIENCE

from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats.bundle import import_model
from gkr_hnd.pipeline.formats.outputs import read_output
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity, parse_identity
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.progress import Progress

GOLDEN = Path(__file__).parent / "v2"
FACTS = json.loads((GOLDEN / "facts.json").read_text())
JOBS, MODELS = FACTS["jobs"], FACTS["models"]
KINDS = {"derived": "backbone", "supplied": "backbone", "chat": "llama", "reuse": "llama"}
KINDS |= {name: name for name in ("gemma", "gpt2", "hnd", "kzg")}
CORRECTIONS = dict(np.load(GOLDEN / "inputs.npz"))
X = CORRECTIONS.pop("x")
OPTIONS = "max_new_tokens", "temperature", "top_k", "top_p", "min_p", "seed", "stop"
OPTIONS += "repetition_penalty", "presence_penalty", "frequency_penalty"
MESSAGES = [
    {"role": "system", "content": "Answer in bytes, and in any order."},
    {"role": "user", "content": "Does the next row of this prompt lie past position 128?"},
]


@pytest.fixture
def home(tmp_path):
    """A copy, as after a checkout: with no cache, no empty folders, and keys that anyone can read."""
    return shutil.copytree(GOLDEN / "home", tmp_path / "home")


def receipt(kind):
    return (GOLDEN / f"{kind}.receipt").read_bytes()


def output(kind):
    return read_output(GOLDEN / f"{kind}.output")


def again(path, kind):
    """The output of the golden job of this kind, run afresh."""
    client = Client(path)
    if not (asked := client.audit(receipt(kind)).generated):
        job = client.submit("backbone", X, corrections=None if kind == "derived" else CORRECTIONS)
    else:
        options = {name: getattr(asked, name) for name in OPTIONS}
        if messages := {"chat": MESSAGES, "gemma": MESSAGES[1:]}.get(kind):
            job = client.submit_chat(KINDS[kind], messages, **options)
        else:
            job = client.submit_prompt(KINDS[kind], asked.prompt, **options)
    return client.result(serve(path, job)).output.tolist()


def test_keys_trust_names_and_bases(home):
    opened = Home(home)
    assert format_identity(opened.identity) == FACTS["identity"]
    assert list(opened.parties()["spare"]) == [Role.EVALUATOR]
    assert {name: model_id.hex() for name, model_id in opened.models.names().items()} == MODELS
    bases = {name: opened.basis(opened.models.find(name)) for name in MODELS}
    assert bases == dict.fromkeys(MODELS, "registered") | {"gpt2": "checked"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_receipt_passes_audit_and_is_its_stored_jobs_result(home, kind):
    client = Client(home)
    attested, result = client.audit(receipt(kind), output=output(kind)), client.result(JOBS[kind])
    assert (attested.job, attested.model_id) == (JOBS[kind], MODELS[KINDS[kind]])
    assert (result.receipt, result.output.tolist()) == (receipt(kind), output(kind).tolist())
    assert bool(result.reused_tokens) == (kind == "reuse")
    if ended_by := {"chat": "stop string", "gemma": "end token"}.get(kind):
        assert attested.generated.ended_by == ended_by


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "reuse"])
def test_a_new_job_gives_the_same_output(home, kind):
    assert again(home, kind) == output(kind).tolist()


@pytest.mark.parametrize("name", [name for name in MODELS if name != "kzg"])
def test_the_same_checkpoint_gives_the_same_id_to_another_registrar(tmp_path, name):
    client = Client(Home.create(tmp_path / "new", Role).path)
    assert client.register(GOLDEN / "checkpoints" / name) == MODELS[name]


def test_the_stored_parameters_give_the_same_kzg_id(home):
    options = {"commitment": "kzg", "tile": 8, "fraction_bits": 16}
    assert Client(home).register(GOLDEN / "checkpoints/kzg", "again", **options) == MODELS["kzg"]


def test_real_workers_finish_the_open_jobs_from_where_they_stood(home, lab):
    client, kept = Client(home), Progress.decode(Ledger(home).item(JOBS["halfway"], "progress"))
    assert [client.status(JOBS[kind]).status for kind in ("queued", "halfway")] == ["queued", "running"]
    assert 0 < len(kept.course.new) < len(FACTS["tokens"]["halfway"])
    lab.up(home)
    for kind in ("queued", "halfway"):
        result = client.result(JOBS[kind], timeout=PATIENCE)
        assert client.audit(result.receipt).generated.tokens == FACTS["tokens"][kind]
    assert all(decision.body in result.receipt for part in kept.parts for decision in part.decisions)


@pytest.mark.parametrize(("kind", "stages"), [("chat", 4), ("kzg", 3), ("gemma", 0)])
def test_a_bundle_is_imported_and_serves_audits_and_jobs(tmp_path, kind, stages):
    (stranger := Home.create(tmp_path / "stranger", Role)).trust("golden", parse_identity(FACTS["identity"]))
    name, model, held = import_model(stranger, GOLDEN / f"{KINDS[kind]}.bundle", None)
    assert (name, model.id.hex(), len(held)) == (KINDS[kind], MODELS[KINDS[kind]], stages)
    assert Client(stranger.path).audit(receipt(kind)).generated.tokens == output(kind).tolist()
    if stages:
        assert again(stranger.path, kind) == output(kind).tolist()
