"""The command that checks a receipt, and prints what it attests."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..formats import streams
from .common import BrokerOption, HomeOption, JsonOption, app, open_client, reporting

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
        with streams.source(receipt, MAX_RECEIPT_BYTES) as path:
            data = read_bytes(path, MAX_RECEIPT_BYTES)
        attested = open_client(home, broker).audit(data, output=read_output(output) if output else None)
        values = asdict(attested)
        report.done(describe(attested), status="accepted", **values.pop("generated") or {}, **values)


def describe(attested: "Attestation") -> str:
    def who(role: str, party: str) -> str:
        return (
            f"{party}, which you do not trust as {role}" if f"{role} {party}" in attested.untrusted else party
        )

    def compared(what: str) -> str:
        return "equals the file that you gave" if what in attested.compared else "not compared with any file"

    named = f"named by {attested.named_by}" if attested.named_by else "named by nobody that you trust"
    lines = [
        ("job", attested.job),
        ("model", f"{attested.model} ({attested.model_id}), registered by {attested.registrar}, {named}"),
        ("family", f"{attested.family}, {attested.fraction_bits} fraction bits"),
        ("relation", f"{attested.relation}, {attested.corrections} corrections, {attested.rows} tokens"),
        ("input", f"{attested.input_digest} ({compared('input')})"),
        ("output", f"{attested.output_digest} ({compared('output')})"),
        ("requested by", who("client", attested.client)),
        ("proved by", _by_block({block: who("prover", name) for block, name in attested.provers.items()})),
        (
            "evaluated by",
            _by_block({block: who("evaluator", name) for block, name in attested.evaluators.items()}),
        ),
        ("verified by", who("verifier", attested.verifier)),
        ("rests on", f"the word of {_by_block(attested.rests_on)}"),
    ]
    if text := attested.generated:
        sampling = f"temperature {text.temperature}, top-k {text.top_k}, top-p {text.top_p}, seed {text.seed}"
        lines += [
            ("prompt", f"{text.prompt!r} ({len(text.prompt_tokens)} tokens)"),
            ("decoding", f"{sampling if text.temperature else 'greedy'}, up to {text.max_new_tokens} tokens"),
            ("text", f"{text.text!r} ({len(text.tokens)} tokens)"),
        ]
    lines += [("note", note) for note in attested.notes]
    return "\n".join(["accepted", *(f"  {name:<15} {value}" for name, value in lines)])


def _by_block(parties: dict[str, str]) -> str:
    blocks = {party: [block for block in parties if parties[block] == party] for party in parties.values()}
    return "; ".join(f"{party} (blocks {', '.join(names)})" for party, names in blocks.items())
