"""Commands for a provider, and for the parties that join it."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from ..formats.streams import read_line
from ..formats.terminal import table, tell
from . import progress
from .common import BrokerOption, HomeOption, JsonOption, Report, app, open_client, reporting
from .models import CheckedBitsOption, CheckOption, ExpectOption
from .pools import Concurrency, supervise

if TYPE_CHECKING:
    from gkr_hnd.workers.admission import Admitted


@app.command()
def provide(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="The one port, which speaks only TLS.")],
    models: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[MODEL]…", help="Checkpoints, or models of this home. All of those by default."
        ),
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="What to call the one model.")
    ] = None,
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="What customers dial, if that differs.")
    ] = None,
    concurrency: Concurrency = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Prove for the customers that you invite. Prints `ready` once they can connect."""
    from ..client.hosting import prepare

    with reporting(as_json) as report, ExitStack() as stack:
        client = open_client(home, broker)
        with progress.committing() as bar:
            prepared = prepare(client, models or [], name, listen, address, concurrency, bar)
            service = stack.enter_context(prepared)
        for known, model_id in service.models.items():
            tell(f"offering {known} ({model_id})")
        tell(f"customers will dial {service.address}; `gkr-hnd invite NAME` prints a line for one")
        report.known["address"] = str(service.address)
        supervise(report, service.plan, service.broker, [service.gate])


@app.command()
def invite(
    party: Annotated[str, typer.Argument(metavar="PARTY", help="What to call it in this home.")],
    role: Annotated[
        str, typer.Option("--role", metavar="ROLE", help="customer, prover or evaluator.")
    ] = "customer",
    expires_in: Annotated[
        float, typer.Option(metavar="S", help="It must be used within so many seconds.")
    ] = 86_400,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a secret line with which one party can join this provider, once."""
    with reporting(as_json) as report:
        line = open_client(home, broker).invite(party, role=role, expires_in=expires_in)
        report.done(line, invitation=line, party=party)


@app.command()
def join(
    invitation: Annotated[
        str, typer.Argument(metavar="INVITATION", help="From `gkr-hnd invite`, or `-` for standard input.")
    ],
    check: CheckOption = None,
    expect: ExpectOption = None,
    fraction_bits: CheckedBitsOption = 20,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a home that uses a provider, and fetch the provider's models."""
    from gkr_hnd.workers.home.home import locate

    from ..client import arguments
    from ..provider import joining

    with reporting(as_json) as report:
        line, demands = read_line(invitation), arguments.demands(check, expect, fraction_bits)
        report.known["home"] = str(path := locate(home))
        _show(report, joining.join(path, line, demands, broker), "joined; the provider offers no model yet")


@app.command()
def pull(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]…", help="All that this home lacks by default.")
    ] = None,
    check: CheckOption = None,
    expect: ExpectOption = None,
    fraction_bits: CheckedBitsOption = 20,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fetch models that the provider has added, or check one that is unchecked."""
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import Home, locate

    from ..client import arguments
    from ..provider import pulling

    with reporting(as_json) as report:
        opened, demands = Home(locate(home)), arguments.demands(check, expect, fraction_bits)
        taken = pulling.pull(opened, Broker.of(opened, broker), names or [], demands)
        _show(report, taken, "the provider has no new model")


def _show(report: Report, taken: list["Admitted"], otherwise: str) -> None:
    rows: list[list[object]] = [[each.name, each.model.id.hex(), each.basis] for each in taken]
    report.done(
        table(["model", "id", "basis"], rows) if rows else otherwise,
        models=[dict(zip(("name", "id", "basis"), row, strict=True)) for row in rows],
    )
    for name in (each.name for each in taken if each.basis == "unchecked"):
        tell(
            f"note: {name} is unchecked: only the provider says which model it is. "
            f"`gkr-hnd pull {name} --check CHECKPOINT` compares it with the real one"
        )
