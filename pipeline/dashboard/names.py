"""This home's names for the key ids and model ids in worker and queue names."""

import re
import time
from contextlib import suppress

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.workers.home.home import Home

_FRESH = 2  # seconds
_KEY_IN_NODE = re.compile(r"(?<=\.)[0-9a-f]{6}(?=-[0-9a-f]{4}@)")  # as `Cluster` names its workers


class Names:
    def __init__(self, home: Home):
        self._home, self._read = home, -float("inf")
        self._known: dict[str, str] = {}

    def of(self, short: str) -> str:
        if time.monotonic() - self._read > _FRESH:
            with suppress(BadInput, OSError):  # a damaged file leaves the names as they were
                self._known = self._load()
            self._read = time.monotonic()
        return self._known.get(short, short)

    def worker(self, node: str) -> str:
        """`prover.3fa2b1-07c4@host` becomes `prover.acme-07c4@host`."""
        return _KEY_IN_NODE.sub(lambda found: self.of(found[0]), node, count=1)

    def _load(self) -> dict[str, str]:
        known = {model.hex()[:12]: name for name, model in reversed(self._home.models.names().items())}
        for name, identity in reversed(self._home.parties().items()):
            for short in map(key_id, identity.values()):
                known[short] = known[short[:6]] = name
        return known
