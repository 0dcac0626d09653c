"""Where a home's Redis is, and how to reach it without showing its password.

The redis package is imported late. It takes a third of the time of `submit`, which only checks the URL.
"""

import os
import socket
import ssl
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.workers.home.home import Home

if TYPE_CHECKING:
    from redis import Redis

_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
# A host that is cut off must notice, and reconnect, well within the time that a job is given to recover.
_TCP = {"TCP_KEEPIDLE": 3, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 4, "TCP_USER_TIMEOUT": 8000}


@dataclass(frozen=True)
class Broker:
    url: str = field(repr=False)
    label: str  # the URL without its password
    _options: dict[str, Any] = field(repr=False, compare=False)
    socket: Path | None = None  # where the embedded server listens, if that is the broker

    @classmethod
    def of(cls, home: Home, url: str | None = None) -> Self:
        if url := url or os.environ.get("GKR_HND_BROKER") or home.settings.broker:
            return cls.parse(url)
        path = _socket_path(home)
        return cls("", "the embedded server", cls.parse(f"unix://{quote(os.fsencode(path))}")._options, path)

    @classmethod
    def parse(cls, url: str) -> Self:
        # No message here may quote the URL: in a malformed one, any part may be the password.
        try:
            parts = urlsplit(url)
            query, local = dict(parse_qsl(parts.query)), parts.scheme in ("unix", "redis+socket")
            database = int(query.pop("db", "") or ("" if local else parts.path.strip("/")) or 0)
            port = parts.port or 6379
            # A password with a bare / or ? spills into the parts that `label` shows.
            if database < 0 or (parts.netloc.rpartition("@")[2] if local else "@" in parts.path):
                raise ValueError
        except ValueError:
            raise BadInput(
                "the broker URL is malformed; percent-encode special characters in a password"
            ) from None
        if not (local or (parts.scheme in ("redis", "rediss") and parts.hostname)) or parts.fragment:
            raise BadInput("the broker must be redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix://PATH")
        options: dict[str, Any] = {
            "db": database,
            "username": unquote(parts.username or "") or None,
            "password": unquote(parts.password or "") or None,
            "protocol": 2,
            "driver_info": None,  # or each connection sends CLIENT SETINFO, which our ACLs refuse
            "socket_timeout": 10,
            "socket_connect_timeout": 3,
        }
        if local:
            path = os.fsdecode(unquote(parts.path, errors="surrogateescape"))
            if not os.path.isabs(path):
                raise BadInput("the broker's socket must be given in full, as in unix:///run/redis.sock")
            options |= {"connection_class": "UnixDomainSocketConnection", "path": path}
        else:
            tcp = {getattr(socket, name): value for name, value in _TCP.items() if hasattr(socket, name)}
            options |= {"connection_class": "Connection", "host": parts.hostname, "port": port}
            options |= {"socket_keepalive": True, "socket_keepalive_options": tcp}
        if parts.scheme == "rediss":
            options |= _tls_options(query)
            # With whole paths, since workers run in another folder.
            whole = {name: options[name] for name in ("db", *_TLS_FILES) if options.get(name)}
            url = parts._replace(query=urlencode(whole, safe="/", quote_via=quote)).geturl()
        if query:
            raise BadInput(
                f"the broker URL has an unsupported option; rediss:// takes {', '.join(_TLS_FILES)}"
            )
        return cls(url, f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}", options)

    @property
    def options(self) -> dict[str, Any]:
        """For redis.ConnectionPool."""
        import redis

        kind = getattr(redis, self._options["connection_class"])
        return self._options | {
            "connection_class": kind,
            "retry": redis.retry.Retry(redis.backoff.NoBackoff(), 1),
        }

    def connect(self) -> "Redis":
        import redis

        return redis.Redis.from_pool(redis.ConnectionPool(**self.options))

    @contextmanager
    def faults(self) -> Iterator[None]:
        """Whatever Redis does wrong is a fault to wait out, never a verdict."""
        import redis

        try:
            yield
        except redis.AuthenticationError:
            raise Unavailable(f"{self.label} refuses the user name or password in the broker URL") from None
        except (redis.ConnectionError, redis.TimeoutError, OSError) as error:
            if self.socket:
                raise Unavailable("no server is running for this home; start one with `gkr-hnd up`") from None
            if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
                raise Unavailable(
                    f"the certificate of {self.label} is refused: {cause.verify_message.rstrip('.')}. "
                    "The URL must use a name that it lists, and give a private CA as ?ssl_ca_certs=FILE"
                ) from None
            raise Unavailable(f"no Redis server answers at {self.label}: {error}") from None
        except redis.RedisError as error:
            if isinstance(error, redis.OutOfMemoryError) or "maxmemory" in str(error):
                raise Unavailable(
                    f"Redis is full at {self.label}; raise its maxmemory or free some"
                ) from None
            raise Unavailable(f"{self.label} refuses a command: {str(error)[-200:]!r}") from None


def _tls_options(query: dict[str, str]) -> dict[str, Any]:
    if query.pop("ssl_cert_reqs", "required").lower() not in ("required", "cert_required"):
        raise BadInput(
            "the server's certificate is always checked; name a private CA with ?ssl_ca_certs=FILE"
        )
    paths = {name: query.pop(name) for name in _TLS_FILES if name in query}
    for name, path in paths.items():
        if not os.path.isfile(path):
            raise BadInput(f"the broker URL's {name} names no file: {path}")
    return {
        "connection_class": "SSLConnection",
        "ssl_cert_reqs": "required",
        "ssl_check_hostname": True,
    } | {name: os.path.abspath(path) for name, path in paths.items()}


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
