"""Listing, cancelling, removing and pruning, in a home with no server."""

import json
import re
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
from support.live_harness import INPUT
from support.live_tools import small_checkpoint, small_input
from typer.testing import CliRunner

from gkr_hnd.pipeline import BadInput, Client, Unavailable
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.pipeline.cluster import journal
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role


@pytest.fixture
def home(lab):
    return lab.home()


def cli(home, *words, code=0):
    outcome = CliRunner().invoke(app, [*map(str, words), "--home", str(home)])
    assert outcome.exit_code == code, outcome.output
    return json.loads(outcome.stdout) if "--json" in words else outcome.output


def submit(home, count=1):
    return [Client(home).submit("hnd-tiny", np.load(INPUT)) for _ in range(count)]


def files(home):
    return {
        path: path.read_bytes() for path in home.rglob("*") if path.is_file() and "jobs." not in path.name
    }


def test_models_lists_one_that_lost_its_name_and_prune_frees_it_once_no_job_needs_it(lab, home):
    client, (job,) = Client(home), submit(home)
    (old,) = client.models()
    new = client.register(small_checkpoint(lab.folder / "small"), "hnd-tiny")
    assert [(m.name, m.model_id) for m in client.models()] == [("hnd-tiny", new), (None, old.model_id)]
    assert re.search(
        rf"\(none\) +{old.model_id[:12]} +hnd +[0-9.]+ MB +registered +self +self", cli(home, "models")
    )
    assert client.prune() == []

    client.cancel(job)
    for folder in ("cache/clients/a/segments", "models/.staging"):
        (home / folder).mkdir(parents=True)
        (home / folder / "file").write_bytes(bytes(1000))
    before = files(home)
    planned = client.prune(dry_run=True)
    assert [each.kind for each in planned] == ["model", "tables", "cache", "leftovers"]
    assert "would free" in cli(home, "prune", "--dry-run")
    assert files(home) == before
    assert client.prune() == planned
    gone = before.keys() - files(home).keys()
    assert sum(len(before[path]) for path in gone) == sum(each.size for each in planned)
    assert not [path for path in gone if new in str(path) or path.parent.name in ("keys", "names")]
    assert list(home.glob(f"cache/{'?' * 64}"))  # the other model's tables
    assert (client.prune(), client.status(job).status) == ([], "cancelled")
    assert [model.removed for model in client.models(removed=True)] == [False, True]


def test_prune_deletes_ended_jobs_only_when_asked_and_never_open_ones(home):
    client, (ended, kept) = Client(home), submit(home, 2)
    client.cancel(ended)
    assert client.prune() == client.prune(older_than=1) == []
    assert [each.kind for each in client.prune(older_than=0, dry_run=True)] == ["jobs"]
    assert len(client.jobs()) == 2
    assert cli(home, "prune", "--older-than", 0, "--json")["size"] > np.load(INPUT).size
    assert [(job.job, job.status) for job in client.jobs()] == [(kept, "queued")]
    assert client._ledger.items(kept, "input/")
    assert not client._ledger.items(ended, "")
    with pytest.raises(BadInput):
        client.prune(older_than=-1)


def test_a_retry_takes_the_seed_of_an_unanswered_job_that_was_pruned(home):
    client, drawn = Client(home), set()
    for _ in range(2):
        job = client.submit_prompt("hnd-tiny", "ROMEO:", temperature=1)
        drawn.add(client._job(client._entry(job)).request.generation.decoding.seed)
        client.cancel(job)
        assert client.prune(older_than=0)
    assert len(drawn) == 1


def test_remove_is_refused_while_a_job_needs_the_model_and_registering_brings_it_back(lab, home):
    client, checkpoint = Client(home), small_checkpoint(lab.folder / "small")
    model, job = client.register(checkpoint, "small"), client.submit("small", small_input())
    client.register(checkpoint, "alias")
    assert client.remove("alias").kind == "name"
    assert f"gkr-hnd cancel {job[:12]}" in cli(home, "remove", "small", code=2)
    client.cancel(job)
    with Home(home).models.staging(), pytest.raises(Unavailable, match="being added"):
        client.remove("small")
    assert client.remove("small").size > 0
    assert not list(home.glob(f"models/{model}/*.npy"))
    assert [each.name for each in client.models()] == ["hnd-tiny"]
    with pytest.raises(BadInput, match="was removed"):
        client.submit(model, small_input())
    cli(home, "export", model, "--role", "client", "--output", lab.folder / "bundle")
    assert client.register(checkpoint, "small") == model
    assert client.submit("small", small_input())


