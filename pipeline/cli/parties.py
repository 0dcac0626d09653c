"""Commands about keys and trust."""

import os
from pathlib import Path
from typing import Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from ..formats.streams import read_line
from ..formats.terminal import table
from .common import BrokerOption, HomeOption, JsonOption, app, reporting

trust = typer.Typer(
    help="Trust other parties, or stop trusting them.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(trust, name="trust")


@app.command()
def init(
    role: Annotated[
        list[str] | None,
        typer.Option(
            "--role",
            metavar="ROLE",
            help="registrar, client, verifier, prover or evaluator. Repeat for more.",
        ),
    ] = None,
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Use this key file, for a further host of the same party."),
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a home with keys for the given roles, or for all, and print its identity."""
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import Home, locate, read_key
    from gkr_hnd.workers.home.identity import Role, format_identity, parse_roles

    with reporting(as_json) as report:
        roles = parse_roles(role or Role)
        if key and len(roles) != 1:
            raise BadInput("--key goes with one --role: verifier, prover or evaluator")
        if url := broker or os.environ.get("GKR_HND_BROKER"):
            url = Broker.parse(url).url
        given = dict.fromkeys(roles, read_key(key)) if key else None
        line = format_identity(Home.create(locate(home), roles, url, given).identity)
        report.done(line, identity=line, home=str(locate(home)))


@app.command()
def identity(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """Print this home's public keys, as one line for others to trust."""
    from gkr_hnd.workers.home.home import Home
    from gkr_hnd.workers.home.identity import format_identity

    with reporting(as_json) as report:
        line = format_identity(Home.open(home).identity)
        report.done(line, identity=line)


@trust.command("add")
def trust_add(
    name: Annotated[str, typer.Argument(metavar="NAME", help="What to call the party in this home.")],
    line: Annotated[
        str, typer.Argument(metavar="IDENTITY", help="What `gkr-hnd identity` prints on its host.")
    ],
    role: Annotated[
        list[str] | None,
        typer.Option("--role", metavar="ROLE", help="Trust it in this role alone. Repeat for more."),
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Trust a party in the given roles, or in every role that its identity has a key for."""
    from gkr_hnd.workers.home.home import Home
    from gkr_hnd.workers.home.identity import parse_identity, parse_roles

    with reporting(as_json) as report:
        line = read_line(line)
        keys = Home.open(home).trust(name, parse_identity(line), parse_roles(role or ()))
        report.done(f"trusting {name} as {', '.join(keys)}", party=name, roles=list(keys))


@trust.command("remove")
def trust_remove(
    party: Annotated[str, typer.Argument(metavar="PARTY", help="Its name or its identity.")],
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Stop trusting a party. Running workers follow at their next task.

    A provider also ends the party's access at once, or withdraws its invitation.
    """
    from gkr_hnd.workers.home.home import Home

    from ..provider.providing import remove_party

    with reporting(as_json) as report:
        names = remove_party(Home.open(home), party.strip())
        report.done(f"no longer trusting {', '.join(names)}", removed=names)


@trust.command("list")
def trust_list(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """Show this home, the parties that it trusts, and those that it serves as a provider."""
    from gkr_hnd.crypto.keys import key_id
    from gkr_hnd.workers.home.home import Home
    from gkr_hnd.workers.home.identity import format_identity

    with reporting(as_json) as report:
        parties, members = (opened := Home.open(home)).parties(), opened.members.all()
        rows: list[list[object]] = [
            [name, role, key_id(key)] for name in parties for role, key in parties[name].items()
        ]
        lines = {name: format_identity(keys) for name, keys in parties.items()}
        text = table(["party", "role", "key id"], rows)
        if members:
            rows = [[member.name, member.kind, member.state] for member in members]
            text += "\n\n" + table(["served, not believed", "role", "state"], rows)
        served = {member.name: {"role": member.kind, "state": member.state} for member in members}
        report.done(text, parties=lines, served=served)
