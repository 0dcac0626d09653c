"""The demonstration and the benchmark."""

import json
import tempfile
from pathlib import Path

from ..terminal import tell
from .common import BrokerOption, HomeOption, JsonOption, app, reporting


@app.command()
def demo(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """The main job on the bundled model, from nothing. Uses a temporary home unless given --home."""
    from .demo import run_demo

    with reporting(as_json) as report:
        run_demo(report, home, broker)


@app.command()
def bench(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """Measure each role beside a BLAS replay, in a temporary home."""
    with reporting(as_json) as report, tempfile.TemporaryDirectory(prefix="gkr-hnd-bench-") as folder:
        from ..bench import suite

        figures = suite.run(Path(folder), tell)
        report.done(json.dumps(figures, indent=1), **figures)
