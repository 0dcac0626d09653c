"""The tasks that Flower has heard of, sorted into jobs, segments and blocks. It is all hearsay."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gkr_hnd.protocol.registration import EMBED, HEAD
from gkr_hnd.tasks.broker.message import Step

STEPS = (Step.EXECUTE, Step.PROVE, Step.VERIFY, Step.EVALUATE, Step.SETTLE)

_ARGUMENTS = re.compile(  # as `envelope` writes them
    r"job=(?P<job>[0-9a-f]{64}) model=(?P<model>\S+) block=(?P<block>\S+)(?: row=(?P<row>[0-9]{1,9}))?"
)


@dataclass(frozen=True)
class Run:
    """One task."""

    task: str
    model: str
    row: int | None  # the first of its segment, if the job has segments
    block: str
    step: str
    state: str
    result: str
    worker: str
    began: float
    seconds: float | None
    runs: int = 1  # of this step, repeats included

    @property
    def telling(self) -> tuple[int, float]:
        """A step is sent again and again. It is shown by the first task that did it, or else by the last."""
        if self.state == "REJECTED" or (self.state == "SUCCESS" and self.result != "repeated"):
            return 3 + (self.state == "REJECTED"), -self.began
        return {"SUCCESS": 2, "SKIPPED": 0}.get(self.state, 1), self.began


@dataclass(frozen=True)
class Segment:
    row: int | None
    began: float
    seconds: float
    blocks: dict[str, dict[str, Run]]  # by block, then by step
    composed: Run | None  # the task that accepted or rejected it


def by_job(tasks: Iterable[Any]) -> dict[str, list[Run]]:
    """From Celery's tasks. Each job's runs are in the order of their arrival."""
    jobs: dict[str, list[Run]] = {}
    for task in sorted((task for task in tasks if task.received), key=lambda task: task.received):
        if named := _ARGUMENTS.fullmatch(task.args):
            run = Run(
                task=task.uuid,
                model=named["model"],
                row=int(named["row"]) if named["row"] else None,
                block=named["block"],
                step=task.name.rpartition(".")[2],
                state=task.state,
                result=task.result or "",
                worker=task.worker.hostname if task.worker else "",
                began=task.started or task.received,
                seconds=task.runtime,
            )
            jobs.setdefault(named["job"], []).append(run)
    return jobs


def segments(runs: Sequence[Run]) -> list[Segment]:
    """A job that has none is shown as one."""
    rows: dict[int | None, list[Run]] = {}
    for run in runs:
        rows.setdefault(run.row, []).append(run)
    return [_segment(row, rows[row]) for row in sorted(rows, key=lambda row: row or 0)]


def ending(runs: Sequence[Run]) -> tuple[str, Run] | None:
    """The job's status if it has ended, and the task that says so."""
    for run in runs:
        if (run.step, run.result) == (Step.COMPOSE, "accepted the job"):
            return "accepted", run
        if (run.step, run.state) == (Step.COMPOSE, "REJECTED"):
            return "rejected", run
        if (run.step, run.state) == (Step.FAIL, "GAVE-UP"):
            return "failed", run
    return None


def suspects(runs: Sequence[Run], rejection: Run) -> list[str]:
    """The workers that did the rejected block's part, for a job whose request this home does not have."""
    if not (where := re.match(r"rejected: block (\S+), step (\w+), reason ([\w-]+)", rejection.result)):
        return []
    runs = [run for run in runs if run.row == rejection.row and run.state == "SUCCESS"]
    blocks = [where[1]]
    if (where[2], where[3]) == (Step.COMPOSE, "chain"):  # where two provers meet, either may be at fault
        blocks += sorted({run.block for run in runs if _place(run.block) < _place(where[1])}, key=_place)[-1:]
    steps = (Step.PROVE, Step.EVALUATE) if where[2] == Step.SETTLE else (Step.PROVE,)
    found = (run for run in runs if run.block in blocks and run.step in steps)
    return list(dict.fromkeys(f"{Step(run.step).role} {run.worker}" for run in found))


def _segment(row: int | None, runs: list[Run]) -> Segment:
    blocks: dict[str, dict[str, Run]] = {block: {} for block in sorted({r.block for r in runs}, key=_place)}
    for run in (run for run in runs if run.step in STEPS):
        if known := blocks[run.block].get(run.step):
            run = replace(max(known, run, key=lambda each: each.telling), runs=known.runs + 1)
        blocks[run.block][run.step] = run
    last = (r for r in runs if r.step == Step.COMPOSE and r.result.startswith(("accepted", "rejected")))
    composed, began = next(last, None), min(run.began for run in runs)
    ended = max(run.began + (run.seconds or 0) for run in ([composed] if composed else runs))
    return Segment(row, began, ended - began, blocks, composed)


def _place(block: str) -> tuple[int, int, str]:
    return {EMBED: 0, HEAD: 2}.get(block, 1), len(block), block
