"""The Fiat–Shamir transcript: every challenge depends on all that was absorbed or drawn before it."""

from collections.abc import Iterable

from . import field
from .field import P, Scalar
from .hashing import digest

Point = tuple[Scalar, ...]


class Transcript:
    def __init__(self, statement: bytes):
        self._state = digest("transcript", statement)

    def absorb(self, label: str, message: bytes) -> None:
        self._state = digest("absorb", self._state, label.encode(), message)

    def absorb_scalars(self, label: str, scalars: Iterable[Scalar]) -> None:
        self.absorb(label, field.to_bytes(scalars))

    def challenge(self, label: str) -> Scalar:
        """64 hash bytes reduced mod p, so the bias is below 2^-256."""
        self._state = digest("challenge", self._state, label.encode())
        wide = digest("squeeze", self._state, b"\0") + digest("squeeze", self._state, b"\1")
        return int.from_bytes(wide, "little") % P

    def point(self, label: str, variables: int) -> Point:
        return tuple(self.challenge(label) for _ in range(variables))
