"""Ed25519 signatures, and boxes sealed to the same keys."""

from functools import lru_cache
from typing import Self

from nacl.exceptions import CryptoError
from nacl.public import SealedBox
from nacl.signing import SigningKey, VerifyKey

from .errors import Foreign, Reason
from .hashing import digest

KEY_BYTES, SIGNATURE_BYTES = 32, 64


class SecretKey:
    def __init__(self, seed: bytes):
        self._key = SigningKey(seed)
        self.public = bytes(self._key.verify_key)

    @classmethod
    def generate(cls) -> Self:
        return cls(bytes(SigningKey.generate()))

    @property
    def seed(self) -> bytes:
        return bytes(self._key)

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message).signature

    def unseal(self, box: bytes) -> bytes:
        try:
            return SealedBox(self._key.to_curve25519_private_key()).decrypt(box)
        except CryptoError:
            raise Foreign(Reason.WRONG_KEY, "a box is not sealed to this key") from None


def verify_signature(key: bytes, message: bytes, signature: bytes) -> None:
    """libsodium refuses non-canonical signatures and small-order keys, so signatures are not malleable."""
    try:
        VerifyKey(key).verify(message, signature)
    except CryptoError:
        raise Foreign(Reason.SIGNATURE, "a signature is not valid") from None


def seal(key: bytes, message: bytes) -> bytes:
    """Hides the message and says nothing of its sender: sign first."""
    try:
        return SealedBox(VerifyKey(key).to_curve25519_public_key()).encrypt(message)
    except CryptoError:
        raise Foreign(Reason.WRONG_KEY, "nothing can be sealed to this key") from None


@lru_cache(maxsize=1024)
def key_id(key: bytes) -> str:
    """The prefix of a party's queues and Redis keys. It routes; it never authenticates."""
    return digest("key", key)[:8].hex()
