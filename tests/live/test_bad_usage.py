"""Every mistake gets a message that names it, and the right exit code. `Lab.cli` refuses a traceback."""

import json

import numpy as np
import pytest
from support.live_harness import INPUT, configure, wait_for

from gkr_hnd.pipeline import BadInput, Client
from gkr_hnd.pipeline.cluster.pools import Plan
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

MISTAKES = {
    "run hnd-tiny --input narrow.npy": "(T, 128)",
    "run hnd-tiny --input nan.npy": "NaN",
    "submit hnd-tiny --input vast.npy": "the input",
    "submit hnd-tiny --input absent.npy": "absent.npy",
    "submit hnd-tiny --input x.npy --expires-in nan": "expire",
    "run other --input x.npy": "gkr-hnd register",
    "run hnd-tiny --input x.npy --output nowhere/y.npy": "folder does not exist",
    "run hnd-tiny --input x.npy --timeout -1": "timeout",
    "run hnd-tiny --input x.npy --broker amqp://localhost": "redis://",
    "submit hnd-tiny --input x.npy --broker amqp://localhost": "redis://",
    "run hnd-tiny": "--input",
    "result 0123456789": "gkr-hnd jobs",
    "register ./nowhere --name a": "nowhere",
    "register hnd-tiny --name ../a": "model name",
    "audit absent": "absent",
    "up --concurrency 0": "number of processes",
    "worker prover --model hnd-tiny --blocks 2-9": "0-3",
    "scale hnd-tiny --role prover --block 0-1 --to 2": "one block",
    "scale hnd-tiny --role nobody --block 0 --to 2": "nobody",
    "status --home x.npy": "cannot make a home",
    "init": "a home already",
    "trust add bob gkr-hnd-1,prover=00": "gkr-hnd identity",
    "assign hnd-tiny --prover bob": "not a trusted prover",
    "import x.npy": "gkr-hnd export",
}


@pytest.fixture(scope="module")
def desk(shared_lab):
    shared_lab.home()
    x = np.load(INPUT)
    for name, values in {"x": x, "narrow": x[:, :5], "nan": x * np.nan, "vast": x * 1e300}.items():
        np.save(shared_lab.folder / f"{name}.npy", values)
    return shared_lab


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_named_and_leaves_no_job(desk, line):
    outcome = desk.cli(*line.split(), "--json", code=2)
    assert outcome.json["status"] == "error"
    assert MISTAKES[line] in outcome.json["error"]
    assert MISTAKES[line] in outcome.err
    assert not Client(desk.folder / "home")._ledger.counts()


def test_a_missing_server_is_named(lab):
    lab.home()
    submitted = lab.cli("submit", "hnd-tiny", "--input", INPUT)
    assert "gkr-hnd up" in submitted.err
    waited = lab.cli("result", submitted.out.strip(), "--timeout", 0.1, "--output", "y.npy", "--json", code=4)
    assert (waited.json["job"], waited.json["status"]) == (submitted.out.strip(), "unavailable")
    assert "no server is running" in waited.err
    assert not (lab.folder / "y.npy").exists()
    assert "no server is running" in lab.cli("status").out


def test_a_server_that_is_down_and_then_a_missing_worker_are_named_while_waiting(lab):
    server, home = lab.server(), lab.home()
    server.kill()
    job = Client(home).submit("hnd-tiny", np.load(INPUT))
    result = lab.start("result", job, "--broker", server.url, "--json")
    wait_for(lambda: f"no Redis server answers at {server.url}" in result.err, "the server to be named")
    server.start()
    wait_for(lambda: "no prover worker serves block 0-3" in result.err, "the worker to be named")
    rows = lab.cli("status", "--broker", server.url).out.splitlines()
    (evaluators,) = [row for row in rows if " evaluator " in row]  # blocks that are alike share a row
    assert "embed, 0-3, head" in evaluators
    assert "nobody serves this queue" in evaluators

    assert lab.cli("cancel", job, "--json").json["status"] == "cancelled"
    outcome = result.finish()
    assert (outcome.code, outcome.json["status"]) == (4, "cancelled")


def test_a_result_that_waits_on_the_wrong_broker_does_not_hold_the_job_back(lab):
    server, home = lab.server(), lab.home()
    result = lab.start("result", Client(home).submit("hnd-tiny", np.load(INPUT)))
    wait_for(lambda: "no server is running" in result.err, "the embedded server to be missed")
    lab.start("dispatch", "--broker", server.url)
    wait_for(lambda: server.redis.keys("*.request"), "the job to be posted")


@pytest.mark.parametrize(
    "queues", [[], {"q": 1}, {"q": [1]}, {"q": ["1", "2"]}, {"q": [2, 1]}, {"q": [1, 999]}]
)
def test_a_damaged_file_of_pools_is_named(lab, queues):
    home = lab.home()
    (home / "pools.json").write_text(json.dumps({"version": 1, "queues": queues}))
    with pytest.raises(BadInput, match=r"pools\.json is damaged"):
        Plan(Home(home)).pools()


@pytest.mark.parametrize(
    "stages", [[], {"0": []}, {"0": {"prover": "a"}}, {"0": {"prover": [[]]}}, {"0": {"prover": ["a", "b"]}}]
)
def test_a_damaged_file_of_assignments_is_named(lab, stages):
    home = lab.home()
    (next(home.glob("models/[!.]*")) / "assignments.json").write_text(
        json.dumps({"version": 1, "stages": stages})
    )
    with pytest.raises(BadInput, match=r"assignments\.json is damaged"):
        Client(home).submit("hnd-tiny", np.load(INPUT))


@pytest.mark.parametrize("setting", [{"jobs_in_flight": 0}, {"broker": 1}, {"colour": "red"}])
def test_a_bad_setting_is_named(lab, setting):
    configure(home := lab.home(), **setting)
    with pytest.raises(BadInput, match=next(iter(setting))):
        Client(home)


@pytest.mark.parametrize(
    "url",
    [
        "redis://:se/cret@localhost",
        "redis://:se#cret@localhost",
        "redis://localhost?password=secret",
        "secret",
        "redis://:12/cret@localhost",
        "redis://:12?cret@localhost",
        "unix://:se/cret@/a",
        "redis://localhost/-1",
    ],
)
def test_a_malformed_broker_url_is_refused_and_not_quoted(url):
    with pytest.raises(BadInput) as caught:
        Broker.parse(url)
    assert "cret" not in str(caught.value)


def test_a_url_means_the_same_in_a_workers_folder(tmp_path, monkeypatch):
    (tmp_path / "my ca.pem").touch()
    monkeypatch.chdir(tmp_path)
    broker = Broker.parse("rediss://me:p%40ss@localhost:1/2?ssl_ca_certs=my%20ca.pem")
    monkeypatch.chdir("/")
    assert Broker.parse(broker.url).options | {"retry": None} == broker.options | {"retry": None}
