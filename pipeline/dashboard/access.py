"""Where Flower listens, and whom it answers."""

import base64
import http.client
import os
import socket
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import read_text

from ..listening import host_and_port, listen, names_loopback, parse_ip, same_secret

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
        parsed = parse_ip("Flower's address", address)
        if not (login or parsed.is_loopback):
            raise BadInput(
                f"Flower listens on {parsed} only with a login; put USER:PASSWORD in {LOGIN} or a login file"
            )
        return cls(str(parsed), port, login)

    @property
    def url(self) -> str:
        return f"http://{host_and_port(self.address, self.port)}"

    def bind(self) -> socket.socket:
        return listen(self.address, self.port, "choose another port or address for Flower")

    def refusal(self, host: str, authorization: str) -> int | None:
        """The HTTP status that turns a request away, if any."""
        if self.login:
            expected = f"Basic {base64.b64encode(self.login.encode()).decode()}"
            return None if same_secret(authorization, expected) else 401
        return None if names_loopback(host) else 403

    def answers(self) -> bool:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.address, self.address)
        try:
            with closing(http.client.HTTPConnection(host, self.port, timeout=1)) as connection:
                connection.request("GET", "/healthcheck")
                return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False
