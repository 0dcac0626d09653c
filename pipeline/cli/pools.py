"""Commands that run and scale pools."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gkr_hnd.crypto.errors import BadInput

from ..formats.terminal import tell
from .common import BlocksOption, BrokerOption, HomeOption, JsonOption, ModelArgument, Report, app, reporting
from .flower import ADDRESS, PORT, Address, LoginFile, Port

if TYPE_CHECKING:
    from gkr_hnd.tasks.broker.connection import Broker

    from ..cluster.child import Child
    from ..cluster.pools import Plan

PoolRole = Literal["prover", "verifier", "evaluator"]
RoleArgument = Annotated[PoolRole, typer.Argument(metavar="ROLE", help="prover, verifier or evaluator.")]
ModelOption = Annotated[str | None, typer.Option("--model", metavar="NAME", help="Every model by default.")]
Concurrency = Annotated[
    str | None,
    typer.Option(metavar="N", help="Processes a pool, or MIN-MAX to autoscale. One a core by default."),
]


@app.command()
def up(
    concurrency: Concurrency = None,
    flower: Annotated[bool, typer.Option("--flower", help="Run Flower too.")] = False,
    flower_port: Port = PORT,
    flower_address: Address = ADDRESS,
    flower_login_file: LoginFile = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the embedded server and a pool for each role of this home. Prints `ready` once all serve."""
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import Home

    from ..cluster.pools import Plan, parse_size
    from ..dashboard.access import Access
    from ..dashboard.supervised import FlowerChild

    with reporting(as_json) as report:
        opened = Home.open(home)
        plan, lock = (
            Plan(opened, size=parse_size(concurrency) if concurrency else None),
            opened.lock("cluster"),
        )
        if not lock.acquire(patience=2):
            raise BadInput(f"a cluster is running for {opened.path} already; stop it first")
        with lock:
            server, extras = Broker.of(opened, broker), []
            if flower:
                access = Access.of(flower_address, flower_port, flower_login_file)
                extras.append(FlowerChild(opened, server, access))
                report.known["flower"] = access.url
            elif (flower_port, flower_address, flower_login_file) != (PORT, ADDRESS, None):
                raise BadInput("the --flower-… options need --flower")
            supervise(report, plan, server, extras)


@app.command()
def worker(
    role: RoleArgument,
    model: ModelOption = None,
    blocks: BlocksOption = None,
    concurrency: Concurrency = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run one supervised pool on this host."""
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import Home

    from ..cluster.pools import plan_for

    with reporting(as_json) as report:
        opened = Home.open(home)
        supervise(report, plan_for(opened, role, model, blocks, concurrency), Broker.of(opened, broker))


@app.command()
def queues(
    role: RoleArgument,
    model: ModelOption = None,
    blocks: BlocksOption = None,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print the queue names for a plain `celery -A gkr_hnd.tasks.worker worker -Q …`."""
    from gkr_hnd.workers.home.home import Home

    from ..cluster.pools import plan_for

    with reporting(as_json) as report:
        plan = plan_for(Home.open(home), role, model, blocks, None)
        names = [
            *plan.other_queues(plan.roles[0]),
            *(queue for *_, queue in plan.stage_queues(plan.roles[0])),
        ]
        report.done(",".join(names), queues=names)


@app.command()
def dispatch(home: HomeOption = None, broker: BrokerOption = None, as_json: JsonOption = False) -> None:
    """Admit this home's jobs and resend overdue ones. `up` and `worker verifier` do so themselves."""
    from gkr_hnd.tasks.broker.connection import Broker
    from gkr_hnd.workers.home.home import Home
    from gkr_hnd.workers.home.identity import Role

    from ..cluster.pools import Plan

    with reporting(as_json) as report:
        opened = Home.open(home)
        opened.key(Role.CLIENT)
        supervise(report, Plan(opened, roles=()), Broker.of(opened, broker))


@app.command()
def scale(
    name: ModelArgument,
    role: Annotated[PoolRole, typer.Option()],
    block: Annotated[str, typer.Option(metavar="L", help="A block's number, `embed` or `head`.")],
    to: Annotated[
        str, typer.Option(metavar="N", help="MIN-MAX to autoscale; 0 returns it to the shared pool.")
    ],
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give one block processes of its own on this host, while jobs run."""
    from gkr_hnd.workers.home.home import Home

    from ..cluster.pools import parse_size, plan_for, set_scale

    with reporting(as_json) as report:
        plan, size = plan_for(Home.open(home), role, name, block, None), parse_size(to, low=0)
        queue = next((queue for _, stage, queue in plan.stage_queues(plan.roles[0]) if stage == block), None)
        if queue is None:
            raise BadInput(f"--block takes one block, not {block!r:.40}")
        set_scale(plan.home, queue, size)
        text = f"has {to} {role} processes of its own" if size.most else f"is back in the shared {role} pool"
        report.done(f"block {block} of {name} {text}", model=name, role=role, block=block, **size._asdict())


def supervise(report: Report, plan: "Plan", broker: "Broker", extras: Sequence["Child"] = ()) -> None:
    """In the foreground, until a signal."""
    from ..cluster.supervisor import Cluster

    try:
        with Cluster(plan, broker, sys.stderr.fileno(), extras) as cluster:
            cluster.await_ready()
            report.done("ready", status="ready")
            while True:
                cluster.wait(0.25)
    except KeyboardInterrupt:
        tell("stopped")
