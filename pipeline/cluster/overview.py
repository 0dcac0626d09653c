"""Queues and pools as a home sees them, and what a waiting job lacks."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.messages import Assignment
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.tasks.broker.queues import POOL_ROLES, compose_queue, stage_queue
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.ranges import ranges

from . import server
from .pools import Plan

_LEAST_DISK = 1 << 20  # bytes


class Place(NamedTuple):
    """A queue, and whose it is."""

    model: str
    block: str
    role: Role
    owner: bytes
    queue: str


def summary(home: Home, url: str | None) -> dict[str, Any]:
    """A home's models, latest jobs and queues. `problem` says what keeps all jobs from moving."""
    ledger, broker = Ledger(home.path), Broker.of(home, url)
    ledger.expire()
    models = {name: model_id.hex() for name, model_id in home.models.names().items()}
    jobs = [{"job": entry.id, "model": entry.name, "status": entry.status} for entry in ledger.recent(20)]
    monitor, places, problem = Monitor(broker), [], None
    try:
        with suppress(Unavailable):  # a server that refuses writes may still show its queues
            places = queues(home, monitor)
        monitor.check(_own_keys(home))
        places = places or queues(home, monitor)
    except Unavailable as error:
        problem = outage(home, error)
    return {
        "broker": broker.label,
        "problem": problem or _full_disk(home),
        "models": models,
        "counts": ledger.counts(),
        "jobs": jobs,
        "queues": places,
    }


def queues(home: Home, monitor: Monitor) -> list[dict[str, object]]:
    places = list(dict.fromkeys(known_places(home)))
    processes = monitor.processes(place.owner for place in places)
    running = {owner for owner in {place.owner for place in places} if monitor.workers(owner)}
    return [
        {
            "model": place.model,
            "block": place.block,
            "role": place.role,
            "party": home.name_of(place.owner),
            "queue": place.queue,
            "depth": depth,
            "processes": processes.get(place.queue, 0),
            "served": place.queue in processes,
            "running": place.owner in running,
        }
        for place, depth in zip(places, monitor.depths([place.queue for place in places]), strict=True)
    ]


def unserved(home: Home, monitor: Monitor, job: Job) -> dict[Role, list[str]]:
    """For each role, the stages of this job that no worker serves."""
    return _blocks(_unserved_groups(home, monitor, job))


def outage(home: Home, error: Unavailable) -> str:
    """The error's words, or the cause behind them if that lies on this host."""
    return _full_disk(home) or server.failure(home) or str(error)


def obstacle(home: Home, monitor: Monitor, job: Job, name: str, size: int) -> str | None:
    """Why a job may not be moving, with the remedy. Raises `Unavailable` if the server is why."""
    if full := _full_disk(home):
        return full
    monitor.check([job.request.verifier])
    if groups := _unserved_groups(home, monitor, job):
        return _name_workers(home, monitor, groups, name)
    memory = monitor.memory()
    if job.segmented:  # the dispatcher cuts it to fit
        size = int(min(size, memory.limit / 2))
    if memory.used > 0.9 * memory.limit or size > memory.limit - memory.used:
        return (
            f"Redis is full, or too small: it uses {memory.used / 1e6:,.1f} of {memory.limit / 1e6:,.1f} MB, "
            f"and this job needs up to {size / 1e6:,.1f} MB. Raise its maxmemory"
        )
    return None


def known_places(home: Home) -> Iterator[Place]:
    """What this home's requests use if it is a client; else its own queues."""
    if Role.CLIENT not in home.keys:
        for role in (role for role in POOL_ROLES if role in home.keys):
            for model, stage, queue in Plan(home).stage_queues(role):
                yield Place(home.models.name_of(model.id), stage, role, home.key(role).public, queue)
        return
    verifier = home.key(Role.VERIFIER).public
    for name, model_id in home.models.names().items():
        model = home.models.get(model_id)
        assignments = Assignments(home, model)
        for stage in model.stages:
            with suppress(BadInput):  # not assigned yet
                for group in _stage_places(name, model, assignments[stage], verifier):
                    yield from group
    yield _compose_place(home)


def _unserved_groups(home: Home, monitor: Monitor, job: Job) -> list[list[Place]]:
    """Any one place of a group would do."""
    request = job.request
    groups = [g for a in request.assignments for g in _stage_places("", job.model, a, request.verifier)]
    groups.append([_compose_place(home)])
    served = monitor.processes(place.owner for group in groups for place in group)
    return [group for group in groups if not any(place.queue in served for place in group)]


def _blocks(groups: list[list[Place]]) -> dict[Role, list[str]]:
    blocks: dict[Role, list[str]] = {}
    for first, *_ in groups:
        blocks.setdefault(first.role, []).append(first.block)
    return blocks


def _name_workers(home: Home, monitor: Monitor, groups: list[list[Place]], name: str) -> str:
    lacks = [f"no {role} worker serves block {ranges(each)}" for role, each in _blocks(groups).items()]
    parties = {p.owner: p.role for group in groups for p in group if p.block != "compose"}
    running = {owner: role for owner, role in parties.items() if monitor.workers(owner)}
    sentences = ["; ".join(lacks)]
    sentences += [
        f"The {role} {home.name_of(owner)} is running, but lacks the model {name} or those blocks of it: "
        "run `gkr-hnd import` in its home, or check its --model and --blocks"
        for owner, role in running.items()
    ]
    if absent := {group[0].role for group in groups if not any(place.owner in running for place in group)}:
        role = absent.pop() if len(absent) == 1 else "ROLE"
        sentences.append(
            f"Start `gkr-hnd up`, or `gkr-hnd worker {role} --model {name}`, in that party's home"
        )
    return ". ".join(sentences)


def _own_keys(home: Home) -> list[bytes]:
    """Those under which this home's Redis user may write."""
    roles = [Role.VERIFIER] if Role.CLIENT in home.keys else POOL_ROLES
    return [key.public for role, key in home.keys.items() if role in roles]


def _full_disk(home: Home) -> str | None:
    with suppress(OSError):
        if (disk := shutil.disk_usage(home.path)).total and disk.free < _LEAST_DISK:
            return f"the disk that holds {home.path} is full; free some of it"
    return None


def _stage_places(name: str, model: Model, assignment: Assignment, verifier: bytes) -> list[list[Place]]:
    owners = zip(POOL_ROLES, ([assignment.prover], [verifier], assignment.evaluators), strict=True)
    stage = assignment.stage
    return [
        [Place(name, stage, role, key, stage_queue(key, role, model.id, stage)) for key in keys]
        for role, keys in owners
    ]


def _compose_place(home: Home) -> Place:
    verifier = home.key(Role.VERIFIER).public
    return Place(
        "", "compose", Role.VERIFIER, verifier, compose_queue(verifier, home.key(Role.CLIENT).public)
    )
