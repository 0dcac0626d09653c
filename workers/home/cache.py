"""Tables that make MSMs faster. They are made when a model is added, and may be deleted at any time."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from gkr_hnd.crypto.commitments.bases import Bases
from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import DIGEST_BYTES, digest

from . import files


class Cache:
    def __init__(self, folder: Path):
        self._folder = folder

    def get(self, key: bytes) -> bytes | None:
        """None for a damaged table too: using it would reject honest proofs."""
        with suppress(OSError), (self._folder / key.hex()).open("rb") as file:
            check, table = file.read(DIGEST_BYTES), file.read()
            if check == digest("cached", key, table):
                return table
        return None

    def fill(self, wanted: Iterable[Bases]) -> None:
        for bases in wanted:
            if self.get(bases.key) is None:
                table = bases.tabulate()
                with suppress(OSError, BadInput):  # a full disk, say: the model works without
                    self._folder.mkdir(exist_ok=True)
                    files.write(self._folder / bases.key.hex(), digest("cached", bases.key, table) + table)
