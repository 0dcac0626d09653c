"""What one key keeps in Redis, and reads of others. All of it can be lost, and none of it is believed.

OWNER.queue.…                 tasks             peers may push, and read the length
OWNER.public.JOB.request      a live job        peers may read
OWNER.public.JOB.DIGEST       a blob, in chunks
OWNER.public.JOB.fetched      an evaluator's count of bytes, for each block
OWNER.public.workers          who serves what
OWNER.private.…               leases, tries, results already computed, and the index of all these

At a provider's broker, JOB starts with the key id of the job's verifier, for the sake of its ACL.
"""

import copy
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial, wraps
from itertools import chain
from typing import Annotated, Any, Concatenate, ParamSpec, Self, TypeVar

from gkr_hnd.crypto.errors import Foreign, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.encoding import Between, Digest, Name, Record, Time
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES, MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES
from gkr_hnd.protocol.wire.signed import Signed

from .allowance import Allowance, allowance_key
from .connection import Broker
from .faults import QUERY_BUFFER
from .message import Message, Step, envelope
from .queues import outbox
from .writes import Writes

CHUNK = QUERY_BUFFER - (64 << 10)  # with room for the rest of its command
_FORMER_CHUNK = 1 << 20  # blobs that were stored so are still read
_BATCH = 32  # chunks that are asked for at once: the server holds its whole reply
# The client's clock ends a job, by withdrawing its request. Other hosts' clocks may be this far ahead.
CLOCK_SKEW = 3600
_REREAD_RATE = 20e6  # bytes a second that checking one job's blobs for damage may cost
# A queue that nobody serves must not grow for ever. What is not pushed is sent again later.
_QUEUE_LIMIT, _QUEUE_LIMIT_FOR_REPEATS = 4096, 32

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Memo(Record):
    """A step's result, kept so that a repeated message costs little. Signed, since Redis could alter it."""

    tag = "memo"

    job: Digest
    slot: Name
    time: Time
    values: Annotated[tuple[Annotated[bytes, Between(0, MAX_MESSAGE_BYTES)], ...], Between(0, 8)]


def _guarded(method: Callable[Concatenate["Store", P], T]) -> Callable[Concatenate["Store", P], T]:
    @wraps(method)
    def guarded(self: "Store", /, *args: P.args, **kwargs: P.kwargs) -> T:
        with self.broker.faults():
            return method(self, *args, **kwargs)

    return guarded


