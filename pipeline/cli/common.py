"""Options that every command has, and how outcomes become output and exit codes."""

import json
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gkr_hnd.crypto.errors import BadInput, Error, Rejected, Unavailable

from ..formats.streams import is_stdout
from ..formats.targets import check_targets
from ..formats.terminal import say, tell
from .menu import Menu

if TYPE_CHECKING:
    from ..client.client import Client

app = typer.Typer(
    help="Verified Transformer inference: the GKR-HND protocol on Celery and Redis.",
    epilog="Exit codes: 0 done or accepted, 2 bad usage or input, 3 rejected, 4 unavailable or timed out.",
    cls=Menu,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

HomeOption = Annotated[
    Path | None, typer.Option("--home", metavar="DIR", help="Keys, models and jobs. [env: GKR_HND_HOME]")
]
BrokerOption = Annotated[
    str | None,
    typer.Option(
        "--broker", metavar="URL", help="A Redis, in place of the embedded one. [env: GKR_HND_BROKER]"
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
ModelArgument = Annotated[str, typer.Argument(metavar="NAME", help="A model's name or id.")]
BlocksOption = Annotated[str | None, typer.Option(metavar="LIST", help="Such as 0-3,7. All by default.")]

_EXIT_CODES = {BadInput: 2, Rejected: 3, Unavailable: 4}


def _print_version(asked: bool) -> None:
    if asked:
        from .. import __version__

        say(f"gkr-hnd {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


class Report:
    """A command's outcome: text, or one JSON object."""

    def __init__(self, as_json: bool):
        self.as_json = as_json
        self.known: dict[str, Any] = {}  # goes into the JSON object, however the command ends
        self._print: Callable[[str], None] = say

    def will_write(self, *paths: Path | None, text: bool = False) -> None:
        """Checks a command's outputs. If one takes standard output, the outcome goes to standard error."""
        check_targets(*paths)
        if any(map(is_stdout, paths)):
            if self.as_json:
                raise BadInput("--json and `-` would both go to standard output; name a file")
            if sys.stdout.isatty() and not text:
                raise BadInput("`-` would write binary data to the terminal; redirect it, or name a file")
            self._print = tell

    def done(self, text: str, /, **values: Any) -> None:
        self._print(json.dumps(self.known | values) if self.as_json else text)

    def failed(self, error: Error) -> None:
        values = {"status": "unavailable" if isinstance(error, Unavailable) else "error", "error": str(error)}
        if isinstance(error, Rejected):
            values |= {"status": "rejected", **vars(error)}
        tell(f"{'rejected' if isinstance(error, Rejected) else 'error'}: {error}")
        if self.as_json:
            say(json.dumps(values | self.known))


@contextmanager
def reporting(as_json: bool) -> Iterator[Report]:
    report = Report(as_json)
    try:
        try:
            yield report
        except BrokenPipeError:
            raise
        except OSError as error:
            raise BadInput(
                f"{error.strerror or error}: {error.filename}" if error.filename else str(error)
            ) from None
        except MemoryError:
            raise Unavailable("this host does not have the memory for that") from None
    except Error as error:
        report.failed(error)
        raise typer.Exit(
            next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
        ) from None
    except KeyboardInterrupt:
        tell("interrupted" + (_advice(report.known["job"]) if "job" in report.known else ""))
        if as_json:
            say(json.dumps({"status": "interrupted"} | report.known))
        raise typer.Exit(130) from None


def open_client(home: Path | None, broker: str | None) -> "Client":
    from ..client.client import Client

    return Client(home, broker)


def existing_client(home: Path | None, broker: str | None) -> "Client | None":
    """For commands that only look or tidy, and so make no home. A folder that was named must be one."""
    from gkr_hnd.workers.home.home import Home, locate

    if not home and not locate(None).exists():
        return None
    Home(locate(home))
    return open_client(home, broker)


def _advice(job: str) -> str:
    """Commands that can be pasted. The broker's URL is left out, since it may hold a password."""
    words = [word for each in sys.argv for word in each.split("=", each.startswith("--home="))]
    home = "".join(f" --home {shlex.quote(value)}" for flag, value in pairwise(words) if flag == "--home")
    return (
        f"; job {job} is not lost\n"
        f"  to fetch it, while `gkr-hnd up` runs:  gkr-hnd result {job[:12]}{home}\n"
        f"  to give it up:                         gkr-hnd cancel {job[:12]}{home}"
    )
