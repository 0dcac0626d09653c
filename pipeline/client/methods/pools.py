"""Running pools, for this home or for its customers."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.home import PathLike

from .. import arguments
from .base import EXPIRES_IN, home_files
from .models import Models

if TYPE_CHECKING:
    from ...cluster.supervisor import Cluster


class Pools(Models):
    @contextmanager
    def cluster(self, *, timeout: float | None = 60) -> Iterator[None]:
        """What `gkr-hnd up` runs, for the length of a `with` block."""
        from ...cluster.pools import Plan
        from ...cluster.supervisor import Cluster

        timeout = arguments.timeout(timeout)
        with _own_stack() as stack:
            with home_files(self._home):
                if not (lock := self._home.lock("cluster")).acquire():
                    raise BadInput(f"a cluster is running for {self._home.path} already")
                stack.callback(lock.release)
                cluster = stack.enter_context(Cluster(Plan(self._home), self._broker(), _standard_error()))
            cluster.await_ready(timeout)
            yield

    def down(self, *, timeout: float | None = 60) -> list[int]:
        """Stop the commands that run pools for this home. Gives their process ids."""
        from ...cluster.roll import stop

        with home_files(self._home):
            return [each.pid for each in stop(self._home.path, arguments.timeout(timeout))]

    @contextmanager
    def provide(
        self,
        models: PathLike | Sequence[PathLike] = (),
        *,
        listen: str,
        name: str | None = None,
        address: str | None = None,
        timeout: float | None = 60,
        progress: Callable[[int, int], None] | None = None,
    ) -> Iterator[str]:
        """What `gkr-hnd provide` runs, for the length of a `with` block. Gives the address to dial."""
        from ...cluster.supervisor import Cluster
        from ..hosting import prepare

        words = list(map(str, arguments.several(arguments.path, "models", models)))
        name, listen = arguments.optional(arguments.text, "name", name), arguments.text("listen", listen)
        address, timeout = arguments.optional(arguments.text, "address", address), arguments.timeout(timeout)
        arguments.callback("progress", progress)
        with _own_stack() as stack:
            with home_files(self._home):
                service = stack.enter_context(prepare(self, words, name, listen, address, None, progress))
                cluster = stack.enter_context(
                    Cluster(service.plan, service.broker, _standard_error(), [service.gate])
                )
            cluster.await_ready(timeout)
            yield str(service.address)

    def invite(self, party: str, *, role: str = "customer", expires_in: float = EXPIRES_IN) -> str:
        """A secret line with which one party can `join` this provider, once."""
        from ...provider.enrolling import invite

        party, role = arguments.text("party", party), arguments.text("role", role)
        with home_files(self._home):
            return invite(self._home, party, role, arguments.real("expires_in", expires_in))

    def dismiss(self, party: str) -> None:
        """What `gkr-hnd trust remove` does: at a provider, the party's access ends at once."""
        from ...provider.providing import remove_party

        with home_files(self._home):
            remove_party(self._home, arguments.text("party", party))

    @contextmanager
    def _standby(self) -> Iterator["Cluster | None"]:
        """For a caller with many jobs to come: the pools that nobody runs, started once."""
        from ..waiting import standby

        with standby(self._home, self._broker()) as cluster:
            yield cluster


@contextmanager
def _own_stack() -> Iterator[ExitStack]:
    """A fork leaves a `with` block too, but what was started in it is its parent's."""
    pid = os.getpid()
    with ExitStack() as stack:
        try:
            yield stack
        finally:
            if os.getpid() != pid:
                stack.pop_all()


def _standard_error() -> int:
    """Its descriptor. A daemon or a windowed program may have none."""
    with suppress(AttributeError, OSError, ValueError):
        return (sys.__stderr__ or sys.stderr).fileno()
    return subprocess.DEVNULL
