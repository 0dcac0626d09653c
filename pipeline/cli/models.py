"""Commands that bring a model into a home, or take it to another."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.ranges import ranges

from ..formats import streams
from . import progress
from .common import (
    BlocksOption,
    BrokerOption,
    HomeOption,
    JsonOption,
    ModelArgument,
    app,
    reporting,
)

CheckOption = Annotated[
    list[str] | None,
    typer.Option(metavar="CHECKPOINT", help="Take only the model of this checkpoint. May be repeated."),
]
ExpectOption = Annotated[
    list[str] | None, typer.Option(metavar="ID", help="Take only the model with this id. May be repeated.")
]
CheckedBitsOption = Annotated[
    int, typer.Option(metavar="F", help="The precision that the checkpoint's model must have.")
]


@app.command()
def register(
    checkpoint: Annotated[
        str, typer.Argument(metavar="CHECKPOINT", help="A folder, a Hub name or URL, or `hnd-tiny`.")
    ],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The name of its repository or folder by default."),
    ] = None,
    fraction_bits: Annotated[int, typer.Option(metavar="F", help="The scale is 2^F; from 8 to 24.")] = 20,
    relation: Annotated[
        str, typer.Option(metavar="fixed|field", help="Which of the paper's relations.")
    ] = "fixed",
    tile: Annotated[
        int | None,
        typer.Option(metavar="SIDE", help="8, 16, 32, 64 or 128. Larger makes a smaller registration."),
    ] = None,
    commitment: Annotated[
        str | None,
        typer.Option(
            metavar="pedersen|kzg", help="Pedersen's by default. The paper's KZG has a trusted setup."
        ),
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Quantise a checkpoint, commit to it, and print the model id."""
    from gkr_hnd.workers.home.home import Home

    from ..client import arguments, registering

    with reporting(as_json) as report:
        opened, source = Home.open(home), arguments.path("checkpoint", checkpoint)
        with progress.committing() as bar:
            name, model = registering.register(
                opened, source, name, fraction_bits, relation, bar, tile, commitment
            )
        report.done(model.id.hex(), model=name, model_id=model.id.hex())


@app.command()
def export(
    name: ModelArgument,
    role: Annotated[
        Literal["prover", "verifier", "evaluator", "client"], typer.Option(help="Only a prover gets weights.")
    ],
    output: Annotated[Path, typer.Option(metavar="FILE")],
    blocks: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Such as 0-3,7. The prover of `embed` drafts, and needs all."),
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write what another host needs of a model."""
    from gkr_hnd.workers.home.home import Home

    from ..formats.blocks import parse_blocks
    from ..formats.bundle import export_model

    with reporting(as_json) as report:
        report.will_write(output)
        opened = Home.open(home)
        model = opened.models.find(name, removed=role != "prover")  # an auditor may still need it
        stages = parse_blocks(model, blocks)
        with streams.target(output) as path:
            export_model(opened, model, stages := stages if role == "prover" else [], path)
        report.done(
            f"wrote {output}, {_holding(stages)}", model_id=model.id.hex(), output=str(output), blocks=stages
        )


@app.command("import")
def import_(
    bundle: Annotated[Path, typer.Argument(metavar="FILE", help="From `gkr-hnd export`.")],
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="The exporter's by default.")
    ] = None,
    check: CheckOption = None,
    expect: ExpectOption = None,
    fraction_bits: CheckedBitsOption = 20,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check an exported model, and add it to this home."""
    from gkr_hnd.workers.home.home import Home

    from ..client import arguments
    from ..formats.bundle import import_model

    with reporting(as_json) as report, streams.source(bundle) as path:
        opened, demands = Home.open(home), arguments.demands(check, expect, fraction_bits)
        name, model, stages = import_model(opened, path, name, demands)
        basis = opened.basis(model)
        text = f"imported {name} ({model.id.hex()}), {_holding(stages)}; its basis is `{basis}`"
        report.done(text, model=name, model_id=model.id.hex(), blocks=stages, basis=basis)


@app.command()
def assign(
    name: ModelArgument,
    blocks: BlocksOption = None,
    prover: Annotated[str | None, typer.Option(metavar="PARTY")] = None,
    evaluator: Annotated[
        list[str] | None, typer.Option(metavar="PARTY", help="Repeat, in the order to ask.")
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Choose who proves and who evaluates blocks, in the requests that this home signs."""
    from gkr_hnd.workers.home.assignments import Assignments
    from gkr_hnd.workers.home.home import Home

    from ..formats.blocks import parse_blocks

    with reporting(as_json) as report:
        if not (prover or evaluator):
            raise BadInput("name a --prover, an --evaluator, or both")
        opened = Home.open(home)
        model = opened.models.find(name)
        Assignments(opened, model).choose(stages := parse_blocks(model, blocks), prover, evaluator or [])
        report.done(
            f"assigned blocks {ranges(stages)}", blocks=stages, prover=prover, evaluators=evaluator or []
        )


def _holding(stages: list[str]) -> str:
    return f"with the weights of blocks {ranges(stages)}" if stages else "with no weight matrices"
