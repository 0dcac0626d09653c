"""Flower as a child of `up`."""

import os
import sys
import time
from pathlib import Path

from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

from ..cluster.child import Child
from .access import LOGIN, Access

BROKER = "GKR_HND_FLOWER_BROKER"  # a party's own Redis user may not be allowed to subscribe
_PATIENCE = 30  # seconds for which Flower may hold back `ready`


class FlowerChild(Child):
    def __init__(self, home: Home, broker: Broker, access: Access):
        access.bind().close()  # so that a port in use is an error now, and not an endless restart
        url = Broker.parse(os.environ[BROKER]).url if os.environ.get(BROKER) else broker.url
        command = [sys.executable, "-P", "-m", "gkr_hnd.pipeline.cli", "flower"]
        command += ["--address", access.address, "--port", str(access.port)]
        environment = {"GKR_HND_HOME": str(home.path), "GKR_HND_BROKER": url, LOGIN: access.login or ""}
        # In our own folder, where a relative path in the broker URL was meant.
        super().__init__("Flower", command, Path.cwd(), sys.stderr.fileno(), environment)
        self._access, self._deadline = access, time.monotonic() + _PATIENCE

    @property
    def ready(self) -> bool:
        return time.monotonic() > self._deadline or self._access.answers()
