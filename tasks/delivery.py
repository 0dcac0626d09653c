"""From a queue's item to a step that may run: who sent it, for which job, and whether it is still wanted."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from gkr_hnd.crypto.errors import BadInput, Foreign, Overflow, Reason, Rejected, Unavailable
from gkr_hnd.crypto.hashing import Blob, digest
from gkr_hnd.protocol.job import Job, SegmentJob
from gkr_hnd.protocol.registration import EMBED, Model
from gkr_hnd.protocol.wire.messages import MAX_DETAIL
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.shelf import Shelf

from .broker.connection import Broker
from .broker.lease import ENDED, Needless, leased, release
from .broker.message import Cause, Failure, Message, Posting, Step
from .broker.store import CLOCK_SKEW, Store

MAX_TRIES = 4
_REMEMBERED = 32  # jobs


class Site:
    """A home and its connection to the broker."""

    def __init__(self, home: Home, broker: Broker):
        self.home, self.broker = home, broker
        self.shelf = Shelf(home.path, home.settings.cache_megabytes)
        self._stores: dict[Role, Store] = {}
        # By verifier and root, those that have passed every check. A lease asks whether one is still posted.
        self.requests: dict[tuple[bytes, bytes], bytes] = {}

    def store(self, role: Role) -> Store:
        if role not in self._stores:
            self._stores[role] = Store(self.broker, self.home.key(role))
        return self._stores[role]

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.home.path)


@dataclass(frozen=True)
class Delivery:
    """An authentic message, of a live job that this home serves, from the party that may send it."""

    site: Site
    store: Store
    job: Job
    step: Step
    stage: str
    sender: bytes
    payload: bytes
    starts: tuple[int, ...] = ()  # the first row of each earlier segment

    @property
    def slot(self) -> str:
        return self.step.slot(self.stage)

    def get(self, owner: bytes, digest: bytes, limit: int) -> Blob:
        return self.store.get(owner, self.job, digest, limit)

    def send(self, step: Step, recipient: bytes, payload: bytes, repeat: bool = False) -> None:
        """To the next step of the same stage."""
        self.store.send(self.job, step, self.stage, recipient, payload, repeat)

    def give_up(self, cause: Cause, detail: str) -> str:
        failure = Failure(self.step, cause, detail.encode(errors="replace").decode()[:MAX_DETAIL])
        self.send(Step.FAIL, self.job.request.verifier, failure.encode())
        return f"failed: {detail}"


def handle(site: Site, argument: bytes, work: Callable[[Delivery], str]) -> str:
    """What became of the message, in a few words. Only a bug raises."""
    try:
        delivery = _receive(site, argument)
        with leased(delivery.store, delivery.job, delivery.slot) as died:
            if died >= MAX_TRIES:
                return delivery.give_up(Cause.CRASH, f"the step crashed or killed its worker {died} times")
            try:
                return work(delivery)
            except BadInput as error:
                return delivery.give_up(
                    Cause.OVERFLOW if isinstance(error, Overflow) else Cause.CANNOT, str(error)
                )
            except OSError as error:  # no crash of the step: it goes on once the disk is repaired
                raise Unavailable(disk_fault(error)) from None
    except Needless as why:
        return f"skipped: {why}"
    except (Rejected, BadInput) as error:
        return f"dropped: {error}"
    except Unavailable as error:
        return f"postponed: {error}"
    except OSError as error:
        return f"postponed: {disk_fault(error)}"


def disk_fault(error: OSError) -> str:
    """Faults of the network never come as `OSError`: `Broker.faults` has named them."""
    return f"this host cannot use {error.filename or 'its own files'}: {error.strerror or error}"


def abandon(site: Site, argument: bytes) -> None:
    """This message's step was stopped on purpose, which must not count as a crash."""
    message = Message.decode(Signed.decode(argument).body)
    release(site.store(message.step.role), message.job, message.step.slot(message.stage))


