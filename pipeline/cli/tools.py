"""The demonstration and the benchmark."""

import importlib.util
import json
import os
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from ..formats import streams
from ..formats.terminal import tell
from .common import BrokerOption, HomeOption, JsonOption, app, reporting


@app.command()
def demo(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """The main job on the bundled model, from nothing. Uses a temporary home unless given --home."""
    from .demo import run_demo

    with reporting(as_json) as report:
        run_demo(report, home, broker)


@app.command()
def bench(
    sections: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SECTION]...",
            help="queue and hnd-32m by default. Also precision, chain, sizes, parallel, field, profile, "
            "large-tiles, hnd-124m, 7b-block, pedersen, projection and endpoint; and, with downloads, "
            "smollm2-135m, smollm2-1.7b, gpt2, conversations and link.",
        ),
    ] = None,
    full: Annotated[bool, typer.Option("--full", help="Longer runs, and every section by default.")] = False,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the figures here, as JSON.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw cost against T and d: .png or .svg.")
    ] = None,
    keep: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the benchmark's home here, for a later run.")
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure each role beside a BLAS replay. It uses a home of its own, and that home's server."""
    # Before NumPy loads: the first two would hold BLAS, and so the replay, to a slow kernel.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "GKR_HND_BROKER"):
        os.environ.pop(variable, None)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or in a checkout, each command compiles the source
    from gkr_hnd.tasks.process import tune
    from gkr_hnd.workers.home import files
    from gkr_hnd.workers.home.home import Home

    from ..bench import suite, tables

    with reporting(as_json) as report, tempfile.TemporaryDirectory(prefix="gkr-hnd-bench-") as folder:
        chosen = list(dict.fromkeys(sections or (suite.SECTIONS if full else suite.QUICK)))
        if unknown := set(chosen) - set(suite.SECTIONS):
            raise BadInput(
                f"{unknown.pop()!r:.40} is not a section; the sections are {', '.join(suite.SECTIONS)}"
            )
        report.will_write(output, plot, text=True)
        if plot and (plot.suffix.lower() not in (".png", ".svg") or "hnd-32m" not in chosen):
            raise BadInput("--plot takes a .png or .svg file, and needs the section hnd-32m")
        if plot and not importlib.util.find_spec("matplotlib"):
            raise BadInput("--plot needs matplotlib; install gkr-hnd with its `plot` extra")
        tune()
        figures = suite.Suite(Home.open(keep or folder), full, tell).run(chosen)
        if output:
            with streams.target(output) as path:
                files.write(path, json.dumps(figures).encode() + b"\n")
        if plot:
            from ..bench.plot import draw

            draw(figures, plot)
        report.done(tables.render(figures), **figures)
