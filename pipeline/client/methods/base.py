"""What all of a client's methods stand on: its home, its ledger and its broker."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.home import Home, PathLike
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger

from .. import arguments
from ..allowed import Allowed

if TYPE_CHECKING:
    from gkr_hnd.tasks.broker.connection import Broker


EXPIRES_IN = 86_400.0


class Base:
    def __init__(self, home: PathLike | None = None, broker: str | None = None):
        self._url = arguments.optional(arguments.text, "broker", broker)
        with home_files():
            self._home = Home.open(arguments.optional(arguments.path, "home", home))
        self._ledger, self._allowed = Ledger(self._home.path), Allowed(self._home)

    def _entry(self, job: str) -> Entry:
        self._ledger.expire()
        return self._ledger.find(arguments.text("job", job).strip().lower())

    def _job(self, entry: Entry) -> Job:
        model, client = self._home.models.get(entry.model), self._home.key(Role.CLIENT).public
        return Job(Signed.decode(entry.request), model, [client])

    def _broker(self) -> "Broker":
        from gkr_hnd.tasks.broker.connection import Broker

        return Broker.of(self._home, self._url)


@contextmanager
def home_files(home: Home | None = None) -> Iterator[None]:
    """A file of the home that cannot be used is our error. What `progress` raises stays the caller's."""
    try:
        yield
    except OSError as error:
        if home and not str(error.filename).startswith(str(home.path)):
            raise
        raise BadInput(f"{error.strerror}: {error.filename}") from None
