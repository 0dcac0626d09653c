"""Takes customers' messages from their outboxes, holds each customer to its limits, and serves them in turn.

The workers' queues are kept short, so whatever one customer sends waits in that customer's own line.
"""

import logging
import time
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from redis import RedisError, ResponseError

from gkr_hnd.crypto.errors import BadInput, Foreign, Reason, Rejected, Unavailable
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.allowance import too_large
from gkr_hnd.tasks.broker.message import Boundary, Cause, Failure, Message, Step, unwrap
from gkr_hnd.tasks.broker.queues import outbox
from gkr_hnd.tasks.broker.store import Store
from gkr_hnd.tasks.delivery import posted_job, route
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.members import Member

from .offering import Offering
from .warden import Warden

log = logging.getLogger("gkr_hnd")

_SHORT = 2  # items in a worker's queue, behind which nothing more is put
_REPEAT = 2.0  # seconds before the same step of a job is passed on again
_WAITING_BYTES = 32 << 20  # of one customer's messages, in this process
_REST = 0.02  # seconds that a useless item costs its sender, besides ten times what it cost us
_REVIEW = 1.0  # seconds between looks at which jobs have ended

_Slot = tuple[Step, str, bytes]  # with the stage and the recipient


class _Waiting(NamedTuple):
    queue: str
    item: bytes


@dataclass
class _Open:
    """A job, or the segment that it is at."""

    job: Job
    size: int  # bytes of witness
    waiting: dict[_Slot, _Waiting] = field(default_factory=dict)
    passed: dict[_Slot, float] = field(default_factory=dict)


@dataclass
class _Line:
    user: str
    member: Member
    jobs: dict[bytes, _Open] = field(default_factory=dict)  # by root
    rests_until: float = 0

    @property
    def verifier(self) -> bytes:
        return self.member.identity[Role.VERIFIER]


