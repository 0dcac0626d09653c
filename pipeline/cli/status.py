"""The command that shows jobs, queues and pools."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from ..formats.terminal import table
from .common import BrokerOption, HomeOption, JsonOption, app, open_client, reporting


@app.command()
def status(
    job: Annotated[str | None, typer.Argument(metavar="[JOB]")] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show jobs, queues and pools, or one job block by block."""
    from gkr_hnd.workers.home.home import Home

    from ..client.standing import account
    from ..cluster.overview import summary

    with reporting(as_json) as report:
        if job is None:
            whole = summary(Home.open(home), broker)
            report.done(_describe(whole), **whole)
            return
        found = open_client(home, broker).status(job)
        why = (
            f"\nblock {found.block}, step {found.step}, reason {found.reason}: {account(found)}"
            if found.reason
            else ""
        )
        blocks = table(["block", "verdict"], [list(item) for item in found.blocks.items()])
        report.done(f"job {found.job} on {found.model}: {found.status}{why}\n{blocks}", **asdict(found))


def _describe(summary: dict[str, Any]) -> str:
    models, jobs = summary["models"], summary["jobs"]
    columns = ["model", "block", "role", "party", "depth", "processes"]
    problem = summary["problem"]
    # Workers cannot announce themselves to a server that refuses writes, so then nobody is called absent.
    queues = [
        [*(place[name] for name in columns), "" if problem else _mark(place)] for place in summary["queues"]
    ]
    seen = f"queues on {summary['broker']}\n{table([*columns, ''], queues)}"
    recent = table(
        ["job", "model", "status"], [[job["job"][:12], job["model"], job["status"]] for job in jobs]
    )
    counts = ", ".join(f"{count} {name}" for name, count in summary["counts"].items())
    return "\n\n".join(
        [
            table(["model", "id"], [list(item) for item in models.items()]) if models else "no models",
            f"{recent}\nin all: {counts}" if jobs else "no jobs",
            *([seen] if queues or not problem else []),
            *([problem] if problem else []),
        ]
    )


def _mark(place: dict[str, Any]) -> str:
    if place["served"]:
        return ""
    lacking = place["running"] and place["block"] != "compose"
    return "<- nobody serves this queue" + (": the party runs, but without this block" if lacking else "")
