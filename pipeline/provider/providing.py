"""What `provide` runs: the embedded server, the provers, and the gate in front of them."""

import ipaddress
import logging
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import psutil

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.protocol.registration import Model
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

from ..cluster.child import Child
from ..cluster.pools import Plan, Size
from ..listening import listen
from .certificate import ensure_certificate
from .enrolling import note_address
from .invitation import Address
from .offering import Offering
from .warden import dismiss

log = logging.getLogger("gkr_hnd")

READY = "gate.ready"


class Service(NamedTuple):
    """To be run under a `Cluster`."""

    plan: Plan
    broker: Broker
    gate: Child
    address: Address  # what guests dial
    models: dict[str, str]  # their ids, by name


class GateChild(Child):
    def __init__(self, home: Home, listening: Address, withheld: set[bytes]):
        command = [sys.executable, "-P", "-m", "gkr_hnd.pipeline.provider.process", str(home.path)]
        command += [str(listening), *(model_id.hex() for model_id in withheld)]
        super().__init__("the gate", command, home.run, subprocess.DEVNULL, {"OPENBLAS_NUM_THREADS": "1"})
        self._marker = home.run / READY
        self._marker.unlink(missing_ok=True)

    @property
    def ready(self) -> bool:
        return self._marker.exists()


@contextmanager
def service(
    home: Home,
    broker: Broker,
    choose: Callable[[], list[Model]],
    listening: Address,
    address: Address | None,
    size: Size | None,
) -> Iterator[Service]:
    """`choose` gives the models, or none for all. It may take minutes, so all else is checked before."""
    home.key(Role.PROVER)
    if not broker.socket:
        raise BadInput(f"`provide` runs a broker of its own, but this home is set to use {broker.label}")
    if address and (not address.port or _is_wildcard(address.host)):
        raise BadInput(f"nobody can dial {address}; give this host's name or address, and a port")
    if not (lock := home.lock("provider")).acquire(patience=2):
        raise BadInput(f"`provide` is running for {home.path} already; stop it first")
    with lock:
        _require_own_server(home)
        with open_port(listening) as probe:
            listening = listening._replace(port=probe.getsockname()[1])
        withheld = _withhold(home, choose())
        if not (catalogue := Offering(home, withheld).catalogue()).ids:
            raise BadInput("this home holds no model's weights; name a checkpoint to provide")
        _require_own_server(home)
        home.members.begin()
        ensure_certificate(home)
        note_address(home, address := address or _reachable(listening))
        models = dict(zip(catalogue.names, map(bytes.hex, catalogue.ids), strict=True))
        gate = GateChild(home, listening, withheld)
        yield Service(Plan(home, [Role.PROVER], size=size), Broker.of(home), gate, address, models)


def open_port(address: Address) -> socket.socket:
    return listen(*address, "choose another --listen", backlog=512, dualstack_ipv6=address.host == "::")


def remove_party(home: Home, party: str) -> list[str]:
    """Its names. A member's connections are closed before this returns; the warden would take a moment."""
    before = home.members.all()
    names = home.distrust(party)
    for member in before:
        if member.identity and member.name in names and (broker := Broker.of(home)).socket:
            with suppress(Unavailable), broker.faults():  # a server that is down has no users
                dismiss(broker.connect(), home.key(Role.PROVER).public, member)
    return names


def _require_own_server(home: Home) -> None:
    """One that was started before the home first provided has no password."""
    if not home.members.password() and home.lock("server").taken():
        raise BadInput(f"a cluster is running for {home.path}; stop it before the first `provide`")


def _withhold(home: Home, models: list[Model]) -> set[bytes]:
    for model in models:
        if not all(map(home.models.has_weights, model.stages.values())):
            raise BadInput(
                f"this home lacks weights of {home.models.name_of(model.id)}; import all its blocks"
            )
    withheld = set(home.models.ids()) - {model.id for model in models} if models else set()
    if names := [name for name, model_id in home.models.names().items() if model_id in withheld]:
        log.warning("not offered, since you did not name them: %s", ", ".join(names))
    return withheld


def _is_wildcard(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_unspecified
    return False


def _reachable(listening: Address) -> Address:
    """A guess, for a port that listens on every interface: the first that is up and is not loopback."""
    if not _is_wildcard(listening.host):
        return listening
    up = {name for name, status in psutil.net_if_stats().items() if status.isup}
    found = (each for name, addresses in psutil.net_if_addrs().items() if name in up for each in addresses)
    hosts = [ipaddress.ip_address(each.address) for each in found if each.family == socket.AF_INET]
    usable = (str(host) for host in hosts if not (host.is_loopback or host.is_link_local))
    return listening._replace(host=next(usable, "127.0.0.1"))
