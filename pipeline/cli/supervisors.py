"""Commands about the supervisors that run elsewhere on this host: stopping them, and reading their log."""

from contextlib import suppress
from typing import Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from ..formats.terminal import say, tell
from .common import BrokerOption, HomeOption, JsonOption, app, reporting
from .outcome import Timeout


@app.command()
def down(
    timeout: Timeout = 60, home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False
) -> None:
    """Stop this home's workers and server. Open jobs wait for the next start."""
    from gkr_hnd.workers.home.home import locate

    from ..cluster import roll

    with reporting(as_json) as report:
        stopped = roll.stop(path := locate(home), timeout)
        text = "\n".join(f"stopped {each}" for each in stopped) or f"nothing runs for {path}"
        report.done(text, stopped=[each._asdict() for each in stopped])


@app.command()
def logs(
    lines: Annotated[int, typer.Option("--lines", "-n", metavar="N", min=0, help="The last N.")] = 100,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Then print each new line.")] = False,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print the log of this home's workers."""
    from gkr_hnd.workers.home.home import locate

    from ..cluster import journal

    with reporting(as_json) as report:
        file = journal.log_file(path := locate(home))
        if as_json:
            if follow:
                raise BadInput("--json prints one object, so it cannot --follow")
            report.done("", log=str(file), lines=list(journal.read(path, lines)))
            return
        tell(f"the log is {file}" + ("" if file.exists() else ", and nothing has been written to it"))
        with suppress(KeyboardInterrupt):
            for line in journal.read(path, lines, follow):
                say(line)
