"""The command that runs Flower."""

from pathlib import Path
from typing import Annotated

import typer

from ..formats.terminal import tell
from .common import BrokerOption, HomeOption, JsonOption, app, reporting

ADDRESS, PORT = "127.0.0.1", 5555

Port = Annotated[int, typer.Option(metavar="P", min=1, max=65535, help="Flower's port.")]
Address = Annotated[
    str, typer.Option(metavar="IP", help="Flower's address. Beyond loopback it needs a login.")
]
LoginFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Holds Flower's USER:PASSWORD. [or env: GKR_HND_FLOWER_LOGIN]"),
]


@app.command()
def flower(
    port: Port = PORT,
    address: Address = ADDRESS,
    login_file: LoginFile = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show every party's workers, queues and tasks in a browser. It controls nothing."""
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import Home

    from ..dashboard.access import Access
    from ..dashboard.app import Dashboard

    with reporting(as_json) as report:
        access, opened = Access.of(address, port, login_file), Home.open(home)
        dashboard = Dashboard(opened, Broker.of(opened, broker), access)
        try:
            dashboard.open()
            report.done(f"Flower is at {access.url}", status="ready", url=access.url)
            dashboard.io_loop.start()
        except KeyboardInterrupt:
            tell("Flower stopped")
