"""The command that checks a receipt, and prints what it attests."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import BrokerOption, HomeOption, JsonOption, app, open_client, reporting
from .outcome import SHARED_HOME

if TYPE_CHECKING:
    from ..client.results import Attestation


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
