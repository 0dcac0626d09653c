"""Waiting for jobs, listing them and ending them."""

import logging
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Unpack, cast

from numpy.typing import ArrayLike

from gkr_hnd.crypto.errors import BadInput, Error, Unavailable
from gkr_hnd.workers.home.ledger import Entry, Status

from .. import arguments, asking
from ..answer import answer
from ..asking import Messages, Options
from ..results import JobStatus, JobSummary, Result
from ..standing import standing
from ..stream import Stream
from .base import EXPIRES_IN, home_files
from .submitting import Submitting

log = logging.getLogger("gkr_hnd")

TIMEOUT = 600.0


class Jobs(Submitting):
    def result(
        self,
        job: str,
        *,
        timeout: float | None = TIMEOUT,
        serve: bool = False,
        progress: Callable[[JobStatus], None] | None = None,
    ) -> Result:
        """Wait for a job and check its receipt. With `serve`, start a cluster for it if there is none."""
        timeout = arguments.timeout(timeout)
        arguments.callback("progress", progress)
        moves = self._follow(self._entry(job), timeout, serve, progress)
        try:
            while True:
                next(moves)
        except StopIteration as end:
            return cast(Result, end.value)
        finally:
            moves.close()

    def run(
        self,
        model: str,
        x: ArrayLike,
        *,
        corrections: Mapping[str, ArrayLike] | None = None,
        timeout: float | None = TIMEOUT,
    ) -> Result:
        """`submit`, then `result`, on a cluster that is started for the job if there is none."""
        timeout = arguments.timeout(timeout)  # before there is a job
        return self.result(self.submit(model, x, corrections=corrections), timeout=timeout, serve=True)

    def generate(
        self,
        model: str,
        prompt: str,
        *,
        max_new_tokens: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
        min_p: float | None = None,
        repetition_penalty: float | None = None,
        presence_penalty: float | None = None,
        frequency_penalty: float | None = None,
        stop: str | Sequence[str] | None = None,
        timeout: float | None = TIMEOUT,
    ) -> Result:
        """`submit_prompt`, then `result`, on a cluster that is started for the job if there is none."""
        timeout = arguments.timeout(timeout)  # before there is a job
        job = self.submit_prompt(
            model,
            prompt,
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            min_p=min_p,
            repetition_penalty=repetition_penalty,
            presence_penalty=presence_penalty,
            frequency_penalty=frequency_penalty,
            stop=stop,
        )
        return self.result(job, timeout=timeout, serve=True)

    def chat(
        self, model: str, messages: Messages, *, timeout: float | None = TIMEOUT, **options: Unpack[Options]
    ) -> Result:
        """`submit_chat`, then `result`, on a cluster that is started for the job if there is none."""
        timeout = arguments.timeout(timeout)  # before there is a job
        return self.result(self.submit_chat(model, messages, **options), timeout=timeout, serve=True)

    def stream(
        self,
        model: str,
        *,
        prompt: str | None = None,
        messages: Messages | None = None,
        timeout: float | None = TIMEOUT,
        expires_in: float = EXPIRES_IN,
        progress: Callable[[JobStatus], None] | None = None,
        **options: Unpack[Options],
    ) -> Stream:
        """Like `generate` for a `prompt` and `chat` for `messages`, but gives each segment's text once it
        is accepted. The job is submitted at once, so bad input raises here."""
        timeout = arguments.timeout(timeout)
        arguments.callback("progress", progress)
        if prompt is not None and messages is None:
            question = partial(asking.of_prompt, prompt=prompt)
        elif messages is not None and prompt is None:
            question = partial(asking.of_conversation, messages=messages)
        else:
            raise BadInput("give either `prompt` or `messages`")
        entry = self._entry(self._ask(model, question, options, expires_in, stream=True))
        return Stream(
            self._ledger, self._job(entry), self._follow(entry, timeout, True, progress), self.cancel
        )

    def status(self, job: str) -> JobStatus:
        entry = self._entry(job)
        return standing(self._home, self._ledger, entry, self._job(entry))

    def cancel(self, job: str) -> JobStatus:
        """A job that has ended already stays as it is."""
        self._ledger.end(self._entry(job).id, Status.CANCELLED)
        return self.status(job)

    def cancel_all(self) -> list[str]:
        """The ids of the jobs that it ended."""
        self._ledger.expire()
        jobs = [entry.id for entry in self._ledger.listed(0)]  # the newest first, so that none is let in
        for job in jobs:
            self._ledger.end(job, Status.CANCELLED)
        return [job for job in jobs if self._ledger.find(job).status == Status.CANCELLED]

    def jobs(self, *, ended: int | None = 20) -> list[JobSummary]:
        """Every open job and the last `ended` others, or all with None. The newest come first."""
        from ..listing import jobs

        if (ended := arguments.optional(arguments.whole, "ended", ended)) and not 0 < ended < 2**63:
            raise BadInput("`ended` must be a number of jobs, or None for all")
        with home_files(self._home):
            return jobs(self._home, self._ledger, self._broker(), ended)

    def _follow(
        self, entry: Entry, timeout: float, serve: bool, progress: Callable[[JobStatus], None] | None
    ) -> Generator[None, None, Result]:
        """Yields whenever the job may have moved."""
        try:
            with home_files(self._home):
                job = self._job(entry)
                if entry.open:
                    from ..waiting import Waiter

                    waiter = Waiter(self._home, self._broker(), self._ledger, job, log.warning)
                    with closing(waiter.watch(timeout, serve)) as moves:
                        for _ in moves:
                            if progress:
                                progress(self.status(entry.id))
                            yield
                status = self.status(entry.id)
                if progress:
                    progress(status)
                return answer(self._home, self._ledger, job, status)
        except Error as error:
            error.job = entry.id  # `run` and `generate` have no other way to tell it
            if isinstance(error, Unavailable):
                with suppress(Error):  # the ledger may be what is unavailable
                    entry = self._ledger.find(entry.id)
                error.status = entry.status
            raise
