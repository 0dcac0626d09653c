"""How many tokens a customer's provider allows a job. The provider, and not this, refuses a longer one."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

if TYPE_CHECKING:
    from gkr_hnd.tasks.broker.connection import Broker

_FRESH = 30  # seconds; asking takes a connection of its own


class Allowed:
    def __init__(self, home: Home):
        self._home, self._due = home, float("-inf")
        self._tokens: int | None = None

    def tokens(self, broker: "Broker", fresh: bool = False) -> int | None:
        """None in a home that is no customer. While the provider is away, what it last said, if anything."""
        if broker.customer and (fresh or time.monotonic() >= self._due):
            from gkr_hnd.tasks.broker.store import Store

            store = Store(broker, self._home.key(Role.VERIFIER))
            with suppress(Unavailable), store.redis:
                if allowance := store.allowance(store.key.public):
                    self._tokens = allowance.tokens
            self._due = time.monotonic() + _FRESH
        return self._tokens
