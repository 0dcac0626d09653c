"""Admission, on a real server, while one of two provers is away. Workers only announce themselves."""

import time

import numpy as np
import pytest
from support.live_harness import INPUT

from gkr_hnd.pipeline import BadInput, Client
from gkr_hnd.pipeline.cluster.pools import Plan
from gkr_hnd.tasks import absences, dispatcher
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.tasks.broker.store import Store
from gkr_hnd.tasks.delivery import Site
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role


class Scene:
    def __init__(self, lab, monkeypatch, **settings):
        self.server, self.clock = lab.server(), 1000.0
        self.home, self.far = (Home(lab.home(name, broker=self.server.url, **settings)) for name in "ab")
        (self.far.path / "keys" / "prover.key").unlink()
        (self.far.path / "config.toml").unlink()
        self.far = Home.create(self.far.path, [Role.PROVER], self.server.url)
        self.home.trust("far", {Role.PROVER: self.far.key(Role.PROVER).public})
        self.client, self.broker, self.present = Client(self.home.path), Broker.of(self.home), [self.home]
        monkeypatch.setattr(dispatcher, "_LOOK", 0)
        monkeypatch.setattr(absences, "time", self)
        self.dispatcher = dispatcher.Dispatcher(Site(self.home, self.broker))

    def monotonic(self):
        return self.clock

    def submit(self, prover):
        model = self.home.models.find("hnd-tiny")
        Assignments(self.home, model).choose(model.stages, prover, [])
        return self.client.submit("hnd-tiny", np.load(INPUT))

    def after(self, seconds):
        """The jobs that run, oldest first."""
        for _ in range(seconds):
            self.clock += 1
            for home in self.present:
                for pool in Plan(home).pools():
                    Monitor(self.broker).announce(home.key(Role(pool.label)), "node", pool.queues, 1)
            self.dispatcher.tick()
        return [job.job for job in reversed(self.client.jobs()) if job.status == "running"]

    def posted(self):
        return {key.decode().split(".")[2] for key in self.server.redis.keys("*.request")}


@pytest.mark.parametrize("bound", ["jobs_in_flight", "megabytes_in_flight"])
def test_jobs_that_wait_for_an_absent_party_give_way_and_come_back(lab, monkeypatch, bound):
    scene = Scene(lab, monkeypatch, **{bound: 1})
    if bound == "megabytes_in_flight":
        monkeypatch.setattr(scene.dispatcher, "_limits", lambda: (8, 1))
    first, second, own, later = map(scene.submit, ["far", "far", "self", "self"])
    assert scene.after(3) == [first]  # its prover may be starting
    assert scene.after(6) == [own]
    assert scene.posted() == {own}
    waits = {job.job: job.waits_for for job in scene.client.jobs()}
    assert (waits[first], waits[later]) == ("a worker of prover far", "its turn")
    scene.client.cancel(own)
    assert scene.after(2) == [later]
    scene.present.append(scene.far)
    last = scene.submit("self")
    for ended, following in ((later, first), (first, second), (second, last)):
        scene.client.cancel(ended)
        assert scene.after(2) == [following]
        assert scene.posted() == {following}


def test_a_job_gives_way_only_to_one_that_can_run_and_is_tried_when_nothing_else_runs(lab, monkeypatch):
    scene = Scene(lab, monkeypatch, jobs_in_flight=1)
    first, _ = scene.submit("far"), scene.submit("far")
    assert scene.after(9) == [first]
    own = scene.submit("self")
    assert scene.after(2) == [own]
    scene.client.cancel(own)
    assert scene.after(2) == [first]


def test_a_prover_keeps_a_model_that_a_clients_job_needs(lab, monkeypatch):
    scene = Scene(lab, monkeypatch)
    for role in ("client", "verifier"):
        (scene.far.path / "keys" / f"{role}.key").unlink()
    job = scene.submit("far")
    scene.after(1)
    begun = scene.client._job(scene.client._entry(job))
    Store(scene.broker, scene.far.key(Role.PROVER)).remember(begun, "execute.0", b"")
    with pytest.raises(BadInput, match=r"other parties' jobs \(1\)"):
        Client(scene.far.path).remove("hnd-tiny")
    scene.client.cancel(job)
    scene.after(1)
    assert Client(scene.far.path).remove("hnd-tiny").size > 1e6


def test_a_job_is_not_sent_again_while_its_own_workers_are_behind(lab, monkeypatch):
    scene = Scene(lab, monkeypatch)
    scene.submit("self")
    scene.after(1)
    (first,) = scene.server.redis.keys("*.queue.prover.*")
    own = next(pool for pool in Plan(scene.home).pools() if pool.label == "verifier").queues[0]

    def sent_after(patiences):
        (entry,) = scene.client._ledger.listed(0)
        with scene.client._ledger.transaction() as db:
            db.execute("UPDATE jobs SET touched = ?", (time.time() - patiences * dispatcher.patience(entry),))
        scene.after(1)
        return scene.server.redis.llen(first)

    scene.server.redis.lpush(own, b"a task")
    assert [sent_after(2), sent_after(6)] == [1, 2]
    scene.server.redis.delete(own)
    assert sent_after(2) == 3


def test_a_resting_dispatcher_wakes_when_the_ledger_changes(lab, monkeypatch):
    monkeypatch.setattr(dispatcher, "_LAZY_TICK", 3600)
    scene, ticks = Scene(lab, monkeypatch), []
    tick = scene.dispatcher.tick
    monkeypatch.setattr(scene.dispatcher, "tick", lambda: ticks.append(tick()))
    job = scene.submit("self")
    for _ in range(5):
        scene.dispatcher.tick_if_due()
    assert (len(ticks), scene.posted()) == (2, {job})  # the second follows its own write
    scene.client.cancel(job)
    scene.dispatcher.tick_if_due()
    assert not scene.posted()
