"""Jobs: what this home's ledger knows of its own, and what events say of everybody's."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from gkr_hnd.crypto.errors import BadInput, Error
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger

from ..client.results import JobStatus
from ..client.standing import account, standing
from . import steps
from .state import State
from .steps import Run, Segment

_MAX_ROWS = 200


@dataclass(frozen=True)
class Row:
    job: str
    model: str
    status: str
    source: str  # of the status: `ledger`, or `events`, which anyone can forge
    began: float | None
    seconds: float | None
    segments: int
    tasks: int


@dataclass(frozen=True)
class Page:
    job: Row
    why: str  # it was rejected, or failed
    blamed: list[str]  # one of these is at fault
    verdicts: dict[str, str]  # the ledger's, on the blocks of the last segment
    segments: list[Segment]
    problem: str | None


class Jobs:
    """The ledger is read in another thread, since it may have to wait for a writer."""

    def __init__(self, home: Home, state: State):
        self._home, self._state, self._ledger = home, state, Ledger(home.path)

    async def rows(self, wanted: str) -> tuple[list[Row], str | None]:
        """The newest whose id starts with `wanted` or whose model or status is it, and any problem."""
        return await asyncio.to_thread(self._rows, steps.by_job(self._state.tasks.values()), wanted)

    async def page(self, job: str) -> Page | None:
        return await asyncio.to_thread(self._page, job, steps.by_job(self._state.tasks.values()).get(job, []))

    def _rows(self, heard: dict[str, list[Run]], wanted: str) -> tuple[list[Row], str | None]:
        rows, problem = {job: _heard(job, runs) for job, runs in heard.items()}, None
        try:
            for entry in self._entries(list(heard), wanted):
                rows[entry.id] = self._own(entry, heard.get(entry.id, []))
        except (Error, OSError) as error:
            problem = str(error)
        found = [
            r for r in rows.values() if r.job.startswith(wanted) or wanted in (r.model.lower(), r.status)
        ]
        return sorted(found, key=lambda row: -(row.began or 0))[:_MAX_ROWS], problem

    def _page(self, job: str, runs: list[Run]) -> Page | None:
        problem = None
        try:
            if self._has_ledger and (entry := self._ledger.get(job)):
                status = self._standing(entry)
                row, why = self._own(entry, runs), _why(status)
                return Page(row, why, status.blamed, status.blocks, steps.segments(runs), None)
        except (Error, OSError) as error:
            problem = str(error)
        if not runs:
            return None
        _, last = steps.ending(runs) or (None, None)
        why, blamed = (last.result.partition(": ")[2], steps.suspects(runs, last)) if last else ("", [])
        return Page(_heard(job, runs), why, blamed, {}, steps.segments(runs), problem)

    @property
    def _has_ledger(self) -> bool:
        return (self._home.path / "jobs.sqlite").exists()

    def _entries(self, heard: list[str], wanted: str) -> list[Entry]:
        if not self._has_ledger:
            return []
        entries = [*self._ledger.recent(_MAX_ROWS), *filter(None, map(self._ledger.get, heard))]
        with suppress(BadInput):  # it is no id
            entries.append(self._ledger.find(wanted))
        return entries

    def _own(self, entry: Entry, runs: list[Run]) -> Row:
        began, ended = self._ledger.times(entry)
        ended = time.time() if entry.open else ended
        seconds = ended - began if began and ended else None
        return Row(entry.id, entry.name, entry.status, "ledger", began, seconds, _segments(runs), len(runs))

    def _standing(self, entry: Entry) -> JobStatus:
        home = self._home
        job = Job(Signed.decode(entry.request), home.models.get(entry.model), [home.key(Role.CLIENT).public])
        return standing(home, self._ledger, entry, job)


def _heard(job: str, runs: list[Run]) -> Row:
    """No event tells that a job was cancelled or has expired, so one that has not ended is only `seen`."""
    status, last = steps.ending(runs) or ("seen", runs[-1])
    seconds = last.began + (last.seconds or 0) - runs[0].began
    return Row(job, runs[0].model, status, "events", runs[0].began, seconds, _segments(runs), len(runs))


def _segments(runs: list[Run]) -> int:
    return len({run.row for run in runs} - {None})


def _why(status: JobStatus) -> str:
    where = f"block {status.block}, step {status.step}, " if status.block else ""
    return f"{where}reason {status.reason}: {account(status)}" if status.reason else ""
