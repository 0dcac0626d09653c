"""The server's life: uvicorn in a thread, beside the pools that nobody else runs."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import uvicorn

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.workers.home.identity import Role

from ..client.client import Client
from .access import Access
from .app import Routes
from .catalogue import Catalogue
from .completions import Completions
from .metrics import Metrics

log = logging.getLogger("gkr_hnd")

_KEEP_ALIVE = 75  # seconds; longer than clients keep a connection, so that none reuses one as we close it
_GRACE = 3  # seconds for the last errors to reach their clients


class Server:
    """Listens from `with` to its end. Leaving cancels the open jobs, and then stops the pools."""

    def __init__(
        self, client: Client, names: Sequence[str], access: Access, port: int, limit: int, timeout: float
    ):
        client._home.key(Role.CLIENT)
        self._client, self._access, self._port = client, access, port
        models, metrics = Catalogue(client, names), Metrics()
        if not models.all():
            log.warning("this home has no model that writes text yet; `gkr-hnd register` adds one")
        self._completions = Completions(client, models, metrics, limit, timeout)
        config = uvicorn.Config(
            Routes(client, models, metrics, self._completions, self._healthy).app(access),
            interface="asgi3",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # a URL may hold anything
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=_KEEP_ALIVE,
            timeout_graceful_shutdown=_GRACE,
        )
        self._uvicorn = uvicorn.Server(config)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            listener = stack.enter_context(self._access.listen(self._port))
            self.url = self._access.url(listener.getsockname()[1])
            self._cluster = stack.enter_context(self._client._standby())
            self._thread = threading.Thread(target=self._uvicorn.run, args=([listener],), daemon=True)
            self._thread.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._stack:
            self._uvicorn.should_exit = True
            self._completions.close()
            self._thread.join(2 * _GRACE)

    @property
    def ready(self) -> bool:
        return self._uvicorn.started and (not self._cluster or self._cluster.ready.is_set())

    def wait(self, seconds: float) -> None:
        """Sleep, unless the server or a supervising thread has met a bug."""
        time.sleep(seconds)  # not `join`: if Ctrl-C interrupts that, Python 3.11 marks the thread as ended
        if not self._thread.is_alive():
            raise Unavailable("the HTTP server has stopped")
        if self._cluster:
            self._cluster.wait(0)

    def _healthy(self) -> bool:
        return self.ready and not (self._cluster and (self._cluster.failing or self._cluster.problem))
