"""What one key keeps in Redis, and reads of others. All of it can be lost, and none of it is believed.

OWNER.queue.…                 tasks             peers may push, and read the length
OWNER.public.JOB.request      a live job        peers may read
OWNER.public.JOB.DIGEST       a blob, in chunks
OWNER.public.JOB.fetched      an evaluator's count of bytes, for each block
OWNER.public.workers          who serves what
OWNER.private.…               leases, tries, results already computed, and the index of all these
"""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import wraps
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar

from gkr_hnd.crypto.errors import Foreign, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey, key_id
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.encoding import Between, Digest, Name, Record, Time
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES, MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES
from gkr_hnd.protocol.wire.signed import Signed

from .connection import Broker
from .faults import QUERY_BUFFER
from .message import Message, Step, envelope

CHUNK = QUERY_BUFFER - (64 << 10)  # with room for the rest of its command
_FORMER_CHUNK = 1 << 20  # blobs that were stored so are still read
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

    @_guarded
    def send(
        self, job: Job, step: Step, stage: str, recipient: bytes, payload: bytes, repeat: bool = False
    ) -> None:
        request = job.request
        message = Message(
            step, job.root, request.model, stage, request.client, request.verifier, recipient, payload
        )
        if job.root != job.id:
            message = replace(message, whole=job.id, start=job.start)
        if self.redis.llen(message.queue) < (_QUEUE_LIMIT_FOR_REPEATS if repeat else _QUEUE_LIMIT):
            item = json.dumps(envelope(Signed.by(self.key, message), message))
            with self.broker.faults(len(item)):
                self.redis.lpush(message.queue, item)

    @_guarded
    def post_request(self, job: Job, posting: Signed | None = None) -> None:
        """Parties work on a job, and keep its blobs, only while its request is posted."""
        key = _public(self._owner, job.root, "request")
        self.redis.set(key, (posting or job.signed).encode(), ex=_lifetime(job, grace=0))

    @_guarded
    def withdraw_request(self, root: bytes) -> None:
        self.redis.delete(_public(self._owner, root, "request"))
        self._forget(self._owner, root)

    @_guarded
    def request(self, verifier: bytes, root: bytes) -> bytes:
        """Empty once the job has ended."""
        key = _public(key_id(verifier), root, "request")
        if not (posted := self.redis.getrange(key, 0, MAX_REQUEST_BYTES)):
            # A former primary still answers reads, and knows no new job. Only a write leads us away from it.
            probe(self.redis, self._owner, room=False)
            posted = self.redis.getrange(key, 0, MAX_REQUEST_BYTES)
        return bytes(posted)

    @_guarded
    def put(self, job: Job, blob: Blob) -> None:
        key = _public(self._owner, job.root, blob.digest.hex())
        chunks = [blob.data[at : at + CHUNK] for at in range(0, len(blob.data), CHUNK)]
        note = {f"blob.{blob.digest.hex()}": b""}
        pipe = self.keep(job, note)
        # Chunks are fields by number, so writing a blob twice, even at once, gives the same blob.
        for index, chunk in [*enumerate(chunks), ("size", len(blob.data))]:
            pipe.hset(key, index, chunk)
        # Noted again: the job may have ended, and been swept, while the chunks were on their way.
        self.keep(job, note, pipe.expire(key, _lifetime(job))).execute()

    @_guarded
    def get(self, owner: bytes, job: Job, digest: bytes, limit: int) -> Blob:
        key = _public(key_id(owner), job.root, digest.hex())
        size, first = self.redis.hmget(key, "size", 0)
        size = _number(size)
        if not first or size > min(limit, MAX_BLOB_BYTES):
            raise Unavailable(f"blob {digest.hex()[:12]} is missing, or larger than it can be")
        data, chunk = bytearray(first), _FORMER_CHUNK if len(first) > CHUNK else CHUNK
        for index in range(1, -(-size // chunk)):
            data += (self.redis.hget(key, index) or b"")[:chunk]
        if (blob := Blob(data)).digest != digest:
            raise Unavailable(f"blob {digest.hex()[:12]} is damaged")
        return blob

    @_guarded
    def holds(self, job: Job, digest: bytes) -> bool:
        """Notices loss at once, and damage the later the larger the job.

        A long job is sent again every few seconds, and reading all its witnesses can take longer than that.
        """
        size = _number(self.redis.hget(_public(self._owner, job.root, digest.hex()), "size"))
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
        key = _public(self._owner, job.root, "fetched")
        self.keep(job, {"blob.fetched": b""}).hset(key, stage, size).expire(key, _lifetime(job)).execute()

    @_guarded
    def counted(self, job: Job) -> int:
        """How many bytes the evaluators say that they fetched. It decides nothing."""
        evaluators = {key for assignment in job.request.assignments for key in assignment.evaluators}
        counts = (
            self.redis.hmget(_public(key_id(key), job.root, "fetched"), job.stages) for key in evaluators
        )
        return sum(min(_number(size), 1 << 40) for sizes in counts for size in sizes)

    @_guarded
    def remember(self, job: Job, slot: str, *values: bytes) -> Memo:
        memo = Memo(job.root, slot, int(time.time()), values)
        data = Signed.by(self.key, memo).encode()
        with self.broker.faults(len(data)):
            self.keep(job, {f"memo.{slot}": data}).execute()
        return memo

    @_guarded
    def recall(self, job: Job, slot: str) -> Memo | None:
        if not (data := self.redis.hget(self.private(job.root), f"memo.{slot}")):
            return None
        try:
            memo = Signed.receive(data).open(Memo, [self.key.public])
        except Foreign:
            return None
        return memo if (memo.job, memo.slot) == (job.root, slot) else None

    @_guarded
    def sweep(self) -> None:
        """Delete what this key holds for jobs that have ended. Even a full Redis allows that."""
        index = f"{self._owner}.private.jobs"
        for member in self.redis.srandmember(index, 256):
            verifier, _, root = member.decode("ascii", "replace").partition(".")
            try:
                if not self.redis.exists(_public(verifier, bytes.fromhex(root), "request")):
                    self._forget(verifier, bytes.fromhex(root))
            except ValueError:
                self.redis.srem(index, member)

    @_guarded
    def held_requests(self) -> list[bytes]:
        """What is posted for the live jobs of which this key holds anything."""
        members = self.redis.srandmember(f"{self._owner}.private.jobs", 4096)
        pipe = self.redis.pipeline(transaction=False)
        for verifier, _, root in (member.decode("ascii", "replace").partition(".") for member in members):
            with suppress(ValueError):
                pipe.getrange(_public(verifier, bytes.fromhex(root), "request"), 0, MAX_REQUEST_BYTES)
        return [posted for posted in pipe.execute() if posted]

    def private(self, root: bytes) -> str:
        return f"{self._owner}.private.{root.hex()}"

    def keep(self, job: Job, fields: dict[str, bytes], pipe: Any = None) -> Any:
        """A pipeline that notes `fields` of this job, where `sweep` will find them."""
        pipe = self.redis.pipeline(transaction=False) if pipe is None else pipe
        pipe.hset(self.private(job.root), mapping=fields).expire(self.private(job.root), _lifetime(job))
        return pipe.sadd(f"{self._owner}.private.jobs", f"{key_id(job.request.verifier)}.{job.root.hex()}")

    def _forget(self, verifier: str, root: bytes) -> None:
        """In the opposite order to `keep` and `put`: what a late step writes meanwhile stays indexed."""
        self.redis.srem(f"{self._owner}.private.jobs", f"{verifier}.{root.hex()}")
        if fields := self.redis.hkeys(self.private(root)):
            self.redis.hdel(self.private(root), *fields)
        names = (field.decode("ascii", "replace") for field in fields)
        if blobs := [_public(self._owner, root, name[5:]) for name in names if name.startswith("blob.")]:
            self.redis.delete(*blobs)


def probe(redis: Any, owner: str, room: bool) -> None:
    """Writes that change nothing, and that a server refuses whenever it would refuse a job's."""
    first, second = (f"{owner}.private.probe.{{{tag}}}" for tag in "ab")
    redis.delete(first, second)  # in two slots, as a worker's queues are: cluster mode refuses that
    if room:
        redis.set(first, b"", xx=True)


def _public(owner: str, root: bytes, name: str) -> str:
    return f"{owner}.public.{root.hex()}.{name}"


def _lifetime(job: Job, grace: int = CLOCK_SKEW) -> int:
    return max(1, job.request.expires + grace - int(time.time()))


def _number(data: bytes | None) -> int:
    return int(data) if data and len(data) < 20 and data.isdigit() else 0
