"""Queues and pools as a home sees them, and what a waiting job lacks."""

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

from .pools import Plan


class Place(NamedTuple):
    """A queue, and whose it is."""

    model: str
    block: str
    role: Role
    owner: bytes
    queue: str


def summary(home: Home, url: str | None) -> dict[str, Any]:
    """A home's models, latest jobs and queues. `problem` says why the queues cannot be seen."""
    ledger, broker = Ledger(home.path), Broker.of(home, url)
    ledger.expire()
    models = {name: model_id.hex() for name, model_id in home.models.names().items()}
    jobs = [{"job": entry.id, "model": entry.name, "status": entry.status} for entry in ledger.recent(20)]
    try:
        places, problem = queues(home, Monitor(broker)), None
    except Unavailable as error:
        places, problem = [], str(error)
    return {
        "broker": broker.label,
        "problem": problem,
        "models": models,
        "counts": ledger.counts(),
        "jobs": jobs,
        "queues": places,
    }


def queues(home: Home, monitor: Monitor) -> list[dict[str, object]]:
    places = list(dict.fromkeys(known_places(home)))
    processes = monitor.processes(place.owner for place in places)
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
        }
        for place, depth in zip(places, monitor.depths([place.queue for place in places]), strict=True)
    ]


def unserved(home: Home, monitor: Monitor, job: Job) -> dict[Role, list[str]]:
    """For each role, the stages of this job that no worker serves."""
    request, missing = job.request, {}  # type: ignore[var-annotated]
    groups = [g for a in request.assignments for g in _stage_places("", job.model, a, request.verifier)]
    groups.append([_compose_place(home)])
    served = monitor.processes(place.owner for group in groups for place in group)
    for group in groups:
        if not any(place.queue in served for place in group):
            missing.setdefault(group[0].role, []).append(group[0].block)
    return missing


def obstacle(home: Home, monitor: Monitor, job: Job, name: str, size: int) -> str | None:
    """Why a job may not be moving, with the remedy."""
    try:
        missing, memory = unserved(home, monitor, job), monitor.memory()
    except Unavailable as error:
        return str(error)
    if missing:
        lacks = "; ".join(
            f"no {role} worker serves block {', '.join(blocks)}" for role, blocks in missing.items()
        )
        role = next(iter(missing)) if len(missing) == 1 else "ROLE"
        return f"{lacks}. Start `gkr-hnd up`, or `gkr-hnd worker {role} --model {name}`, in that party's home"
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
