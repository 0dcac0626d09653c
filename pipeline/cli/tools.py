"""The demonstration and the benchmark."""

from .common import BrokerOption, HomeOption, JsonOption, app, reporting


@app.command()
def demo(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """The main job on the bundled model, from nothing. Uses a temporary home unless given --home."""
    from .demo import run_demo

    with reporting(as_json) as report:
        run_demo(report, home, broker)
