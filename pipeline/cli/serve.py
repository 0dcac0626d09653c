"""The command that serves OpenAI's API, and a page."""

from typing import Annotated

import typer

from ..formats.terminal import tell
from .common import BrokerOption, HomeOption, JsonOption, app, open_client, reporting


@app.command()
def serve(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Every model that writes text by default.")
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="H", help="An IP address. Beyond loopback it needs GKR_HND_API_KEY.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="P", min=0, max=65535, help="0 takes a free one.")] = 8000,
    max_requests: Annotated[
        int, typer.Option(metavar="N", min=1, max=1024, help="Open at once. The next one gets a 429.")
    ] = 32,
    timeout: Annotated[
        int, typer.Option(metavar="S", min=1, max=86_400, help="A job is given up after S seconds.")
    ] = 3600,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve verified text by OpenAI's API and on a page, with the pools that nobody runs. Prints `ready`."""
    from ..server.access import Access
    from ..server.server import Server

    with reporting(as_json) as report:
        access = Access.of(host)
        try:
            with Server(
                open_client(home, broker), names or (), access, port, max_requests, timeout
            ) as server:
                tell(f"the page is at {server.url}, and the API at {server.url}/v1")
                while not server.ready:
                    server.wait(0.02)
                report.done("ready", status="ready", url=server.url)
                while True:
                    server.wait(0.25)
        except KeyboardInterrupt:
            tell("stopped")