def test_models_names_a_damaged_one_beside_the_others(home):
    (home / "models" / ("0" * 64)).mkdir()
    (home / "models" / ("0" * 64) / "registration").write_bytes(b"junk")
    assert [bool(model.problem) for model in Client(home).models()] == [False, True]
    assert "damaged" in cli(home, "models")


def test_jobs_has_times_and_every_open_job(home):
    began, client = time.time(), Client(home)
    waiting, *ended = submit(home, 3)
    cli(home, "cancel", *ended)
    last, first = client.jobs(ended=1)
    assert (last.job, last.waits_for, first.job, first.ended) == (ended[1], None, waiting, None)
    assert began <= first.submitted <= last.submitted <= last.ended <= time.time()
    assert first.waits_for.startswith("the broker: ")
    with closing(sqlite3.connect(home / "jobs.sqlite")) as db, db:  # as the first release stored them
        db.execute("DELETE FROM items WHERE name GLOB 'time/*'")
    assert re.search(rf"{ended[0][:12]} +hnd-tiny +cancelled +- +-", cli(home, "jobs"))


def test_cancel_takes_several_or_all_and_a_mistyped_id_cancels_none(home):
    jobs = submit(home, 4)
    assert f"did you mean {jobs[1][:12]}" in cli(home, "cancel", jobs[0], f"x{jobs[1][1:12]}", code=2)
    cli(home, "cancel", jobs[0], "--all", code=2)
    assert {job.status for job in Client(home).jobs()} == {"queued"}
    assert [each["job"] for each in cli(home, "cancel", jobs[0][:8], jobs[1], "--json")["jobs"]] == jobs[:2]
    assert {each["job"] for each in cli(home, "cancel", "--all", "--json")["jobs"]} == set(jobs[2:])
    assert {job.status for job in Client(home).jobs()} == {"cancelled"}


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("remove hnd-tniy", "hnd-tiny"),
        ("trust remove acne", "acme"),
        ("assign hnd-tiny --prover Acme", "acme"),
        ("acl akme", "acme"),
    ],
)
def test_a_mistyped_name_gets_the_nearest(lab, home, line, meant):
    Home(home).trust("acme", Home.create(lab.folder / "acme", [Role.PROVER]).identity)
    assert f"(did you mean {meant}?)" in cli(home, *line.split(), code=2)


@pytest.mark.parametrize(("folder", "remedy"), [("names", "gkr-hnd models"), ("trust", "trust add broken")])
def test_a_damaged_file_names_itself_and_its_remedy(home, folder, remedy):
    (home / folder).mkdir(exist_ok=True)
    (path := home / folder / "broken").write_bytes(b"\xff junk")
    for said in (cli(home, "submit", "hnd-tiny", "--input", INPUT, code=2), cli(home, "status", code=2)):
        assert all(words in said for words in (str(path), "Delete", remedy))
    path.unlink()
    assert submit(home)


@pytest.mark.parametrize("command", ["models", "jobs", "prune", "down", "logs", "remove x"])
def test_looking_makes_no_home(tmp_path, command):
    cli(tmp_path / "typo", *command.split(), code=0 if command in ("down", "logs") else 2)
    assert not list(tmp_path.iterdir())


def test_the_log_is_bounded_and_can_be_followed(home, monkeypatch):
    monkeypatch.setattr(journal, "MAX_BYTES", 1000)
    with (home / "shown").open("wb") as shown:
        kept = journal.Journal(home, shown, lambda: True)
        for number in range(100):
            kept.note(f"line {number}")
        followed = journal.read(home, 1, follow=True)
        assert next(followed).endswith("line 99")
        with open(kept.descriptor, "wb", closefd=False) as child:
            child.write(b"from a pool\n")
        kept.close()
    assert "from a pool" in followed
    assert (home / "shown").read_bytes() == b"from a pool\n"
    assert sum(path.stat().st_size for path in home.glob("run/cluster.log*")) < 2200
    assert "line 99" in cli(home, "logs", "-n", 3)
