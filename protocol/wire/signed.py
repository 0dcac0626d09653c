"""A record under its sender's signature."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Annotated, Self, TypeVar

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import SIGNATURE_BYTES, SecretKey, verify_signature

from .encoding import Between, Key, Record
from .limits import MAX_REGISTRATION_BYTES

R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Signed(Record):
    tag = "signed"

    key: Key
    body: Annotated[bytes, Between(0, MAX_REGISTRATION_BYTES)]
    signature: Annotated[bytes, Between(SIGNATURE_BYTES, SIGNATURE_BYTES)]

    @classmethod
    def by(cls, key: SecretKey, record: Record) -> Self:
        body = record.encode()
        return cls(key.public, body, key.sign(digest("signature", body)))

    @classmethod
    def receive(cls, data: bytes) -> Self:
        """Bytes that do not even hold a signature are nobody's."""
        try:
            return cls.decode(data)
        except Rejected as error:
            raise Foreign(error.reason, error.detail) from None

    def open(self, kind: type[R], senders: Container[bytes]) -> R:
        """The record, if one of `senders` signed it."""
        if self.key not in senders:
            raise Foreign(Reason.WRONG_KEY, f"a {kind.tag} is signed by a key that may not send it")
        verify_signature(self.key, digest("signature", self.body), self.signature)
        try:
            return kind.decode(self.body)
        except Rejected as error:
            # It names no job that we can read, so the broker may have taken it from any other.
            raise Foreign(error.reason, error.detail) from None
