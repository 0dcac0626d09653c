"""Clusters start where they are needed, and leave no process however they end."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.live_harness import CORRECTIONS, INPUT, expected, wait_for
from support.live_tools import places

from gkr_hnd.pipeline import Client
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home


def test_run_starts_a_cluster_in_a_long_path_with_spaces(lab):
    home = lab.home("a home, with spaces & 100% ünïcode " + "long " * 20 + "end")
    socket = Broker.of(Home(home)).socket
    try:
        lab.cli("run", "hnd-tiny", "--input", INPUT, "--output", "the output.npy", "--home", home.name)
        assert not lab.running()
        assert socket.parent.stat().st_mode & 0o077 == 0
    finally:
        shutil.rmtree(socket.parent)
    assert np.array_equal(np.load(lab.folder / "the output.npy"), expected())


def test_both_policies_on_the_systems_redis_server(lab):
    server, x = lab.server(), np.load(INPUT)
    client = Client(lab.home(), server.url)
    supplied = client.submit("hnd-tiny", x, corrections=np.load(CORRECTIONS))
    with client.cluster():
        assert np.array_equal(client.run("hnd-tiny", x).output, expected())
        assert np.array_equal(client.result(supplied).output, expected("supplied"))
    assert [process.pid for process in lab.running()] == [server.process.pid]


def test_runs_at_the_same_time_share_a_home(lab):
    client = Client(lab.home("a home"))
    with ThreadPoolExecutor() as threads:
        results = list(threads.map(lambda _: client.run("hnd-tiny", np.load(INPUT), timeout=90), range(3)))
    assert all(np.array_equal(result.output, expected()) for result in results)
    assert not lab.running()


def test_ctrl_c_ends_up(lab):
    up = lab.start("up", "--json").ready()  # in a new home, with no model
    os.killpg(up.pid, signal.SIGINT)
    stopped = up.finish()
    assert (stopped.code, stopped.json, stopped.err) == (0, {"status": "ready"}, "stopped\n")
    assert not lab.running()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda how: how.name)
def test_a_signal_ends_run_and_its_cluster(lab, how):
    home = lab.home()
    with Home(home).lock("dispatcher"):  # so that the job is never admitted
        run = lab.start("run", "hnd-tiny", "--input", INPUT, "--output", "y.npy", "--json")
        wait_for(lambda: any(row["served"] for row in places(home).values()), "the pool")
        stopped = run.stop(how)
    lab.check_nothing_left()
    assert not (lab.folder / "y.npy").exists()
    if how != signal.SIGKILL:
        assert (stopped.code, stopped.json["status"]) == (130, "interrupted")
        assert f"job {stopped.json['job']} is not lost" in stopped.err
        assert all(
            f"gkr-hnd {verb} {stopped.json['job'][:12]}" in stopped.err for verb in ("result", "cancel")
        )


def test_run_points_at_the_log_of_a_cluster_that_cannot_start(lab):
    lab.home()
    (lab.folder / "broken").mkdir()
    (lab.folder / "broken" / "celery.py").write_text("raise SystemExit('a broken installation')")
    run = lab.start("run", "hnd-tiny", "--input", INPUT, env={"PYTHONPATH": lab.folder / "broken"})
    wait_for(lambda: "keeps dying; see" in run.err and "cluster.log" in run.err, "the log to be named")
    run.stop()
    assert "a broken installation" in (lab.folder / "home" / "run" / "cluster.log").read_text()
