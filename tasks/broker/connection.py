"""Where a home's Redis is, and how to reach it without showing its password.

The redis package is imported late. It takes a third of the time of `submit`, which only checks the URL.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Identity, Role

from .faults import explain
from .pinned import secure
from .queues import event_exchange
from .url import parse_url

if TYPE_CHECKING:
    from redis import Redis


@dataclass(frozen=True)
class Broker:
    url: str = field(repr=False)
    label: str  # the URL without its password
    _options: dict[str, Any] = field(repr=False, compare=False)
    socket: Path | None = None  # where the embedded server listens, if that is the broker
    provider: bytes | None = None  # its prover's key, if the broker is that of `provide`
    pin: bytes | None = None  # of that provider's certificate
    customer: Identity | None = field(default=None, compare=False)  # this home, if it is one there

    @classmethod
    def of(cls, home: Home, url: str | None = None) -> Self:
        if url := url or os.environ.get("GKR_HND_BROKER") or home.settings.broker:
            broker = cls.parse(url)
            joined = broker.provider and Role.CLIENT in home.keys
            return replace(broker, customer=home.identity) if joined else broker
        path, password = _socket_path(home), home.members.password()
        options = cls.parse(f"unix://{quote(os.fsencode(path))}")._options | {"password": password}
        provider = home.key(Role.PROVER).public if password else None
        return cls("", "the embedded server", options, path, provider)

    @classmethod
    def parse(cls, url: str) -> Self:
        url, label, options = parse_url(url)
        return cls(url, label, options, provider=options.pop("provider", None), pin=options.pop("pin", None))

    @property
    def events(self) -> str:
        """The name of Celery's exchange for them."""
        return event_exchange(self.customer[Role.VERIFIER] if self.customer else None)

    def reaches(self, queue: str) -> bool:
        """A customer cannot push to the queues that it shares with others, nor see how long they are."""
        return not self.customer or queue.startswith(tuple(map(key_id, self.customer.values())))

    @property
    def options(self) -> dict[str, Any]:
        """For redis.ConnectionPool."""
        import redis

        return self._options | {
            "connection_class": _connection(self._options["connection_class"], self.pin),
            "retry": redis.retry.Retry(redis.backoff.NoBackoff(), 1),
        }

    def connect(self) -> "Redis":
        import redis

        return redis.Redis.from_pool(redis.ConnectionPool(**self.options))

    @contextmanager
    def faults(self, sent: int = 0) -> Iterator[None]:
        """Whatever Redis does wrong is a fault to wait out, never a verdict."""
        import redis

        try:
            yield
        except (redis.RedisError, OSError) as error:
            raise Unavailable(self.explain(error, sent)) from None

    def explain(self, error: BaseException, sent: int = 0) -> str:
        return explain(error, self.label, self.socket is not None, sent, self.pin is not None)


@cache
def _connection(kind: str, pin: bytes | None) -> type:
    import redis

    class Connection(getattr(redis, kind)):  # type: ignore[misc]
        def _wrap_socket_with_ssl(self, plain: Any) -> Any:
            # Should redis-py stop calling this, its own check refuses a provider's self-signed certificate.
            return secure(plain, pin) if pin else super()._wrap_socket_with_ssl(plain)

        def read_response(self, *args: Any, **options: Any) -> Any:
            """After a failover the URL leads to the new primary, but a connection stays with the old one."""
            try:
                return super().read_response(*args, **options)
            except redis.ResponseError as error:
                if error.status_code not in ("READONLY", "MASTERDOWN"):
                    raise
                self.disconnect()
                # As a lost connection, so that the command is tried once more on a new one.
                raise redis.ConnectionError(str(error), status_code=error.status_code) from None

    return Connection


def _socket_path(home: Home) -> Path:
    """In a folder that only this user can enter. A socket's path has room for about 100 bytes."""
    folder = home.run.resolve()
    if len(os.fsencode(folder)) > 85:
        folder = Path(f"/tmp/gkr-hnd-{digest('socket', os.fsencode(folder))[:12].hex()}")
        folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode):
        raise BadInput(f"{folder} is not a folder of this user's, so the embedded server cannot listen there")
    if status.st_mode & 0o077:
        folder.chmod(0o700)
    return folder / "redis.sock"
