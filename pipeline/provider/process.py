"""`process.py HOME HOST:PORT WITHHELD…`: the gate, the warden and the usher, as a child of `provide`."""

import asyncio
import logging
import os
import resource
import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gkr_hnd.crypto.errors import Error
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.faults import Complaints
from gkr_hnd.tasks.broker.store import Store
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

from ..formats.terminal import Notices
from .gate import Gate
from .invitation import Address
from .offering import Noticeboard, Offering
from .providing import READY, open_port
from .usher import Usher
from .warden import Warden

log = logging.getLogger("gkr_hnd")

_FOLLOW, _WEIGH = 0.1, 2.0  # seconds between looks at the members, and at what they hold
_QUIET = 2  # seconds of an outage that pass without a warning, since the server may be starting
_DESCRIPTORS = 10_240  # two for each connection


def main(path: str, address: str, *withheld: str) -> None:
    log.addHandler(Notices())
    sys.setswitchinterval(0.0005)  # or a busy usher would hold up each of the gate's packets for 5 ms
    with suppress(ValueError, OSError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(_DESCRIPTORS, hard % 2**63)), hard))
    home = Home(Path(path))
    for left in home.run.glob("packing-*"):
        shutil.rmtree(left, ignore_errors=True)
    broker, offering = Broker.of(home), Offering(home, set(map(bytes.fromhex, withheld)))
    warden = Warden(home, broker)
    # Before the port opens, or members would be told that they are unknown.
    _repeat(warden.follow, _FOLLOW).wait()
    _repeat(lambda: warden.weigh(warden.members), _WEIGH)
    _repeat(Noticeboard(offering, broker).update, _FOLLOW)
    _repeat(Usher(offering, Store(broker, home.key(Role.PROVER)), warden).tick, 0)
    gate, listener = Gate(offering, warden, Path(broker.options["path"])), open_port(Address.parse(address))
    (home.run / READY).touch()
    asyncio.run(gate.serve(listener))


def _repeat(step: Callable[[], None], interval: float) -> threading.Event:
    """In a thread. The event is set once the step has worked."""
    worked, complaints = threading.Event(), Complaints()

    def loop() -> None:
        since = time.monotonic()
        while True:
            try:
                step()
                worked.set()
                since = time.monotonic()
                time.sleep(interval)
            except (Error, OSError) as error:
                if time.monotonic() - since > _QUIET + interval:
                    complaints.warn(f"{error}; still trying")
                time.sleep(0.05)
            except BaseException:  # a bug: `provide` starts us again
                log.exception("the gate has crashed")
                os._exit(1)

    threading.Thread(target=loop, daemon=True).start()
    return worked


if __name__ == "__main__":
    main(*sys.argv[1:])
