"""One request's job. A thread waits for it in the client, and tells the event loop what happens."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import NamedTuple, cast

from gkr_hnd.crypto.errors import Error

from ..client.client import Client
from ..client.results import Generated, JobStatus, Result
from .catalogue import Catalogue
from .errors import Refusal, refusal_of
from .outcome import failure, verification
from .questions import ChatQuestion, TextQuestion
from .shapes import Verification

log = logging.getLogger("gkr_hnd")


class Answer(NamedTuple):
    generated: Generated
    reused: int
    verification: Verification


# Verified text and progress, any number of times. Then an answer or a refusal, which is the last.
Event = str | JobStatus | Answer | Refusal


class Asking:
    def __init__(
        self, client: Client, models: Catalogue, question: ChatQuestion | TextQuestion, timeout: float
    ):
        self._client, self._models, self._question, self._timeout = client, models, question, timeout
        self._events: asyncio.Queue[Event] = asyncio.Queue()
        self._loop, self._unwanted = asyncio.get_running_loop(), threading.Event()
        self.job = ""  # once it is submitted

    def start(self, threads: Executor) -> "asyncio.Future[Answer | Refusal]":
        ending = self._loop.run_in_executor(threads, self._run)
        ending.add_done_callback(lambda _: self._events.put_nowait(ending.result()))
        return ending

    async def next(self, seconds: float | None = None) -> Event | None:
        """None if nothing happens for so long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._events.get()
        return None

    def cancel(self) -> None:
        """From any thread, at any time. It ends the wait too. A job that has ended stays as it is."""
        self._unwanted.set()
        if self.job:
            try:
                self._client.cancel(self.job)
            except Error as error:
                log.warning("cannot cancel job %s: %s", self.job[:12], error)

    def _run(self) -> Answer | Refusal:
        try:
            wait = self._submit()
            if self._unwanted.is_set():  # since before there was a job
                self.cancel()
            try:
                result = wait()
            except Error as error:
                raise failure(self._client, self.job, error) from None
            generated = cast(Generated, result.generated)  # only generations are submitted here
            return Answer(generated, result.reused_tokens, verification(self._client, result))
        except Exception as error:
            self.cancel()
            return refusal_of(error).with_traceback(None)

    def _submit(self) -> Callable[[], Result]:
        """Gives what waits for the result. The job expires with the wait, even if this process is killed."""
        client, asked, seconds = self._client, self._question, self._timeout
        options = asked.options(self._models.find(asked.model).language.defaults)
        if not asked.stream:  # which takes fewer segments
            if isinstance(asked, ChatQuestion):
                self.job = client.submit_chat(asked.model, asked.messages, expires_in=seconds, **options)
            else:
                self.job = client.submit_prompt(asked.model, asked.text, expires_in=seconds, **options)
            return lambda: client.result(self.job, timeout=seconds, serve=True)
        stream = client.stream(
            asked.model,
            prompt=asked.text if isinstance(asked, TextQuestion) else None,
            messages=asked.messages if isinstance(asked, ChatQuestion) else None,
            timeout=seconds,
            expires_in=seconds,
            progress=self._tell if asked.stream_options and asked.stream_options.include_progress else None,
            **options,
        )
        self.job = stream.job

        def follow() -> Result:
            for piece in stream:
                self._tell(piece)
            return stream.result

        return follow

    def _tell(self, event: Event) -> None:
        self._loop.call_soon_threadsafe(self._events.put_nowait, event)
