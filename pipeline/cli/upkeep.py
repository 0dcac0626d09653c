"""Commands that list what a home holds, and free its disk."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from ..formats.terminal import amount, duration, one_line, table
from .common import (
    BrokerOption,
    HomeOption,
    JsonOption,
    ModelArgument,
    app,
    existing_client,
    open_client,
    reporting,
)

if TYPE_CHECKING:
    from ..client.results import JobSummary, ModelSummary


@app.command()
def models(
    everything: Annotated[bool, typer.Option("--all", help="Removed models too.")] = False,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List this home's models."""
    with reporting(as_json) as report:
        found = client.models(removed=everything) if (client := existing_client(home, broker)) else []
        header = ["name", "id", "family", "size", "basis", "provers", "evaluators"]
        lines = [table(header, list(map(_model_row, found))), *filter(None, (m.problem for m in found))]
        text = "\n".join(lines) if found else "no models; add one with `gkr-hnd register`"
        report.done(text, models=list(map(asdict, found)))


@app.command()
def jobs(
    everything: Annotated[bool, typer.Option("--all", help="Every ended job, not just the last 20.")] = False,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """List jobs, and what each open one waits for."""
    with reporting(as_json) as report:
        client = existing_client(home, broker)
        found = client.jobs(ended=None if everything else 20) if client else []
        text = table(["job", "model", "status", "submitted", "time", "waits for"], list(map(_job_row, found)))
        report.done(text if found else "no jobs", jobs=list(map(asdict, found)))


@app.command()
def remove(
    name: ModelArgument, home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False
) -> None:
    """Free a model's weights. Its receipts can still be audited."""
    from gkr_hnd.workers.home.home import Home, locate

    with reporting(as_json) as report:
        Home(locate(home))  # refuses a mistyped folder, in which a client would make keys
        freed = open_client(home, broker).remove(name)
        report.done(f"removed {freed.what}; freed {amount(freed.size)}", **asdict(freed))


@app.command()
def prune(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be freed.")] = False,
    older_than: Annotated[
        float | None,
        typer.Option(metavar="DAYS", min=0, help="Also delete jobs that ended so long ago, with receipts."),
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Free caches and nameless models. Open jobs and keys stay."""
    with reporting(as_json) as report:
        client = existing_client(home, broker)
        freed = client.prune(older_than=older_than, dry_run=dry_run) if client else []
        size = sum(each.size for each in freed)
        lines = [f"{amount(each.size):>9}  {each.what}" for each in freed]
        lines.append(f"{'would free' if dry_run else 'freed'} {amount(size)}" if freed else "nothing to free")
        if older_than is None:
            lines.append("ended jobs and their receipts stay, unless you give --older-than DAYS")
        report.done("\n".join(lines), freed=list(map(asdict, freed)), size=size, dry_run=dry_run)


def _model_row(model: "ModelSummary") -> list[object]:
    return [
        ", ".join(model.names) or ("(removed)" if model.removed else "(none)"),
        model.model_id[:12],
        model.family or "?",
        amount(model.size),
        "damaged" if model.problem else model.basis or "untrusted",
        ", ".join(model.provers) or "-",
        ", ".join(model.evaluators) or "-",
    ]


def _job_row(job: "JobSummary") -> list[object]:
    began, end = job.submitted, time.time() if job.waits_for else job.ended
    return [
        job.job[:12],
        job.model,
        job.status,
        time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(began)) if began else "-",
        duration(end - began) if began and end else "-",
        one_line(job.waits_for or ""),
    ]
