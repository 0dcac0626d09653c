"""Commands that submit an inference, wait for a job, or give one up."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from ..formats.streams import is_stdin
from ..formats.terminal import tell
from .common import BrokerOption, HomeOption, JsonOption, ModelArgument, app, open_client, reporting
from .outcome import ExpiresIn, ReceiptFile, Timeout, deliver, wait

if TYPE_CHECKING:
    from ..client.client import Client


JobArgument = Annotated[str, typer.Argument(metavar="JOB", help="A job id, or the start of one.")]
Input = Annotated[
    Path, typer.Option("--input", metavar="X", help="T×d numbers: .npy, .npz, .safetensors, .json, .csv.")
]
Corrections = Annotated[
    Path | None, typer.Option(metavar="C.npz", help="c1, c2, cq, ck. Derived by default.")
]
Output = Annotated[
    Path | None, typer.Option(metavar="Y.npy", help="Write the output here, as its extension says.")
]


@app.command()
def submit(
    name: ModelArgument,
    x: Input,
    corrections: Corrections = None,
    expires_in: ExpiresIn = 86_400,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Enqueue an inference and print the job id."""
    with reporting(as_json) as report:
        client = open_client(home, broker)
        job = _submit(client, name, x, corrections, expires_in)
        if not client._home.lock("dispatcher").taken():
            tell("no server or verifier worker is running for this home; the job waits for `gkr-hnd up`")
        report.done(job, job=job, status="queued")


@app.command()
def result(
    job: JobArgument,
    output: Output = None,
    receipt: ReceiptFile = None,
    timeout: Timeout = 600,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Wait for a job and check its receipt."""
    with reporting(as_json) as report:
        report.will_write(output, receipt)
        deliver(report, wait(report, open_client(home, broker), job, timeout, serve=False), output, receipt)


@app.command()
def run(
    name: ModelArgument,
    x: Input,
    corrections: Corrections = None,
    output: Output = None,
    receipt: ReceiptFile = None,
    timeout: Timeout = 600,
    expires_in: ExpiresIn = 86_400,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Submit and wait. Starts a cluster for the job if there is none."""
    with reporting(as_json) as report:
        report.will_write(output, receipt)
        client = open_client(home, broker)
        tell(f"job {(job := _submit(client, name, x, corrections, expires_in))}")
        deliver(report, wait(report, client, job, timeout, serve=True), output, receipt)


@app.command()
def cancel(
    jobs: Annotated[
        list[str] | None, typer.Argument(metavar="[JOB]...", help="Ids, or their starts.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every open job of this home.")] = False,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give up jobs that have not ended."""
    with reporting(as_json) as report:
        if bool(jobs) == everything:
            raise BadInput("name the jobs to cancel, or else give --all; `gkr-hnd jobs` lists them")
        client = open_client(home, broker)
        if jobs:
            ids = dict.fromkeys(client.status(job).job for job in jobs)  # so a mistyped one cancels none
            ended = [{"job": job, "status": client.cancel(job).status} for job in ids]
        else:
            ended = [{"job": job, "status": "cancelled"} for job in client.cancel_all()]
        text = "\n".join(f"{each['status']} {each['job']}" for each in ended) or "no job is open"
        report.done(text, **ended[0] if jobs and len(ended) == 1 else {}, jobs=ended)


def _submit(client: "Client", name: str, x: Path, corrections: Path | None, expires_in: float) -> str:
    from ..formats.inputs import read_corrections, read_input

    if is_stdin(x) and is_stdin(corrections):
        raise BadInput("--input and --corrections cannot both be standard input; name a file for one")
    supplied = read_corrections(corrections) if corrections else None
    return client.submit(name, read_input(x), corrections=supplied, expires_in=expires_in)
