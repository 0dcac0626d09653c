"""Where Flower listens, and whom it answers."""

import base64
import hmac
import http.client
import ipaddress
import os
import socket
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import read_text

LOGIN = "GKR_HND_FLOWER_LOGIN"


@dataclass(frozen=True)
class Access:
    address: str
    port: int
    login: str | None = field(repr=False)  # USER:PASSWORD

    @classmethod
    def of(cls, address: str, port: int, login_file: Path | None) -> Self:
        login = read_text(login_file, 4096).strip() if login_file else os.environ.get(LOGIN) or None
        if login is not None and not (login.isprintable() and all(login.partition(":"))):
            raise BadInput(f"{login_file or LOGIN} must hold one line, USER:PASSWORD")
        try:
            parsed = ipaddress.ip_address("127.0.0.1" if address == "localhost" else address)
        except ValueError:
            raise BadInput(f"Flower's address must be an IP address, not {address!r:.60}") from None
        if not (login or parsed.is_loopback):
            raise BadInput(
                f"Flower listens on {parsed} only with a login; put USER:PASSWORD in {LOGIN} or a login file"
            )
        return cls(str(parsed), port, login)

    @property
    def url(self) -> str:
        return f"http://{f'[{self.address}]' if ':' in self.address else self.address}:{self.port}"

    def bind(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.address else socket.AF_INET
        try:
            return socket.create_server((self.address, self.port), family=family)
        except OSError as error:
            raise BadInput(
                f"Flower cannot listen on {self.url}: {os.strerror(error.errno or 0)}; "
                "choose another port or address"
            ) from None

    def refusal(self, host: str, authorization: str) -> int | None:
        """The HTTP status that turns a request away, if any."""
        if self.login:
            expected = b"Basic " + base64.b64encode(self.login.encode())
            return None if hmac.compare_digest(authorization.encode(errors="replace"), expected) else 401
        # A web page can reach loopback by pointing a name of its own there. That name is then the Host.
        try:
            return None if host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback else 403
        except ValueError:
            return 403

    def answers(self) -> bool:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.address, self.address)
        try:
            with closing(http.client.HTTPConnection(host, self.port, timeout=1)) as connection:
                connection.request("GET", "/healthcheck")
                return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False
