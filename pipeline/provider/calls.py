"""What a guest asks at the provider's port, besides Redis: to join, the list of models, and one model.

A call is a Redis command, `VERB NAME SECRET [ARGUMENT]`, on a connection of its own. The answer is `$SIZE`
and so many bytes, or `-REFUSAL`. A refusal is one of our words, so no text of the provider's is shown.
"""

import io
import re
import socket
import ssl
from dataclasses import dataclass, field
from enum import StrEnum
from typing import IO

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.tasks.broker.pinned import WrongPin, secure
from gkr_hnd.tasks.broker.url import KEEPALIVE

from .invitation import Address

_CONNECTING, _ANSWERING = 10, 600  # seconds; the provider may have gigabytes of weights to pack


class Verb(StrEnum):
    JOIN = "JOIN"
    MODELS = "MODELS"
    FETCH = "FETCH"


class Refusal(StrEnum):
    UNKNOWN = "the provider does not know this invitation: it was withdrawn, or replaced by a newer one"
    USED = "this invitation has been used, and works only once; ask the provider for a new one"
    EXPIRED = "this invitation has expired; ask the provider for a new one"
    REMOVED = "the provider no longer serves this home; ask it for a new invitation"
    UNSIGNED = "the provider refuses the enrolment: each key must sign it, for this invitation"
    TAKEN = "the provider has another party with one of these keys"
    WITHHELD = "the provider does not offer that model"


class Refused(BadInput):
    def __init__(self, refusal: Refusal):
        super().__init__(refusal.value)
        self.refusal = refusal


def pack(*words: bytes) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words)


def keep_alive(connection: socket.socket) -> None:
    """So that either end notices a partition."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (*KEEPALIVE.items(), (socket.TCP_NODELAY, 1)):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


@dataclass(frozen=True)
class Caller:
    """With an invitation's name and secret, or with a member's user name and password."""

    address: Address
    pin: bytes
    name: str
    secret: bytes = field(repr=False)

    def ask(self, verb: Verb, *arguments: bytes) -> bytes:
        self.download(answer := io.BytesIO(), 1 << 20, verb, *arguments)
        return answer.getvalue()

    def download(self, target: IO[bytes], limit: int, verb: Verb, *arguments: bytes) -> None:
        with self._connect() as connection, connection.makefile("rb") as answer:
            try:
                connection.sendall(pack(verb.encode(), self.name.encode(), self.secret, *arguments))
                left = self._size(answer.readline(32), limit)
            except OSError:
                raise self._cut() from None
            while left:
                target.write(data := self._read(answer, left))
                left -= len(data)

    def _connect(self) -> ssl.SSLSocket:
        try:
            with socket.create_connection(self.address, _CONNECTING) as plain:
                keep_alive(plain)
                (connection := secure(plain, self.pin)).settimeout(_ANSWERING)
                return connection
        except WrongPin:
            raise BadInput(
                f"the certificate of the server at {self.address} does not match the invitation's pin, so it "
                "is not that provider. The secret was not sent"
            ) from None
        except (OSError, UnicodeError) as error:
            raise Unavailable(f"no provider answers at {self.address}: {error}") from None

    def _size(self, line: bytes, limit: int) -> int:
        if refusal := Refusal.__members__.get(line.decode("ascii", "replace").strip().removeprefix("-")):
            raise Refused(refusal)
        if not (size := re.fullmatch(rb"\$([0-9]{1,15})\r\n", line)):
            raise self._cut()
        if int(size[1]) > limit:
            raise BadInput(f"the provider would send {int(size[1]):,} bytes, and the limit is {limit:,}")
        return int(size[1])

    def _read(self, answer: IO[bytes], left: int) -> bytes:
        try:
            if data := answer.read(min(left, 1 << 20)):
                return data
        except OSError:
            pass
        raise self._cut()

    def _cut(self) -> Unavailable:
        return Unavailable(f"the provider at {self.address} did not finish its answer; try again")