def _receive(site: Site, argument: bytes) -> Delivery:
    signed = Signed.receive(argument)
    message, home = signed.open(Message, [signed.key]), site.home
    store, name = site.store(message.step.role).for_step(), (message.verifier, message.job)
    if not (posted := site.requests.get(name) or store.request(*name)):
        raise Needless(ENDED)
    request = Signed.receive(posted)
    if message.step.role == Role.EVALUATOR:
        # An evaluator knows no clients. The verifier vouches for the request, by signing its root.
        if signed.key not in home.trusted(Role.VERIFIER) and not _served(site, store, message):
            raise Foreign(Reason.UNTRUSTED, "this evaluator does not trust the verifier")
    elif request.key not in home.trusted(Role.CLIENT) and not _served(site, store, message):
        raise Foreign(Reason.UNTRUSTED, f"this {message.step.role} does not trust the client")
    job, starts = posted_job(request, home.models.get(message.model), message.job)
    if (job.root, job.request.client, job.request.verifier) != (
        message.job,
        message.client,
        message.verifier,
    ):
        raise Foreign(Reason.BINDING, "the posted request is not the message's")
    senders, recipients = route(job, message.step, message.stage)
    if (
        signed.key not in senders
        or message.recipient != store.key.public
        or message.recipient not in recipients
    ):
        raise Foreign(Reason.WRONG_KEY, "the request does not name these parties for this step")
    if job.request.expires + CLOCK_SKEW <= time.time():
        raise Foreign(Reason.BINDING, "the job expired over an hour ago, unless this host's clock is wrong")
    if len(site.requests) >= _REMEMBERED:
        site.requests.clear()
    site.requests[name] = posted
    return Delivery(site, store, job, message.step, message.stage, signed.key, message.payload, starts)


def _served(site: Site, store: Store, message: Message) -> bool:
    """Whether the provider for which this home works serves the job's client and verifier.

    The caller checks that the request is theirs. No verifier works for another party, and no customer does.
    """
    if site.broker.customer or message.step.role == Role.VERIFIER:
        return False
    allowance = store.allowance(message.verifier)
    return allowance is not None and allowance.client == message.client


@lru_cache(maxsize=_REMEMBERED)
def posted_job(posted: Signed, model: Model, root: bytes) -> tuple[Job, tuple[int, ...]]:
    """Checked once for all of a job's tasks. Whether its signer is trusted is asked for each."""
    if digest("record", posted.body) == root:
        if (job := Job(posted, model, [posted.key])).segmented:
            raise Foreign(Reason.BINDING, "the request runs as segments, and this is none")
        return job, ()
    posting = posted.open(Posting, [posted.key])
    segment = SegmentJob(Job(posting.request, model, [posted.key]), posting.segment, posting.earlier)
    starts = [*posting.starts, segment.start]
    if segment.segment.job != segment.id or starts != sorted({0, *starts}) or starts[-1] != segment.start:
        raise Foreign(
            Reason.BINDING, "the posted segment is not of its request, or does not follow the others"
        )
    return segment, posting.starts


def route(job: Job, step: Step, stage: str) -> tuple[tuple[bytes, ...], tuple[bytes, ...]]:
    """Who may send a step, and who may take it."""
    assignment, verifier = job.assignment(stage), (job.request.verifier,)
    prover, index = (assignment.prover,), job.stages.index(stage)
    return {
        Step.EXECUTE: ((job.assignment(job.stages[index - 1]).prover,) if index else verifier, prover),
        Step.PROVE: (prover, prover),
        Step.VERIFY: (prover, verifier),
        Step.EVALUATE: (verifier, assignment.evaluators),
        Step.SETTLE: (assignment.evaluators, verifier),
        Step.COMPOSE: (verifier, verifier),
        Step.RECALL: (verifier, prover if stage == EMBED else ()),
        Step.FAIL: ((*verifier, *prover, *assignment.evaluators), verifier),
    }[step]
