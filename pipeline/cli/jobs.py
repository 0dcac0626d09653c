"""Commands about one job."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from ..formats.terminal import tell
from . import progress
from .common import BrokerOption, HomeOption, JsonOption, ModelArgument, Report, app, reporting

if TYPE_CHECKING:
    from ..client.client import Client
    from ..client.results import Attestation, Result

SHARED_HOME = "prover and evaluator share a home, so this receipt shows no independence"

JobArgument = Annotated[str, typer.Argument(metavar="JOB", help="A job id, or the start of one.")]
Input = Annotated[
    Path, typer.Option("--input", metavar="X", help="T×d numbers: .npy, .npz, .safetensors, .json, .csv.")
]
Corrections = Annotated[
    Path | None, typer.Option(metavar="C.npz", help="c1, c2, cq, ck. Derived by default.")
]
ExpiresIn = Annotated[float, typer.Option(metavar="S", help="Give the job up after so many seconds.")]
Output = Annotated[Path | None, typer.Option(metavar="Y.npy", help="Write the output here, if accepted.")]
ReceiptFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the receipt here, if accepted.")
]
Timeout = Annotated[float, typer.Option(metavar="S", min=0, help="Stop waiting after so many seconds.")]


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
        check_targets(output, receipt)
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
        check_targets(output, receipt)
        client = open_client(home, broker)
        tell(f"job {(job := _submit(client, name, x, corrections, expires_in))}")
        deliver(report, wait(report, client, job, timeout, serve=True), output, receipt)


@app.command()
def generate(
    name: ModelArgument,
    prompt: Annotated[
        str | None, typer.Argument(metavar="[PROMPT]", help="Standard input if left out, or `-`.")
    ] = None,
    prompt_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The prompt, in UTF-8 or UTF-16.")
    ] = None,
    max_new_tokens: Annotated[
        int | None, typer.Option(metavar="N", help="32 by default, or what fits.")
    ] = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="T", help="Greedy by default, or at 0.")
    ] = None,
    top_k: Annotated[
        int | None, typer.Option(metavar="K", help="Sample from the K likeliest tokens.")
    ] = None,
    top_p: Annotated[
        float | None, typer.Option(metavar="P", help="Sample from the likeliest that sum to P.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="For sampling. Random by default.")] = None,
    receipt: ReceiptFile = None,
    timeout: Timeout = 600,
    expires_in: ExpiresIn = 86_400,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Like `run`, from text to text. Prints the new text."""
    with reporting(as_json) as report:
        check_targets(receipt)
        client = open_client(home, broker)
        job = client.submit_prompt(
            name,
            _prompt(prompt, prompt_file),
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            expires_in=expires_in,
        )
        tell(f"job {job}")
        deliver(report, wait(report, client, job, timeout, serve=True), None, receipt)


@app.command()
def cancel(
    job: JobArgument, home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False
) -> None:
    """Give up a job that has not ended."""
    with reporting(as_json) as report:
        status = open_client(home, broker).cancel(job)
        report.done(f"{status.status} {status.job}", job=status.job, status=status.status)


@app.command()
def audit(
    receipt: Annotated[Path, typer.Argument(metavar="RECEIPT")],
    output: Annotated[
        Path | None, typer.Option(metavar="Y.npy", help="Check that this is the attested output.")
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check a receipt offline: no broker, no weights, no witness."""
    from gkr_hnd.protocol.wire.limits import MAX_RECEIPT_BYTES
    from gkr_hnd.workers.home.text import read_bytes

    from ..formats.outputs import read_output

    with reporting(as_json) as report:
        data = read_bytes(receipt, MAX_RECEIPT_BYTES)
        attested = open_client(home, broker).audit(data, output=read_output(output) if output else None)
        values = asdict(attested)
        report.done(describe(attested), status="accepted", **values.pop("generated") or {}, **values)


def open_client(home: Path | None, broker: str | None) -> "Client":
    from ..client.client import Client

    return Client(home, broker)


def check_targets(*paths: Path | None) -> None:
    """Before the wait, not after it."""
    for path in paths:
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise BadInput(
                f"cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}"
            )


def wait(report: Report, client: "Client", job: str, timeout: float, serve: bool) -> "Result":
    report.known["job"] = job = client.status(job).job
    try:
        return client.result(job, timeout=timeout, serve=serve, progress=progress.by_block())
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
    )


def keep_receipt(accepted: "Result", path: Path | None) -> None:
    from gkr_hnd.workers.home import files

    if path:
        files.write(path, accepted.receipt)
    if accepted.shared_home:
        tell(f"note: {SHARED_HOME}")


def describe(attested: "Attestation") -> str:
    def who(parties: dict[str, str]) -> str:
        blocks = {
            party: [block for block in parties if parties[block] == party] for party in parties.values()
        }
        return "; ".join(f"{party} (blocks {', '.join(names)})" for party, names in blocks.items())

    lines = {
        "job": attested.job,
        "model": f"{attested.model} ({attested.model_id}), registered by {attested.registrar}",
        "relation": f"{attested.relation}, {attested.corrections} corrections, {attested.rows} tokens",
        "input": attested.input_digest,
        "output": attested.output_digest,
        "requested by": attested.client,
        "proved by": who(attested.provers),
        "vouched for by": who(attested.evaluators),
        "verified by": attested.verifier,
    }
    if text := attested.generated:
        sampling = (
            f"temperature {text.temperature:g}, top-k {text.top_k}, top-p {text.top_p:g}, seed {text.seed}"
        )
        lines["prompt"] = f"{text.prompt!r} ({len(text.prompt_tokens)} tokens)"
        lines["decoding"] = (
            f"{sampling if text.temperature else 'greedy'}, up to {text.max_new_tokens} tokens"
        )
        lines["text"] = f"{text.text!r} ({len(text.tokens)} tokens)"
    if attested.shared_home:
        lines["note"] = SHARED_HOME
    return "\n".join(["accepted", *(f"  {name:<15} {value}" for name, value in lines.items())])


def _submit(client: "Client", name: str, x: Path, corrections: Path | None, expires_in: float) -> str:
    from ..formats.inputs import read_corrections, read_input

    supplied = read_corrections(corrections) if corrections else None
    return client.submit(name, read_input(x), corrections=supplied, expires_in=expires_in)


def _prompt(text: str | None, path: Path | None) -> str:
    from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES
    from gkr_hnd.workers.home.text import decode_text, read_text

    if text is not None and path:
        raise BadInput("give the prompt or --prompt-file, not both")
    if path and str(path) != "-":
        return read_text(path, MAX_PROMPT_BYTES)
    if text is not None and text != "-":
        return text
    if not sys.stdin or (sys.stdin.isatty() and not (text or path)):
        raise BadInput("give a prompt: as an argument, with --prompt-file, or on standard input")
    if len(data := sys.stdin.buffer.read(MAX_PROMPT_BYTES + 1)) > MAX_PROMPT_BYTES:
        raise BadInput(f"the prompt on standard input has more than {MAX_PROMPT_BYTES:,} bytes, the limit")
    return decode_text(data, "standard input")
