"""What travels on a queue: one signed record, as the only argument of a Celery task."""

import base64
import json
import secrets
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

import msgpack

from gkr_hnd.crypto.errors import Foreign, Reason
from gkr_hnd.protocol.wire.encoding import Between, Digest, Key, Name, Record, only_in
from gkr_hnd.protocol.wire.limits import MAX_MESSAGE_BYTES, MAX_TOKENS
from gkr_hnd.protocol.wire.messages import Detail, Rows, Tokens
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.identity import Role

from .queues import compose_queue, stage_queue


class Step(StrEnum):
    EXECUTE = "execute"
    PROVE = "prove"
    VERIFY = "verify"
    EVALUATE = "evaluate"
    SETTLE = "settle"
    COMPOSE = "compose"
    FAIL = "fail"  # a party tells the client that it cannot do its step
    RECALL = "recall"  # the client asks for the keys and values that a party has lost

    @property
    def role(self) -> Role:
        return {
            "execute": Role.PROVER,
            "prove": Role.PROVER,
            "recall": Role.PROVER,
            "evaluate": Role.EVALUATOR,
        }.get(self, Role.VERIFIER)

    @property
    def task(self) -> str:
        return f"gkr_hnd.{self}"

    def slot(self, stage: str) -> str:
        """The name under which a job's lease and result of this step are kept."""
        return f"{self}.{stage}"


@dataclass(frozen=True)
class Message(Record):
    tag = "message"

    step: Step
    job: Digest
    model: Digest
    stage: Name
    client: Key
    verifier: Key  # under whose prefix the request is posted
    recipient: Key
    payload: Annotated[bytes, Between(0, MAX_MESSAGE_BYTES)]
    # Where `job` is a segment: the whole job's id, and the segment's first row. They are only ever shown.
    whole: Digest | None = only_in(2, None)
    start: Annotated[int, Between(0, MAX_TOKENS)] = only_in(2, 0)

    @property
    def queue(self) -> str:
        if self.step in (Step.COMPOSE, Step.FAIL):
            return compose_queue(self.recipient, self.client)
        return stage_queue(self.recipient, self.step.role, self.model, self.stage)


@dataclass(frozen=True)
class Posting(Record):
    """What the client posts for a segment, where a job that has none posts its request."""

    tag = "posting"

    request: Signed
    segment: Signed
    earlier: Tokens
    starts: Tokens  # the first row of each segment before it


@dataclass(frozen=True)
class Boundary(Record):
    """The payload of `execute`: a blob that the message's sender holds."""

    tag = "boundary"

    rows: Rows
    blob: Digest


class Cause(StrEnum):
    OVERFLOW = "overflow"
    CANNOT = "cannot"
    CRASH = "crash"
    PAST = "past"  # it can, once it has the block's past


@dataclass(frozen=True)
class Failure(Record):
    """The payload of `fail`."""

    tag = "failure"

    step: Step
    cause: Cause
    detail: Detail


def envelope(signed: Signed, message: Message, model_name: str = "") -> dict[str, Any]:
    """Celery's message protocol, version 2. Nothing in it but the argument is ever believed."""
    job = (message.whole or message.job).hex()
    task_id = f"{job[:12]}-{secrets.token_hex(6)}"
    shown = f"job={job} model={model_name or message.model.hex()[:12]} block={message.stage}"
    shown += f" row={message.start}" if message.whole else ""
    return {
        "body": base64.b64encode(msgpack.packb([[signed.encode()], {}, {}])).decode(),
        "content-type": "application/x-msgpack",
        "content-encoding": "binary",
        "headers": {
            "lang": "py",
            "task": message.step.task,
            "id": task_id,
            "root_id": task_id,
            "argsrepr": shown,
            "kwargsrepr": "{}",
        },
        "properties": {
            "body_encoding": "base64",
            "delivery_tag": task_id,
            "delivery_info": {"exchange": "", "routing_key": message.queue},
        },
    }


def unwrap(item: bytes, queue: str | None) -> tuple[Signed, Message]:
    """The signed message in a queue's item. Whether its signer may send it is for the task to say.

    `queue` is None for an outbox, which holds messages for any.
    """
    try:
        if len(item) > 2 * MAX_MESSAGE_BYTES or item.count(b"[") + item.count(b"{") + item.count(b",") > 256:
            raise ValueError("too large")
        body = base64.b64decode(json.loads(item)["body"], validate=True)
        (argument,), _, _ = msgpack.unpackb(body, max_array_len=3, max_map_len=4)
        signed = Signed.receive(argument)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise Foreign(Reason.MALFORMED, "the item is not one of our tasks") from None
    message = signed.open(Message, [signed.key])
    if queue not in (None, message.queue):
        raise Foreign(Reason.BINDING, "the message is for another queue")
    return signed, message
