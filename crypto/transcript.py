"""The Fiat–Shamir transcript: every challenge depends on all that was absorbed or drawn before it."""

import hashlib
from collections.abc import Iterable
from copy import copy
from typing import Self

from . import field
from .field import P, Scalar
from .hashing import DOMAIN

Point = tuple[Scalar, ...]


class Transcript:
    """One SHA-256 stream of entries: a kind byte, then a label and a message, each behind its length."""

    def __init__(self, statement: bytes):
        self._stream = hashlib.sha256()
        self.absorb(DOMAIN + "transcript", statement)

    def absorb(self, label: str, message: bytes) -> None:
        self._append(b"M", label.encode(), message)

    def absorb_scalars(self, label: str, scalars: Iterable[Scalar]) -> None:
        self.absorb(label, field.to_bytes(scalars))

    def challenge(self, label: str) -> Scalar:
        """The digests after each of two more entries: 64 bytes, so the bias mod p is below 2^-256."""
        self._append(b"C", label.encode(), b"\0")
        low = self._stream.digest()
        self._append(b"C", label.encode(), b"\1")
        return int.from_bytes(low + self._stream.digest(), "little") % P

    def point(self, label: str, variables: int) -> Point:
        return tuple(self.challenge(label) for _ in range(variables))

    def fork(self) -> Self:
        forked = copy(self)
        forked._stream = self._stream.copy()
        return forked

    def _append(self, kind: bytes, label: bytes, message: bytes) -> None:
        self._stream.update(
            kind + len(label).to_bytes(8, "little") + label + len(message).to_bytes(8, "little") + message
        )
