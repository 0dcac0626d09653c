"""From bytes on the event channel to events that Flower can take.

Any party can publish there. Celery copies every field of an event onto its own objects, and Flower puts
some in its pages as markup. So each event is built anew, from known fields of a known type and size.
"""

import base64
import json
import re
from typing import Any

from gkr_hnd.tasks.broker.message import Step

from ..formats.terminal import printable

Event = dict[str, Any]

MAX_BYTES = 1 << 20
MAX_QUEUES = 1024  # of one worker
QUEUE = re.compile(
    r"(?P<owner>[0-9a-f]{16})\.queue\.(?P<role>prover|verifier|evaluator)\."
    r"(?:(?P<model>[0-9a-f]{12})\.block-(?P<block>[\w.-]{1,64})|compose\.[0-9a-f]{16})",
    re.ASCII,
)

_MAX_BATCH = 256
_SKEW = 10  # seconds by which a sender's clock may differ before ours is used
_PATIENCE = 5  # a worker is offline after twice this many seconds of silence
_TASKS = {step.task for step in Step}
_WORKER_EVENTS = {f"worker-{name}" for name in ("online", "heartbeat", "offline", "pool")}
# For each task event, its texts and their lengths.
_TEXTS = {
    "task-received": {"args": 256},
    "task-started": {},
    "task-succeeded": {"result": 512},
    "task-failed": {"exception": 512, "traceback": 4096},
    "task-retried": {"exception": 512},
    "task-revoked": {},
}
# To Celery a step that returns has succeeded. The first word of its result says what happened.
_OUTCOMES = {
    "rejected": "task-rejected",
    "failed": "task-gave-up",  # task-failed is a crash
    "dropped": "task-dropped",
    "postponed": "task-postponed",
    "skipped": "task-skipped",
}


def decode(data: bytes, now: float) -> list[Event | None]:
    """The events in one published message, with None for each that is unusable."""
    try:
        body = json.loads(base64.b64decode(json.loads(data)["body"])) if len(data) <= MAX_BYTES else None
    except (ValueError, TypeError, KeyError, RecursionError):
        body = None
    batch = body if isinstance(body, list) and 0 < len(body) <= _MAX_BATCH else [body]
    return [_event(raw, now) if isinstance(raw, dict) else None for raw in batch]


def _event(raw: Event, now: float) -> Event | None:
    kind, hostname = _text(raw.get("type"), 32), _text(raw.get("hostname"), 255)
    if not hostname:
        return None
    fields = _worker(kind, raw) if kind in _WORKER_EVENTS else _task(kind, raw) if kind in _TEXTS else None
    if fields is None:
        return None
    timestamp = _number(raw.get("timestamp"), now - _SKEW, now + _SKEW) or now
    common = {"type": kind, "hostname": hostname, "timestamp": timestamp, "local_received": now, "clock": 0}
    return common | fields


def _worker(kind: str, raw: Event) -> Event:
    if kind == "worker-pool":
        names = [name for name in _list(raw.get("queues"), MAX_QUEUES) if isinstance(name, str)]
        queues = tuple(dict.fromkeys(filter(QUEUE.fullmatch, names)))
        return {"queues": queues, "processes": _count(raw.get("processes"))}
    loadavg = [_number(value) or 0 for value in _list(raw.get("loadavg"), 3)]
    counts = {name: _count(raw.get(name)) for name in ("active", "processed", "pid")}
    return counts | {"freq": _PATIENCE, "loadavg": loadavg if len(loadavg) == 3 else None}


def _task(kind: str, raw: Event) -> Event | None:
    fields: Event = {name: _text(raw.get(name), length) for name, length in _TEXTS[kind].items()}
    fields["uuid"] = _text(raw.get("uuid"), 65)
    if not re.fullmatch("[0-9a-f-]{12,64}", fields["uuid"]):
        return None
    if kind == "task-received":
        fields["name"] = _text(raw.get("name"), 64)
        return fields if fields["name"] in _TASKS else None
    if kind == "task-succeeded":
        result = re.sub(r"""\A(['"])(.*?)\1?\Z""", r"\2", fields["result"], flags=re.DOTALL)  # a repr
        outcome = next((name for word, name in _OUTCOMES.items() if result.startswith(word)), kind)
        fields |= {"type": outcome, "result": result, "runtime": _number(raw.get("runtime"))}
    elif kind == "task-failed":
        fields["result"] = fields["exception"]  # so that the table shows it, and a search finds it
    return fields


def _text(value: object, length: int) -> str:
    return printable(value[:length])[:length] if isinstance(value, str) else ""


def _number(value: object, low: float = 0, high: float = 1e12) -> float | None:
    return float(value) if isinstance(value, int | float) and low <= value <= high else None


def _count(value: object) -> int:
    return int(_number(value) or 0)


def _list(value: object, length: int) -> list[object]:
    return value[:length] if isinstance(value, list) else []
