"""The command that shows jobs, queues and pools."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from gkr_hnd.crypto.errors import BadInput, Error
from gkr_hnd.workers.home.ranges import ranges

from ..formats.terminal import say, table
from .common import BrokerOption, HomeOption, JsonOption, Report, app, open_client, reporting


@app.command()
def status(
    job: Annotated[str | None, typer.Argument(metavar="[JOB]")] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show jobs, queues and pools, or one job block by block."""
    from gkr_hnd.workers.home.home import Home, locate

    from ..client.standing import account

    with reporting(as_json) as report:
        if job is None:
            _show_home(report, locate(home), broker)
            return
        Home(locate(home))  # refuses a mistyped folder, in which a client would make keys
        found = open_client(home, broker).status(job)
        why = (
            f"\nblock {found.block}, step {found.step}, reason {found.reason}: {account(found)}"
            if found.reason
            else ""
        )
        why += f"\nblamed: {' or '.join(found.blamed)}" if found.blamed else ""
        blocks = table(["block", "verdict"], [list(item) for item in found.blocks.items()])
        report.done(f"job {found.job} on {found.model}: {found.status}{why}\n{blocks}", **asdict(found))


def _show_home(report: Report, path: Path, broker: str | None) -> None:
    from gkr_hnd.workers.home.home import Home

    from ..cluster.journal import log_file
    from ..cluster.overview import summary
    from ..cluster.remains import remains
    from ..cluster.roll import supervisors

    if any(place.is_file() for place in (path, *path.parents)):
        raise BadInput(f"cannot make a home in {path}: a file is in the way; give --home a folder")
    running = supervisors(path)
    here = {
        "home": str(path),
        "supervisors": [each._asdict() for each in running],
        "log": str(log_file(path)),
    }
    cluster = ", ".join(map(str, running)) or "not running; `gkr-hnd up` starts one"
    head = f"home     {path}\ncluster  {cluster}\nlog      {log_file(path)}\n\n"
    report.known |= here
    if not (path / "config.toml").is_file():
        whole = remains(
            path, f"{path} is not a gkr-hnd home: it has no config.toml. Check --home, or run `gkr-hnd init`"
        )
        report.done(_describe(whole) if whole["models"] or whole["jobs"] else whole["problem"], **whole)
        return
    try:
        whole = summary(Home(path), broker)
    except Error as error:
        report.known |= (whole := remains(path, str(error)))
        if not report.as_json:
            say(
                head
                + _describe(whole | {"problem": "\n".join(["queues cannot be shown", *whole["damaged"]])})
            )
        raise
    damaged = remains(path, "")["damaged"]  # such as a file that `summary` had no need of
    report.done("\n".join([head + _describe(whole), *damaged]), **whole, damaged=damaged)


def _describe(summary: dict[str, Any]) -> str:
    models, jobs = summary["models"], summary["jobs"]
    columns = ["model", "block", "role", "party", "depth", "processes"]
    problem = summary["problem"]
    # Workers cannot announce themselves to a server that refuses writes, so then nobody is called absent.
    alike: dict[tuple[Any, ...], list[str]] = {}
    for place in summary["queues"]:
        row = (place["model"], *(place[name] for name in columns[2:]), "" if problem else _mark(place))
        alike.setdefault(row, []).append(place["block"])
    queues = [[model, ranges(blocks), *rest] for (model, *rest), blocks in alike.items()]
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