class Usher:
    def __init__(self, offering: Offering, store: Store, warden: Warden):
        self._offering, self._store, self._warden = offering, store, warden
        self._settings, self._redis = offering.home.settings, store.redis
        self._lines: deque[_Line] = deque()  # whose turn is next comes first
        self._reviewed = 0.0

    def tick(self) -> None:
        """One item from each customer, and one to each queue that has room. Waits if there is none."""
        self._follow_members()
        with self._store.broker.faults():
            if time.monotonic() > self._reviewed + _REVIEW:
                self._review()
            took, passed = self._take(), self._pass_on()
        if not (took or passed):
            time.sleep(0.003 if self._lines else 0.05)

    def _follow_members(self) -> None:
        customers = {user: member for user, member in self._warden.members.items() if member.customer}
        self._lines = deque(line for line in self._lines if customers.pop(line.user, None))
        self._lines.extend(_Line(user, member) for user, member in customers.items())

    def _take(self) -> bool:
        now = time.monotonic()
        lines = {outbox(line.verifier): line for line in self._lines if line.rests_until <= now}
        pipe = self._redis.pipeline(transaction=False)
        for name in lines:
            pipe.rpop(name)
        items = [(name, item) for name, item in zip(lines, pipe.execute(), strict=True) if item is not None]
        waiting = any(job.waiting for line in self._lines for job in line.jobs.values())
        idle = lines and len(lines) == len(self._lines) and not (items or waiting)
        if idle and (popped := self._redis.brpop(list(lines), 0.1)):
            items = [(popped[0].decode(), popped[1])]
        for name, item in items:
            started = time.monotonic()
            try:
                useful = self._receive(lines[name], item)
            except (Rejected, BadInput):
                useful = False
            except (Unavailable, RedisError):
                raise
            except Exception:  # a bug, with which one customer must not close the gate on the others
                log.exception("dropped a message from %s", lines[name].member.name)
                useful = False
            if not useful:
                lines[name].rests_until = (now := time.monotonic()) + _REST + 10 * (now - started)
        return bool(items)

    def _receive(self, line: _Line, item: bytes) -> bool:
        """Whether the item now waits for its turn."""
        signed, message = unwrap(item, None)
        own = (line.verifier, line.verifier, line.member.identity[Role.CLIENT])
        if (signed.key, message.verifier, message.client) != own:
            raise Foreign(Reason.WRONG_KEY, "a customer speaks only for itself")
        if not (known := line.jobs.get(message.job) or self._admit(line, message)):
            return False
        job, slot = known.job, (message.step, message.stage, message.recipient)
        senders, recipients = route(job, message.step, message.stage)
        # Each other input would leave another witness.
        start = message.step != Step.EXECUTE or message.payload == Boundary(job.rows[0], job.input).encode()
        if not (
            signed.key in senders
            and message.recipient in recipients
            and message.model == job.model.id
            and start
        ):
            raise Foreign(Reason.BINDING, "the job has no such step")
        held = sum(len(each.item) for other in line.jobs.values() for each in other.waiting.values())
        repeated = slot in known.waiting or time.monotonic() < known.passed.get(slot, -_REPEAT) + _REPEAT
        if repeated or held + len(item) > _WAITING_BYTES:
            return False
        known.waiting[slot] = _Waiting(message.queue, item)
        return True

    def _admit(self, line: _Line, message: Message) -> _Open | None:
        """A job that only has to wait is not refused: its client sends it again."""
        if line.user in self._warden.full or not (posted := self._posted(line, message.job)):
            return None
        if not (model := self._offering.get(message.model)):
            self._refuse(
                message, "the provider does not offer this model; `gkr-hnd pull` fetches those it does"
            )
            return None
        job, _ = posted_job(Signed.receive(posted), model, message.job)
        if (job.root, job.request.client, job.request.verifier) != (
            message.job,
            message.client,
            line.verifier,
        ):
            raise Foreign(Reason.BINDING, "the posted request is not the message's")
        self._drop_ended(line)
        witness_size = relation_of(model).witness_size
        size = sum(witness_size(model.stages[s], job.rows[-1], job.choice(s), job.start) for s in job.stages)
        if refusal := self._refusal(line, job, size):
            self._refuse(message, refusal)
        elif (
            size + sum(other.size for other in line.jobs.values()) <= self._settings.customer_megabytes * 1e6
        ):
            return line.jobs.setdefault(job.root, _Open(job, size))
        return None

    def _refusal(self, line: _Line, job: Job, size: int) -> str | None:
        settings, assignments = self._settings, job.request.assignments
        evaluators = {line.member.identity[Role.EVALUATOR], *self._warden.evaluators}
        tokens = max(job.whole.rows[-1], job.start + job.rows[-1])
        if any(a.prover != self._store.key.public or set(a.evaluators) - evaluators for a in assignments):
            return "the job names a prover that is not the provider, or an evaluator that it has not enrolled"
        if tokens > settings.customer_tokens:
            return (
                f"the job may reach {tokens:,} tokens, and the provider's limit is "
                f"{settings.customer_tokens:,}; shorten the prompt, or ask for fewer new tokens"
            )
        if size > settings.customer_megabytes * 1e6:
            return too_large(size, settings.customer_megabytes)
        if len(line.jobs) >= settings.customer_jobs:
            return f"the provider's limit is {settings.customer_jobs} open jobs; wait for one, or cancel it"
        return None

    def _refuse(self, message: Message, detail: str) -> None:
        failure = Failure(Step.EXECUTE, Cause.CANNOT, detail).encode()
        answer = replace(message, step=Step.FAIL, recipient=message.verifier, payload=failure)
        self._store.push(answer, repeat=True)

    def _pass_on(self) -> bool:
        waiting = [w for line in self._lines for job in line.jobs.values() for w in job.waiting.values()]
        queues, pipe = list({each.queue for each in waiting}), self._redis.pipeline(transaction=False)
        for queue in queues:
            pipe.llen(queue)
        free = {queue for queue, length in zip(queues, pipe.execute(), strict=True) if length < _SHORT}
        room = len(free)
        for line in list(self._lines) if free else ():
            slots = ((job, slot) for job in line.jobs.values() for slot in job.waiting)
            if found := next(((job, slot) for job, slot in slots if job.waiting[slot].queue in free), None):
                job, slot = found
                queue, item = job.waiting.pop(slot)
                self._redis.lpush(queue, item)
                job.passed[slot] = time.monotonic()
                free.remove(queue)
                self._lines.remove(line)
                self._lines.append(line)
        return len(free) < room

    def _review(self) -> None:
        """A customer could post a request again after it has stopped counting, to keep its witnesses."""
        self._reviewed = time.monotonic()
        for line in self._lines:
            self._drop_ended(line)
        lines = {key_id(line.verifier): line for line in self._lines}
        for verifier, root in self._store.held():
            if verifier in lines and root not in lines[verifier].jobs:
                self._store.forget(verifier, root)

    def _drop_ended(self, line: _Line) -> None:
        for root in [root for root in line.jobs if not self._store.posted(line.verifier, root)]:
            del line.jobs[root]
            self._store.forget(key_id(line.verifier), root)

    def _posted(self, line: _Line, root: bytes) -> bytes:
        try:
            return self._store.request(line.verifier, root)
        except Unavailable as error:
            if isinstance(error.__context__, ResponseError):  # the customer put a key of another type there
                return b""
            raise
