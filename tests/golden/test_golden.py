"""What users stored with an earlier release still opens and works. What a later one stored says so."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.homes import TILE, hnd_checkpoint, serve
from support.live_harness import PATIENCE
from support.parties import rejected, small_hnd

from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cluster.pools import Plan, Size
from gkr_hnd.pipeline.formats.bundle import export_model, import_model
from gkr_hnd.pipeline.formats.outputs import read_output
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity, parse_identity

GOLDEN = Path(__file__).parent / "v1"
FACTS = json.loads((GOLDEN / "facts.json").read_text())
JOBS, MODELS = FACTS["jobs"], FACTS["models"]
KINDS = {"derived": "fixed", "supplied": "fixed", "field": "field", "hnd": "hnd", "gpt2": "gpt2"}
CORRECTIONS = dict(np.load(GOLDEN / "inputs.npz"))
X = CORRECTIONS.pop("x")
NEWER = "has format version 2, from a newer gkr-hnd.*Upgrade"


@pytest.fixture
def home(tmp_path):
    """A copy, as after a checkout: with no empty folders, and keys that anyone can read."""
    return shutil.copytree(GOLDEN / "home", tmp_path / "home")


def receipt(kind):
    return (GOLDEN / f"{kind}.receipt").read_bytes()


def output(kind):
    return read_output(GOLDEN / f"{kind}.output")


def submit(client, kind):
    """The golden job of this kind, afresh."""
    if kind == "hnd":
        return client.submit_prompt("hnd", "Two bands. " * 12, max_new_tokens=3)
    if kind == "gpt2":
        sampling = {"temperature": 0.8, "top_k": 40, "top_p": 0.9, "seed": 7}
        return client.submit_prompt("gpt2", "Hello", max_new_tokens=6, **sampling)
    return client.submit(KINDS[kind], X, corrections=None if kind == "derived" else CORRECTIONS)


def test_keys_trust_settings_and_choices(home):
    opened = Home(home)
    assert format_identity(opened.identity) == FACTS["identity"]
    assert {name: model_id.hex() for name, model_id in opened.models.names().items()} == MODELS
    assert opened.settings.jobs_in_flight == 3
    evaluators = tuple(opened.parties()[party][Role.EVALUATOR] for party in ("self", "spare"))
    assert Assignments(opened, opened.models.find("fixed"))["0"].evaluators == evaluators
    assert Size(1, 2) in [pool.size for pool in Plan(opened).pools() if len(pool.queues) == 1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_receipt_passes_audit(home, kind):
    attested = Client(home).audit(receipt(kind), output=output(kind))
    assert (attested.job, attested.model_id) == (JOBS[kind], MODELS[KINDS[kind]])


@pytest.mark.parametrize("kind", KINDS)
def test_the_result_of_a_stored_job(home, kind):
    result = Client(home).result(JOBS[kind])
    assert (result.receipt, result.output.tolist()) == (receipt(kind), output(kind).tolist())


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_job_gives_the_same_output(home, kind):
    client = Client(home)
    assert client.result(serve(home, submit(client, kind))).output.tolist() == output(kind).tolist()


def test_a_queued_job_is_finished_and_a_rejection_is_remembered(home):
    client = Client(home)
    assert client.status(JOBS["queued"]).status == "queued"
    assert client.result(serve(home, JOBS["queued"])).output.tolist() == output("supplied").tolist()
    with rejected(Reason.OPENING, "0", "verify"):
        client.result(JOBS["rejected"])


def test_real_workers_finish_the_stored_job_and_run_new_ones(home, lab):
    lab.up(home)
    client = Client(home)
    for kind, job in [("supplied", JOBS["queued"]), *((kind, submit(client, kind)) for kind in KINDS)]:
        result = client.result(job, timeout=PATIENCE)
        assert client.audit(result.receipt, output=output(kind)).model_id == MODELS[KINDS[kind]]
        # So the first release can audit it too.
        assert result.receipt.partition(b"\n")[0] == receipt(kind).partition(b"\n")[0]


def test_the_old_keys_and_parameters_register_a_new_model(home, tmp_path):
    client = Client(home)
    model_id = client.register(hnd_checkpoint(tmp_path / "new", small_hnd(blocks=2)), "new", tile=TILE)
    assert client.audit(client.result(serve(home, client.submit("new", X))).receipt).model_id == model_id
    assert len(list((home / "parameters").iterdir())) == 2


@pytest.fixture
def stranger(tmp_path):
    """A new home that trusts the golden one."""
    (home := Home.create(tmp_path / "stranger", Role)).trust("golden", parse_identity(FACTS["identity"]))
    return home


def test_a_bundle_is_imported_and_serves_audits_and_jobs(stranger):
    name, model, stages = import_model(stranger, GOLDEN / "gpt2.bundle", None)
    assert (name, model.id.hex(), stages) == ("gpt2", MODELS["gpt2"], ["embed", "0", "1", "head"])
    client = Client(stranger.path)
    attested = client.audit(receipt("gpt2"))
    assert (attested.generated.prompt, attested.model) == (
        "Hello",
        MODELS["gpt2"][:12],
    )  # nobody signed its name
    assert (
        client.result(serve(stranger.path, submit(client, "gpt2"))).output.tolist() == output("gpt2").tolist()
    )


def test_exporting_does_not_depend_on_the_clock(home, tmp_path, monkeypatch):
    opened = Home(home)
    for name, now in {"1970": 0, "2242": 2**33}.items():  # ZIP's dates hold neither
        monkeypatch.setattr("time.time", lambda now=now: now)
        export_model(opened, opened.models.find("fixed"), ["0"], tmp_path / name)
    assert (tmp_path / "1970").read_bytes() == (tmp_path / "2242").read_bytes()


def newer(data):
    """A later release may change all that follows the header."""
    return data.partition(b" 1\n")[0] + b" 2\nwho knows what"


LATER = {
    "config.toml": lambda data: b"version = 2\nnew_setting = true\n",
    "keys/client.key": newer,
    "names/fixed": newer,
    "parameters/own": newer,
    f"parameters/{'[0-9a-f]' * 64}": newer,
    f"models/{MODELS['fixed']}/registration": newer,
    f"models/{MODELS['fixed']}/assignments.json": lambda data: b'{"version": 2}',
    "pools.json": lambda data: b'{"version": 2}',
    "trust/spare": lambda data: b"gkr-hnd-2,who-knows-what\n",
}


def use_all_of(home):
    Client(home).submit("fixed", X)
    Home(home).models.own_parameters()
    Plan(Home(home)).pools()


@pytest.mark.parametrize("pattern", LATER, ids=range(len(LATER)))
def test_a_newer_file_in_a_home_says_so(home, pattern):
    (path,) = home.glob(pattern)
    path.write_bytes(LATER[pattern](path.read_bytes()))
    with pytest.raises(BadInput, match=NEWER):
        use_all_of(home)


def test_a_newer_ledger_says_so(home):
    with closing(sqlite3.connect(home / "jobs.sqlite")) as ledger:
        ledger.executescript("DROP TABLE jobs; PRAGMA user_version = 2")
    with pytest.raises(BadInput, match=NEWER):
        Client(home).result(JOBS["derived"])


def test_a_newer_receipt_says_so(home):
    with pytest.raises(BadInput, match=NEWER):
        Client(home).audit(newer(receipt("derived")))


@pytest.mark.parametrize("member", ["bundle", "registration", "parameters"])
def test_a_newer_bundle_says_so(stranger, tmp_path, member):
    with zipfile.ZipFile(GOLDEN / "gpt2.bundle") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for name in old.namelist():
            new.writestr(name, newer(old.read(name)) if name == member else old.read(name))
    with pytest.raises(BadInput, match=NEWER):
        import_model(stranger, tmp_path / "new", None)
