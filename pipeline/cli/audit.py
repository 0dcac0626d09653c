"""The command that checks a receipt."""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ..formats import streams
from .common import BrokerOption, HomeOption, JsonOption, app, open_client, reporting
from .models import CheckedBitsOption, ExpectOption


@app.command()
def audit(
    receipt: Annotated[Path, typer.Argument(metavar="RECEIPT")],
    model: Annotated[
        Path | None, typer.Option(metavar="BUNDLE", help="From `gkr-hnd export`. No home is then used.")
    ] = None,
    expect: ExpectOption = None,
    trust: Annotated[
        list[str] | None, typer.Option(metavar="IDENTITY", help="An evaluator to believe. May be repeated.")
    ] = None,
    replay: Annotated[
        str | None,
        typer.Option(metavar="CHECKPOINT", help="Check the model against it and recompute. Believes nobody."),
    ] = None,
    fraction_bits: CheckedBitsOption = 20,
    input_: Annotated[
        Path | None, typer.Option("--input", metavar="X.npy", help="Check that this is the attested input.")
    ] = None,
    corrections: Annotated[
        Path | None, typer.Option(metavar="C.npz", help="Check that the client supplied these.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="Y.npy", help="Check that this is the attested output.")
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check a receipt offline, and say on whose word it rests."""
    from gkr_hnd.protocol.wire.limits import MAX_RECEIPT_BYTES
    from gkr_hnd.workers.home.text import read_bytes

    from ..client import auditing
    from ..formats.inputs import read_corrections, read_input
    from ..formats.outputs import read_output
    from .attestation import describe

    with reporting(as_json) as report, ExitStack() as stack:
        with streams.source(receipt, MAX_RECEIPT_BYTES) as path:
            data = read_bytes(path, MAX_RECEIPT_BYTES)
        options: dict[str, Any] = {
            "expect": expect or (),
            "trust": trust or (),
            "replay": replay,
            "fraction_bits": fraction_bits,
            "input": read_input(input_) if input_ else None,
            "corrections": read_corrections(corrections) if corrections else None,
            "output": read_output(output) if output else None,
        }
        if model:
            attested = auditing.audit(data, stack.enter_context(streams.source(model)), **options)
        else:
            attested = open_client(home, broker).audit(data, **options)
        values = asdict(attested)
        report.done(describe(attested), status="accepted", **values.pop("generated") or {}, **values)
