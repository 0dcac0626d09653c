"""A running cluster is found, read and stopped from another terminal."""

import shutil

import numpy as np
import pytest
from support.live_harness import INPUT, PATIENCE, wait_for
from support.live_tools import child_of, places

from gkr_hnd.pipeline import BadInput, Client
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role


def test_status_logs_remove_and_down(lab):
    up, client = lab.up(home := lab.home()), Client(home)
    status = lab.cli("status").out
    assert all(words in status for words in (str(home), f"process {up.pid} (gkr-hnd up)", "cluster.log"))
    text = client.generate("hnd-tiny", "ROMEO:\n", max_new_tokens=2, timeout=PATIENCE)
    child_of(up, "evaluator.").kill()
    wait_for(lambda: "the evaluator pool ended" in up.err, "the restart")

    client.remove("hnd-tiny")
    client.prune()
    assert Client(home).audit(text.receipt).generated == text.generated
    assert Client(home).result(text.job).receipt == text.receipt
    assert [block for _, block, _, _ in places(home)] == ["compose"]

    assert [each["pid"] for each in lab.cli("down", "--json").json["stopped"]] == [up.pid]
    assert up.finish().code == 0
    lab.check_nothing_left()
    assert client.down() == []
    assert "the evaluator pool ended" in lab.cli("logs").out


def test_down_spares_a_program_that_runs_a_cluster(lab):
    client = Client(lab.home())
    with client.cluster(timeout=PATIENCE):
        with pytest.raises(BadInput, match="a Python program"):
            client.down()
        assert client.run("hnd-tiny", np.load(INPUT), timeout=PATIENCE).receipt
    assert client.down() == []


def test_a_job_that_gave_way_is_accepted_when_its_evaluator_comes(lab):
    home = lab.home(jobs_in_flight=1)
    acme = lab.folder / "acme"
    shutil.copytree(home / "models", acme / "models")
    Home.create(acme, [Role.EVALUATOR], f"unix://{Broker.of(Home(home)).socket}").trust(
        "us", Home(home).identity
    )
    Home(home).trust("acme", Home(acme).identity)
    client, model = Client(home), Home(home).models.find("hnd-tiny")
    jobs = []
    for evaluator in ("acme", "self"):
        Assignments(Home(home), model).choose(["2"], None, [evaluator])
        jobs.append(client.submit_prompt("hnd-tiny", "ROMEO:\n", max_new_tokens=2))
    lab.up(home)
    overtaking = client.result(jobs[1], timeout=PATIENCE)
    assert [job.waits_for for job in client.jobs()] == [None, "a worker of evaluator acme"]
    lab.worker(acme, "evaluator")
    assert client.result(jobs[0], timeout=PATIENCE).generated == overtaking.generated
