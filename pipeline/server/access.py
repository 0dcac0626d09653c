"""Where the server listens, and whom it answers."""

import hashlib
import hmac
import ipaddress
import os
import re
import socket
from dataclasses import dataclass, field
from typing import Self

from starlette.datastructures import Headers

from gkr_hnd.crypto.errors import BadInput

from .errors import Refusal

API_KEY = "GKR_HND_API_KEY"

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:\[\]]+))(?::[0-9]+)?")


@dataclass(frozen=True)
class Access:
    address: str
    key: str | None = field(repr=False)

    @classmethod
    def of(cls, host: str) -> Self:
        if (key := os.environ.get(API_KEY) or None) and not re.fullmatch(r"[!-~]+", key):
            raise BadInput(f"{API_KEY} must be printable ASCII with no spaces, since it goes in a header")
        try:
            address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
        except ValueError:
            raise BadInput(f"--host must be an IP address or localhost, not {host!r:.60}") from None
        if not (key or address.is_loopback):
            raise BadInput(f"the server listens on {address} only with a key; put one in {API_KEY}")
        return cls(str(address), key)

    def url(self, port: int) -> str:
        return f"http://{f'[{self.address}]' if ':' in self.address else self.address}:{port}"

    def listen(self, port: int) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.address else socket.AF_INET
        try:
            listener = socket.create_server((self.address, port), family=family)
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise BadInput(
                f"cannot listen on {self.url(port)}: {cause}; choose another --port or --host"
            ) from None
        # Connections inherit it. Without it a response's body waits 40 ms behind its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def admit(self, headers: Headers, public: bool) -> None:
        """A `public` route needs no key."""
        host = headers.get("host", "").lower()
        # A web page can reach loopback by pointing a name of its own there. That name is then the Host.
        if not self.key and not _is_loopback(host):
            raise Refusal(403, "foreign_host", f"the Host must be loopback, unless the server has {API_KEY}")
        if headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}"):
            raise Refusal(403, "foreign_origin", "pages of other sites cannot use this server")
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if self.key and not public and not (scheme.lower() == "bearer" and _same(given.strip(), self.key)):
            raise Refusal(401, "invalid_api_key", "send the server's key, as `Authorization: Bearer KEY`")


def _is_loopback(host: str) -> bool:
    name = (found[1] or found[2]) if (found := _HOST.fullmatch(host)) else ""
    try:
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _same(given: str, key: str) -> bool:
    """By their digests, so that the time does not tell the key's length either."""
    return hmac.compare_digest(*(hashlib.sha256(text.encode()).digest() for text in (given, key)))
