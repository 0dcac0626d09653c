"""A home's cache of what its clients' jobs left behind. It is bounded, and may vanish at any time.

Each client has a folder of its own: keys and values give away tokens, and a hit gives away a guess.
Nothing here is believed. A reader checks a digest or a signature.
"""

import os
import secrets
from contextlib import suppress
from pathlib import Path

from gkr_hnd.crypto.hashing import Buffer


class Shelf:
    def __init__(self, home: Path, megabytes: int):
        self._folder, self._limit = home / "cache" / "clients", megabytes * 10**6
        self._unswept = self._limit  # bytes that this process has added since it last looked

    def names(self, client: bytes, kind: str) -> list[str]:
        try:
            return os.listdir(self._path(client, kind))
        except OSError:
            return []

    def get(self, client: bytes, kind: str, name: str) -> bytes | None:
        path = self._path(client, kind) / name
        with suppress(OSError):
            os.utime(path)
            return path.read_bytes()
        return None

    def put(self, client: bytes, kind: str, name: str, data: Buffer) -> None:
        """A full disk only costs the time to make it again."""
        if len(data) > self._limit // 2:
            return
        folder = self._path(client, kind)
        partial = folder / f".{secrets.token_hex(8)}"
        with suppress(OSError):
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(parents=True, exist_ok=True)
            self._unswept += len(data)
            if self._unswept > self._limit // 64:
                self._evict(len(data))
            try:
                partial.write_bytes(data)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)

    def _evict(self, coming: int) -> None:
        """The least recently used go first. A quarter stays free for what other processes add unseen."""
        self._unswept, found = 0, []
        for path in self._folder.glob("*/*/*"):
            with suppress(OSError):
                status = path.stat()
                found.append((status.st_mtime_ns, status.st_size, path))
        excess = sum(size for _, size, _ in found) + coming - self._limit * 3 // 4
        for _, size, path in sorted(found):
            if excess <= 0:
                break
            path.unlink(missing_ok=True)
            excess -= size

    def _path(self, client: bytes, kind: str) -> Path:
        return self._folder / client.hex() / kind
