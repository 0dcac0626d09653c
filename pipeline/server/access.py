"""Where the server listens, and whom it answers."""

import os
import re
import socket
from dataclasses import dataclass, field
from typing import Self

from starlette.datastructures import Headers

from gkr_hnd.crypto.errors import BadInput

from ..listening import host_and_port, listen, names_loopback, parse_ip, same_secret
from .errors import Refusal

API_KEY = "GKR_HND_API_KEY"


@dataclass(frozen=True)
class Access:
    address: str
    key: str | None = field(repr=False)

    @classmethod
    def of(cls, host: str) -> Self:
        if (key := os.environ.get(API_KEY) or None) and not re.fullmatch(r"[!-~]+", key):
            raise BadInput(f"{API_KEY} must be printable ASCII with no spaces, since it goes in a header")
        address = parse_ip("--host", host)
        if not (key or address.is_loopback):
            raise BadInput(f"the server listens on {address} only with a key; put one in {API_KEY}")
        return cls(str(address), key)

    def url(self, port: int) -> str:
        return f"http://{host_and_port(self.address, port)}"

    def listen(self, port: int) -> socket.socket:
        listener = listen(self.address, port, "choose another --port or --host")
        # Connections inherit it. Without it a response's body waits 40 ms behind its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def admit(self, headers: Headers, public: bool) -> None:
        """A `public` route needs no key."""
        host = headers.get("host", "").lower()
        if not self.key and not names_loopback(host):
            raise Refusal(403, "foreign_host", f"the Host must be loopback, unless the server has {API_KEY}")
        if headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}"):
            raise Refusal(403, "foreign_origin", "pages of other sites cannot use this server")
        scheme, _, given = headers.get("authorization", "").partition(" ")
        token = given.strip() if scheme.lower() == "bearer" else ""
        if self.key and not public and not same_secret(token, self.key):
            raise Refusal(401, "invalid_api_key", "send the server's key, as `Authorization: Bearer KEY`")
