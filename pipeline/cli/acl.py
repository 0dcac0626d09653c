"""The command that prints a party's line for a Redis ACL file."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from .common import BrokerOption, HomeOption, JsonOption, app, reporting

if TYPE_CHECKING:
    from gkr_hnd.workers.home.home import Home
    from gkr_hnd.workers.home.identity import Identity

_PASSWORD = "GKR_HND_ACL_PASSWORD"


@app.command()
def acl(
    party: Annotated[
        str | None, typer.Argument(metavar="[PARTY]", help="A trusted party. This home by default.")
    ] = None,
    flower: Annotated[bool, typer.Option("--flower", help="A user that can only watch, for Flower.")] = False,
    user: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="By default the broker URL's user, the party's name, or `flower`."),
    ] = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a least-privilege line for a Redis ACL file.

    The line holds only the SHA-256 of the password. That is taken from GKR_HND_ACL_PASSWORD, or, for this
    home's own line, from its broker URL.
    """
    from gkr_hnd.tasks.broker.acl import flower_line, party_line
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import SELF, Home

    with reporting(as_json) as report:
        if party and flower:
            raise BadInput("give a party or --flower, not both")
        opened, own = Home.open(home), not flower and party in (None, SELF)
        identity = None if flower else _identity(opened, party or SELF)
        options = Broker.of(opened, broker).options
        if not (password := os.environ.get(_PASSWORD) or (own and options["password"])):
            raise BadInput(f"put the user's password in {_PASSWORD}{', or in the broker URL' * own}")
        if not (name := user or (options["username"] if own else party or "flower")):
            raise BadInput(
                "the broker URL names no user; write it as rediss://USER:PASSWORD@HOST, or give --user"
            )
        database = options["db"]
        line = (
            party_line(name, password, identity, database)
            if identity
            else flower_line(name, password, database)
        )
        report.done(line, user=name, acl=line)


def _identity(home: "Home", party: str) -> "Identity":
    from gkr_hnd.tasks.broker.queues import POOL_ROLES

    if (identity := home.parties().get(party)) is None:
        from gkr_hnd.workers.home.nearest import did_you_mean

        near = did_you_mean(party or "", home.parties())
        raise BadInput(f"no trusted party is {party!r:.80}{near}; `gkr-hnd trust list` shows them")
    if not any(role in identity for role in POOL_ROLES):
        raise BadInput(f"`{party}` is no prover, verifier or evaluator, so it needs no Redis user")
    return identity
