"""SHA-256 under a domain tag, with every part framed by its length."""

import hashlib
from functools import cached_property

DIGEST_BYTES = 32
DOMAIN = "gkr-hnd/1/"

Buffer = bytes | bytearray | memoryview


def digest(tag: str, *parts: Buffer) -> bytes:
    state = hashlib.sha256()
    for part in ((DOMAIN + tag).encode(), *parts):
        state.update(memoryview(part).nbytes.to_bytes(8, "little"))
        state.update(part)
    return state.digest()


class Blob:
    """Bytes that are known by their digest, and hashed once however many hands they pass through."""

    def __init__(self, data: Buffer):
        self.data = memoryview(data).toreadonly()

    @cached_property
    def digest(self) -> bytes:
        return digest("blob", self.data)