class Store:
    def __init__(self, broker: Broker, key: SecretKey):
        self.broker, self.key, self._owner = broker, key, key_id(key.public)
        self.redis: Any = broker.connect()
        self.fetched_memos: dict[tuple[bytes, str], bytes | None] = {}  # with a lease, to save a round trip
        self._long: set[str] = set()  # queues that were at their limit when last seen
        self._waiting: Writes | None = None

    def for_step(self) -> Self:
        """A copy whose messages, memos and counts wait for its next `put` or `flush`."""
        patient = copy.copy(self)
        patient._waiting = Writes(self.broker, self.redis)
        return patient

    def flush(self) -> None:
        if self._waiting:
            self._waiting.flush()

    @contextmanager
    def writing(self, now: bool = False) -> Iterator[Writes]:
        yield (writes := self._waiting or Writes(self.broker, self.redis))
        if now or not self._waiting:
            writes.flush()

    def send(
        self, job: Job, step: Step, stage: str, recipient: bytes, payload: bytes, repeat: bool = False
    ) -> None:
        request = job.request
        message = Message(
            step, job.root, request.model, stage, request.client, request.verifier, recipient, payload
        )
        if job.root != job.id:
            message = replace(message, whole=job.id, start=job.start)
        self.push(message, repeat)

    @_guarded
    def push(self, message: Message, repeat: bool = False) -> None:
        queue = message.queue if self.broker.reaches(message.queue) else outbox(message.verifier)
        limit = _QUEUE_LIMIT_FOR_REPEATS if repeat else _QUEUE_LIMIT
        if (repeat or queue in self._long) and self.redis.llen(queue) >= limit:
            return
        item = json.dumps(envelope(Signed.by(self.key, message), message))
        with self.writing() as writes:
            writes.pipe.lpush(queue, item)
            writes.note(len(item), partial(self._note_length, queue))

    def _note_length(self, queue: str, length: int) -> None:
        (self._long.add if length >= _QUEUE_LIMIT else self._long.discard)(queue)

    @_guarded
    def allowance(self, verifier: bytes) -> Allowance | None:
        """None unless the broker is a provider's, and that provider has signed one for this verifier."""
        if not (provider := self.broker.provider):
            return None
        data = self.redis.getrange(allowance_key(provider, verifier), 0, 4096)
        try:
            allowance = Signed.receive(data).open(Allowance, [provider])
        except Foreign:
            return None
        return allowance if allowance.verifier == verifier else None

    @_guarded
    def post_request(self, job: Job, posting: Signed | None = None) -> None:
        """Parties work on a job, and keep its blobs, only while its request is posted."""
        pipe, seconds = self.redis.pipeline(transaction=False), _lifetime(job, grace=0)
        if self.broker.customer and job.root != job.id:  # so the provider knows of it between segments too
            pipe.set(self._request_key(self._owner, job.id), job.signed.encode(), ex=seconds)
        pipe.set(self._request_key(self._owner, job.root), (posting or job.signed).encode(), ex=seconds)
        pipe.execute()

    @_guarded
    def withdraw_request(self, root: bytes) -> None:
        self.redis.delete(self._request_key(self._owner, root))
        self.forget(self._owner, root)

    @_guarded
    def request(self, verifier: bytes, root: bytes) -> bytes:
        """Empty once the job has ended."""
        key = self._request_key(key_id(verifier), root)
        if not (posted := self.redis.getrange(key, 0, MAX_REQUEST_BYTES)):
            # A former primary still answers reads, and knows no new job. Only a write leads us away from it.
            probe(self.redis, self._owner, room=False)
            posted = self.redis.getrange(key, 0, MAX_REQUEST_BYTES)
        return bytes(posted)

    @_guarded
    def posted(self, verifier: bytes, root: bytes) -> bool:
        return bool(self.redis.exists(self._request_key(key_id(verifier), root)))

    @_guarded
    def put(self, job: Job, blob: Blob) -> None:
        key = self._job_key(self.key.public, job, blob.digest.hex())
        chunks = [blob.data[at : at + CHUNK] for at in range(0, len(blob.data), CHUNK)]
        note = {f"blob.{blob.digest.hex()}": b""}
        with self.writing(now=True) as writes:
            pipe = self.keep(job, note, writes.pipe)
            # Chunks are fields by number, so writing a blob twice, even at once, gives the same blob.
            for index, chunk in [*enumerate(chunks), ("size", len(blob.data))]:
                pipe.hset(key, index, chunk)
            # Noted again: the job may have ended, and been swept, while the chunks were on their way.
            self.keep(job, note, pipe.expire(key, _lifetime(job)))

    @_guarded
    def get(self, owner: bytes, job: Job, digest: bytes, limit: int) -> Blob:
        key, asked = self._job_key(owner, job, digest.hex()), min(_BATCH, limit // CHUNK + 1)
        size, *chunks = self.redis.hmget(key, "size", *range(asked))
        size = _number(size)
        if not chunks[0] or size > min(limit, MAX_BLOB_BYTES):
            raise Unavailable(f"blob {digest.hex()[:12]} is missing, or larger than it can be")
        data, length = bytearray(), _FORMER_CHUNK if len(chunks[0]) > CHUNK else CHUNK
        count = max(1, -(-size // length))
        batches = (range(count)[at : at + _BATCH] for at in range(asked, count, _BATCH))
        rest = chain.from_iterable(self.redis.hmget(key, *batch) for batch in batches)
        for chunk in chain(chunks[:count], rest):
            data += (chunk or b"")[:length]
        if (blob := Blob(data)).digest != digest:
            raise Unavailable(f"blob {digest.hex()[:12]} is damaged")
        return blob

    @_guarded
    def holds(self, job: Job, digest: bytes) -> bool:
        """Notices loss at once, and damage the later the larger the job.

        A long job is sent again every few seconds, and reading all its witnesses can take longer than that.
        """
        size = _number(self.redis.hget(self._job_key(self.key.public, job, digest.hex()), "size"))
        checked = f"{self.private(job.root)}.checked.{digest.hex()}"
        rest = 1000 * min(size, MAX_BLOB_BYTES) * len(job.stages) / _REREAD_RATE
        if size and not self.redis.set(checked, b"", nx=True, px=1 + int(rest)):
            return True
        try:
            self.get(self.key.public, job, digest, MAX_BLOB_BYTES)
        except Unavailable:
            self.redis.delete(checked)
            return False
        return True

    @_guarded
    def count(self, job: Job, stage: str, size: int) -> None:
        key = self._job_key(self.key.public, job, "fetched")
        with self.writing() as writes:
            self.keep(job, {"blob.fetched": b""}, writes.pipe).hset(key, stage, size).expire(
                key, _lifetime(job)
            )

    @_guarded
    def counted(self, job: Job) -> int:
        """How many bytes the evaluators say that they fetched. It decides nothing."""
        evaluators = {key for assignment in job.request.assignments for key in assignment.evaluators}
        counts = (self.redis.hmget(self._job_key(key, job, "fetched"), job.stages) for key in evaluators)
        return sum(min(_number(size), 1 << 40) for sizes in counts for size in sizes)

    @_guarded
    def remember(self, job: Job, slot: str, *values: bytes) -> Memo:
        memo = Memo(job.root, slot, int(time.time()), values)
        data = Signed.by(self.key, memo).encode()
        with self.writing() as writes:
            self.keep(job, {f"memo.{slot}": data}, writes.pipe)
            writes.note(len(data))
        return memo

    @_guarded
    def recall(self, job: Job, slot: str) -> Memo | None:
        try:
            data = self.fetched_memos.pop((job.root, slot))
        except KeyError:
            data = self.redis.hget(self.private(job.root), f"memo.{slot}")
        if not data:
            return None
        try:
            memo = Signed.receive(data).open(Memo, [self.key.public])
        except Foreign:
            return None
        return memo if (memo.job, memo.slot) == (job.root, slot) else None

    @_guarded
    def sweep(self) -> None:
        """Delete what this key holds for jobs that have ended. Even a full Redis allows that."""
        held, pipe = self.held(), self.redis.pipeline(transaction=False)
        for verifier, root in held:
            pipe.exists(self._request_key(verifier, root))
        for (verifier, root), posted in zip(held, pipe.execute(), strict=True):
            if not posted:
                self.forget(verifier, root)

    @_guarded
    def held(self, most: int = 256) -> list[tuple[str, bytes]]:
        """Some of the jobs for which this key holds anything: the verifier's key id, and the root."""
        index, found = f"{self._owner}.private.jobs", []
        for member in self.redis.srandmember(index, most):
            verifier, _, root = member.decode("ascii", "replace").partition(".")
            try:
                found.append((verifier, bytes.fromhex(root)))
            except ValueError:
                self.redis.srem(index, member)
        return found

    @_guarded
    def live_requests(self) -> list[bytes]:
        """What is posted for the jobs of which this key holds anything. A provider sees every job's."""
        from redis import ResponseError

        if self.broker.provider and self.broker.socket:
            keys = self.redis.scan_iter(f"{'?' * 16}.public.*.request", count=4096)
        else:
            keys = (self._request_key(verifier, root) for verifier, root in self.held(4096))
        found = []
        # One by one, so that no client can hide the others' jobs with long keys, or with one of another type.
        for key in keys:
            with suppress(ResponseError):
                found.append(self.redis.getrange(key, 0, MAX_REQUEST_BYTES))
        return list(filter(None, found))

    def private(self, root: bytes) -> str:
        return f"{self._owner}.private.{root.hex()}"

    def keep(self, job: Job, fields: dict[str, bytes], pipe: Any = None) -> Any:
        """A pipeline that notes `fields` of this job, where `sweep` will find them."""
        pipe = self.redis.pipeline(transaction=False) if pipe is None else pipe
        pipe.hset(self.private(job.root), mapping=fields).expire(self.private(job.root), _lifetime(job))
        return pipe.sadd(f"{self._owner}.private.jobs", f"{key_id(job.request.verifier)}.{job.root.hex()}")

    @_guarded
    def forget(self, verifier: str, root: bytes) -> None:
        """In the opposite order to `keep` and `put`: what a late step writes meanwhile stays indexed."""
        self.redis.srem(f"{self._owner}.private.jobs", f"{verifier}.{root.hex()}")
        if fields := self.redis.hkeys(self.private(root)):
            self.redis.hdel(self.private(root), *fields)
        names = (field.decode("ascii", "replace") for field in fields)
        if blobs := [name[5:] for name in names if name.startswith("blob.")]:
            self.redis.delete(*(self._public(self._owner, verifier, root, name) for name in blobs))

    def request_key(self, job: Job) -> str:
        return self._request_key(key_id(job.request.verifier), job.root)

    def _request_key(self, verifier: str, root: bytes) -> str:
        return self._public(verifier, verifier, root, "request")

    def _job_key(self, owner: bytes, job: Job, name: str) -> str:
        return self._public(key_id(owner), key_id(job.request.verifier), job.root, name)

    def _public(self, owner: str, verifier: str, root: bytes, name: str) -> str:
        return f"{owner}.public.{f'{verifier}.' if self.broker.provider else ''}{root.hex()}.{name}"


def probe(redis: Any, owner: str, room: bool) -> None:
    """Writes that change nothing, and that a server refuses whenever it would refuse a job's."""
    first, second = (f"{owner}.private.probe.{{{tag}}}" for tag in "ab")
    redis.delete(first, second)  # in two slots, as a worker's queues are: cluster mode refuses that
    if room:
        redis.set(first, b"", xx=True)


def _lifetime(job: Job, grace: int = CLOCK_SKEW) -> int:
    return max(1, job.request.expires + grace - int(time.time()))


def _number(data: bytes | None) -> int:
    return int(data) if data and len(data) < 20 and data.isdigit() else 0
