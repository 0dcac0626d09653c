"""The main job as a user runs it, on one `up` with its embedded server."""

import json
import re
import shutil
import stat
import sys

import numpy as np
import psutil
import pytest
from support.live_harness import CORRECTIONS, INPUT, expected, wait_for
from support.live_tools import Batch, child_of, small_checkpoint, small_input

from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cluster.server import program
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home


@pytest.fixture(scope="module")
def lab(shared_lab):
    return shared_lab


@pytest.fixture(scope="module")
def up(lab):
    return lab.up(lab.home())


def test_submit_result_status_and_audit(lab, up):
    submitted = lab.cli("submit", "hnd-tiny", "--input", INPUT, "--json")
    job = submitted.json["job"]
    assert (submitted.json, submitted.err) == ({"job": job, "status": "queued"}, "")

    result = lab.cli("result", job[:8], "--output", "y.npy", "--receipt", "receipt", "--json")
    assert (result.json["job"], result.json["status"], result.json["shared_home"]) == (job, "accepted", True)
    assert result.json.keys() >= {"model_id", "shape", "output", "receipt"}
    assert re.search("block 3 (checked|accepted)", result.err)  # by how soon it looks
    output = np.load(lab.folder / "y.npy")
    assert output.dtype == np.float64
    assert np.array_equal(output, expected())

    assert lab.cli("status", job, "--json").json["blocks"] == dict.fromkeys("0123", "accepted")
    assert lab.cli("cancel", job, "--json").json.items() >= {"job": job, "status": "accepted"}.items()
    assert "shows no independence" in lab.cli("audit", "receipt", "--output", "y.npy").out

    receipt = bytearray((lab.folder / "receipt").read_bytes())
    receipt[len(receipt) // 2] ^= 1
    (lab.folder / "tampered").write_bytes(receipt)
    refused = lab.cli("audit", "tampered", "--json", code=3).json
    assert (refused["status"], refused["reason"]) == ("rejected", "signature")
    assert refused.keys() >= {"error", "detail", "block", "step"}


def test_run_with_supplied_corrections_uses_the_cluster_that_is_up(lab, up):
    run = lab.cli("run", "hnd-tiny", "--input", INPUT, "--corrections", CORRECTIONS, "--output", "c.npy")
    assert run.out.startswith("accepted ")
    assert np.array_equal(np.load(lab.folder / "c.npy"), expected("supplied"))
    assert (lab.folder / "home" / "run" / "cluster.log").read_text().count("] started") == 1


def test_status_shows_every_queue_served(lab, up):
    def all_served():  # on a busy host, a worker's announcement can come late
        status = lab.cli("status", "--json").json
        return all(row["served"] for row in status["queues"]) and status

    status = wait_for(all_served, "every queue to be served")
    assert status["problem"] is None
    assert {(row["block"], row["role"]) for row in status["queues"]} >= {
        (block, role) for block in "0123" for role in ("prover", "verifier", "evaluator")
    }
    assert {(row["served"], row["processes"]) for row in status["queues"]} == {(True, 1)}
    assert status["queues"][0].keys() >= {"model", "party", "queue", "depth"}


def test_the_embedded_server_is_this_users_alone(lab, up):
    socket = Broker.of(Home(lab.folder / "home")).socket
    assert [stat.S_IMODE(path.stat().st_mode) for path in (socket, socket.parent)] == [0o600, 0o700]
    assert child_of(up, program().name)
    assert not [found for process in up.descendants() for found in process.net_connections("inet")]


def test_a_second_up_is_refused(lab, up):
    assert "running" in lab.cli("up", "--json", code=2).json["error"]
    assert up.alive


def test_the_client_leaves_a_host_programs_celery_app_alone(lab, up):
    program = f"""
import json, logging, os, signal
import celery, numpy as np

app = celery.Celery("host", broker="memory://")

@app.task
def add(a, b):
    return a + b

def state():
    signals = [str(signal.getsignal(number)) for number in (signal.SIGINT, signal.SIGTERM)]
    current = celery.current_app
    return current.main, sorted(current.tasks), current.conf.broker_url, signals, {{**os.environ}}

before = state()
from gkr_hnd.pipeline import Client
output = Client().run("hnd-tiny", np.load({str(INPUT)!r})).output
print(json.dumps([state() == before, len(logging.getLogger().handlers), output.tolist()]))
"""
    environment = {"GKR_HND_HOME": lab.folder / "home", "CELERY_BROKER_URL": "memory://"}
    outcome = lab.spawn(sys.executable, "-c", program, env=environment).finish()
    assert outcome.code == 0, outcome.err
    assert json.loads(outcome.out) == [True, 0, expected().tolist()]


def test_an_overflow_inside_a_block_is_bad_input(lab, up):
    np.save(lab.folder / "huge.npy", np.load(INPUT) * 1e9)
    shutil.copy(INPUT, lab.folder / "kept.npy")
    words = ["--input", "huge.npy", "--corrections", CORRECTIONS, "--output", "kept.npy", "--json"]
    failed = lab.cli("run", "hnd-tiny", *words, code=2).json
    assert (failed["status"], failed["reason"], failed["block"]) == ("failed", "overflow", "0")
    assert "--fraction-bits" in failed["error"]
    assert failed["sender"] == "prover self"
    assert (lab.folder / "kept.npy").read_bytes() == INPUT.read_bytes()


def test_up_serves_a_model_registered_later(lab, up):
    registered = lab.cli("register", small_checkpoint(lab.folder / "small"), "--name", "small", "--json")
    assert len(registered.json["model_id"]) == 64
    Batch(Client(lab.folder / "home"), 2).check()


@pytest.mark.parametrize(("commitment", "step"), [("pedersen", "compose"), ("kzg", "verify")])
def test_a_prover_with_other_weights_is_rejected(lab, up, commitment, step):
    client = Client(lab.folder / "home")
    checkpoint = small_checkpoint(lab.folder / "small")
    model = client.register(checkpoint, "altered", fraction_bits=16, commitment=commitment)
    path = lab.folder / "home" / "models" / model / "1.w1.npy"
    np.save(path, np.load(path) + 1)
    np.save(lab.folder / "x.npy", small_input())

    words = ["--input", "x.npy", "--output", "no.npy", "--receipt", "no-receipt", "--json"]
    run = lab.cli("run", "altered", *words, code=3)
    assert [run.json[name] for name in ("status", "block", "step", "reason")] == [
        "rejected",
        "1",
        step,
        "opening",
    ]
    assert f"block 1, step {step}, reason opening" in run.err
    assert not list(lab.folder.glob("no*"))
    assert client.status(run.json["job"]).blocks["1"] == "rejected"


def test_up_prints_ready_once_and_stops_cleanly(lab, up):
    processes = up.descendants()
    stopped = up.stop()
    assert (stopped.code, stopped.out) == (0, "ready\n")
    assert "Traceback" not in stopped.err
    assert not psutil.wait_procs(processes, 20)[1]
