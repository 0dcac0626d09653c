"""Which pools a host should run: a shared one for each role, and one for each block that was scaled."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.tasks.broker.queues import POOL_ROLES, compose_queue, stage_queue
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.settings import read_stored

from ..formats.blocks import parse_blocks

MAX_PROCESSES = 256


class Size(NamedTuple):
    """Processes. Celery's autoscaler moves between the two."""

    least: int
    most: int


class Pool(NamedTuple):
    label: str
    owners: tuple[bytes, ...]
    queues: tuple[str, ...]
    size: Size
    exclusive: bool = False  # one supervisor of a home runs it, however many serve its block


def default_size() -> Size:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Size(min(cores, 8), min(cores, 8))


def parse_size(text: str, low: int = 1) -> Size:
    """`N`, or `MIN-MAX` to autoscale."""
    if found := re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", text.strip()):
        size = Size(int(found[1]), int(found[2] or found[1]))
        if size.least <= size.most <= MAX_PROCESSES and (size.least >= 1 or size.most == low):
            return size
    raise BadInput(f"{text!r:.40} is not a number of processes: give N or MIN-MAX, from 1 to {MAX_PROCESSES}")


def set_scale(home: Home, queue: str, size: Size) -> None:
    """Through a file in the home, which its supervisors watch: so no other party can scale our pools."""
    with home.lock("scale"):
        sizes = _scaled(home) | {queue: size}
        stored = {"version": 1, "queues": {name: size for name, size in sizes.items() if size.most}}
        files.write(home.path / "pools.json", json.dumps(stored, indent=1).encode())


@dataclass(frozen=True)
class Plan:
    """What one supervisor serves. Without a model it serves every model, those added later too."""

    home: Home
    roles: Sequence[Role] = POOL_ROLES
    model: Model | None = None
    stages: Sequence[str] | None = None
    size: Size | None = None
    merged: bool = False  # one pool for all roles, which starts sooner

    def pools(self) -> list[Pool]:
        scaled, size, shared, dedicated = _scaled(self.home), self.size or default_size(), [], []
        for role in self.roles:
            if role not in self.home.keys:
                continue
            owner, queues = self.home.key(role).public, self.other_queues(role)
            for model, stage, queue in self.stage_queues(role):
                if queue in scaled:
                    label = f"{role}.{self.home.models.name_of(model.id)}.block-{stage}"
                    dedicated.append(Pool(label, (owner,), (queue,), scaled[queue], exclusive=True))
                else:
                    queues.append(queue)
            if queues:
                label = f"{role}.{self.home.models.name_of(self.model.id)}" if self.model else str(role)
                shared.append(Pool(label, (owner,), tuple(queues), size))
        if self.merged and shared:
            owners, names = sum((p.owners for p in shared), ()), sum((p.queues for p in shared), ())
            shared = [Pool("all-roles", owners, names, size)]
        return shared + dedicated

    def stage_queues(self, role: Role) -> Iterator[tuple[Model, str, str]]:
        owner = self.home.key(role).public
        for model in self._models():
            for name in self.stages or model.stages:
                if role != Role.PROVER or self.home.models.has_weights(model.stages[name]):
                    yield model, name, stage_queue(owner, role, model.id, name)

    def other_queues(self, role: Role) -> list[str]:
        if role == Role.VERIFIER and Role.CLIENT in self.home.keys:
            return [compose_queue(self.home.key(role).public, self.home.key(Role.CLIENT).public)]
        return []

    def _models(self) -> Iterator[Model]:
        for model_id in [self.model.id] if self.model else self.home.models.ids():
            with suppress(BadInput):  # one damaged model must not stop the others
                yield self.home.models.get(model_id)


def plan_for(
    home: Home, name: str, model_name: str | None, blocks: str | None, concurrency: str | None
) -> Plan:
    """One role's pools, from the words of a command line."""
    home.key(role := Role(name))
    if blocks and not model_name:
        raise BadInput("--blocks needs --model")
    model = home.models.find(model_name) if model_name else None
    plan = Plan(
        home,
        [role],
        model,
        parse_blocks(model, blocks) if model else None,
        parse_size(concurrency) if concurrency else None,
    )
    if model and plan.stages:
        # A prover serves the blocks that it holds. It must hold those that were asked for, and at least one.
        held = {stage for _, stage, _ in plan.stage_queues(role)}
        if lacking := [stage for stage in plan.stages if stage not in held and (blocks or not held)]:
            raise BadInput(
                f"this home holds no weights for block {', '.join(lacking)} of {model_name}; import them"
            )
    return plan


def _scaled(home: Home) -> dict[str, Size]:
    stored = read_stored(home.path / "pools.json", "queues", _is_size)
    return {queue: Size(*size) for queue, size in stored.items()}


def _is_size(value: object) -> bool:
    match value:
        case [int(least), int(most)]:
            return 1 <= least <= most <= MAX_PROCESSES
    return False
