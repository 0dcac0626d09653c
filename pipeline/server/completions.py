"""The two routes that run jobs: a place for each request, from its body to its last byte."""

import asyncio
import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from ..client.client import Client
from .asking import Answer, Asking
from .body import read_json
from .catalogue import Catalogue
from .errors import Refusal
from .metrics import Metrics
from .questions import ChatQuestion, Question, TextQuestion
from .replies import HEARTBEAT, Reply
from .shapes import json_response

log = logging.getLogger("gkr_hnd")

# The second keeps nginx from holding events back.
_STREAM_HEADERS = [(b"content-type", b"text/event-stream; charset=utf-8"), (b"x-accel-buffering", b"no")]


@dataclass
class Places:
    """So many requests at once, and a 429 for the next. Only the event loop takes them."""

    what: str
    limit: int
    taken: int = 0

    @contextmanager
    def take(self) -> Iterator[None]:
        if self.taken >= self.limit:
            raise Refusal(
                429, "queue_full", f"{self.limit} {self.what} are open, which is the limit; try again"
            )
        self.taken += 1
        try:
            yield
        finally:
            self.taken -= 1


class Completions:
    """An ASGI application, since a hang-up must reach the job whether or not a response has begun."""

    def __init__(self, client: Client, models: Catalogue, metrics: Metrics, limit: int, timeout: float):
        self._client, self._models, self._metrics, self._timeout = client, models, metrics, timeout
        self._places, self._threads = Places("requests", limit), ThreadPoolExecutor(limit)
        self._open: set[Asking] = set()
        self._closed = False
        metrics.open.set_function(lambda: self._places.taken)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        kind = ChatQuestion if scope["path"].endswith("/chat/completions") else TextQuestion
        with self._places.take():
            question = kind.read(await read_json(Request(scope, receive)))
            self._open.add(asking := Asking(self._client, self._models, question, self._timeout))
            if self._closed:
                asking.cancel()
            started, ending = time.monotonic(), asking.start(self._threads)
            watching = asyncio.create_task(_cancel_at_hang_up(asking, receive))
            try:
                await self._respond(question, asking, scope, receive, send)
            finally:
                watching.cancel()
                if not ending.done():
                    await asyncio.to_thread(asking.cancel)
                self._open.remove(asking)
                self._record(asking.job, await ending, time.monotonic() - started)

    def close(self) -> None:
        """Cancels every job, so that each open request ends in an error."""
        self._closed = True
        for asking in self._open.copy():
            asking.cancel()

    async def _respond(
        self, question: Question, asking: Asking, scope: Scope, receive: Receive, send: Send
    ) -> None:
        # A stream starts as late as a client will bear, so that an early error still gets its status.
        event = await asking.next(HEARTBEAT)
        while event is None and not (question.stream and asking.job):
            event = await asking.next(HEARTBEAT)
        if isinstance(event, Refusal):
            await event.response()(scope, receive, send)
        elif isinstance(event, Answer) and not question.stream:
            await json_response(Reply(question, asking.job).whole(event))(scope, receive, send)
        else:
            await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
            async for text in Reply(question, asking.job).events(asking, event):
                await send({"type": "http.response.body", "body": text.encode(), "more_body": True})
            await send({"type": "http.response.body"})

    def _record(self, job: str, ending: Answer | Refusal, seconds: float) -> None:
        if isinstance(ending, Answer):
            self._metrics.answered(ending, seconds)
        elif job:  # before that, an error may quote the prompt
            self._metrics.jobs.labels(ending.code).inc()
            if ending.code != "cancelled":
                log.warning("job %s: %s", job[:12], ending)


async def _cancel_at_hang_up(asking: Asking, receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
    await asyncio.to_thread(asking.cancel)
