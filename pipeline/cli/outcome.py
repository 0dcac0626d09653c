"""Waiting for a job, and printing what came of it."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..formats import streams
from ..formats.terminal import tell
from . import progress
from .common import Report

if TYPE_CHECKING:
    from ..client.client import Client
    from ..client.results import Result

ExpiresIn = Annotated[float, typer.Option(metavar="S", help="Give the job up after so many seconds.")]
ReceiptFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the receipt here, if accepted.")
]
Timeout = Annotated[float, typer.Option(metavar="S", min=0, help="Stop waiting after so many seconds.")]


def wait(
    report: Report, client: "Client", job: str, timeout: float, serve: bool, quiet: bool = False
) -> "Result":
    report.known["job"] = job = client.status(job).job
    try:
        return client.result(
            job, timeout=timeout, serve=serve, progress=None if quiet else progress.by_block()
        )
    finally:
        status = client.status(job)
        if status.status in ("failed", "expired", "cancelled"):
            report.known |= {name: value for name, value in asdict(status).items() if name != "blocks"}


def deliver(report: Report, accepted: "Result", output: Path | None, receipt: Path | None) -> None:
    from ..formats.outputs import write_output

    if output:
        write_output(output, accepted.output)
    keep_receipt(accepted, receipt)
    report.done(
        accepted.generated.text if accepted.generated else f"accepted {accepted.job}",
        **asdict(accepted.generated) if accepted.generated else {},
        status="accepted",
        model_id=accepted.model_id,
        shape=accepted.output.shape,
        output=output and str(output),
        receipt=receipt and str(receipt),
        shared_home=accepted.shared_home,
        reused_tokens=accepted.reused_tokens,
        witness_bytes=accepted.witness_bytes,
    )


def keep_receipt(accepted: "Result", path: Path | None, quiet: bool = False) -> None:
    from gkr_hnd.workers.home import files

    from ..client.results import SHARED_HOME

    if path:
        with streams.target(path) as target:
            files.write(target, accepted.receipt)
    if accepted.shared_home and not quiet:
        tell(f"note: {SHARED_HOME}")
