"""What a block remembers of earlier segments: their keys and values.

A memory is a blob: the digest of the memory before it, or zeros, then the keys and the values of one
segment's rows. So the digest of the last one, the block's past, is a running hash of them all.
"""

from typing import Protocol

from gkr_hnd.crypto.errors import malformed
from gkr_hnd.crypto.hashing import DIGEST_BYTES, Blob

from ..registration import Stage
from ..wire import tensors
from ..wire.messages import Place
from .attention import History

_NONE = bytes(DIGEST_BYTES)


class Memories(Protocol):
    def load(self, digest: bytes, limit: int) -> Blob:
        """The blob with this digest, of at most so many bytes, or `Unavailable`."""

    def keep(self, memory: Blob) -> None: ...


class Past:
    """A stage's place in its sequence. `history` is empty for a stage that does not attend."""

    def __init__(self, stage: Stage, place: Place | None, rows: int, memories: Memories | None):
        self.start = place.start if place else 0
        self._last, self._memories = (place.past if place else None) or _NONE, memories
        self._remembers = place is not None and stage.name in stage.model.blocks
        if self._remembers and self.start:
            if memories is None:
                raise ValueError("a block cannot run after row 0 without its memories")
            self.history = _recall(stage, self.start, self._last, rows, memories)
        else:
            self.history = History(self.start, rows)

    def close(self) -> bytes | None:
        """Once the stage has run: the digest of its memory, if it is a block of a segment."""
        if not self._remembers:
            return None
        if self.history.end == self.start:
            raise malformed("the block keeps no keys and values, so it has no place in a segment")
        memory = encode(self._last, self.history, self.start)
        if self._memories is not None:
            self._memories.keep(memory)
        return memory.digest


def encode(past: bytes | None, history: History, start: int) -> Blob:
    """The memory of the rows from `start` on."""
    own = [table.reshape(len(table), -1) for table in history.since(start)]
    return Blob((past or _NONE) + tensors.encode(own).data)


def largest_size(stage: Stage, rows: int) -> int:
    heads, size, _ = stage.model.family.memory(int(stage.name))
    return DIGEST_BYTES + 2 * tensors.largest_size(rows, heads * size)


def previous(memory: Blob) -> bytes | None:
    return None if (digest := bytes(memory.data[:DIGEST_BYTES])) == _NONE else digest


def _recall(stage: Stage, start: int, past: bytes, room: int, memories: Memories) -> History:
    """Back from the last memory, as far as the block's window reaches."""
    heads, size, window = stage.model.family.memory(int(stage.name))
    first, tables = start, []
    while first > max(0, start - window if window else 0):
        memory = memories.load(past, largest_size(stage, first))
        if memory.digest != past:
            raise malformed("a memory does not have the digest that names it")
        reader, past = tensors.Reader(Blob(memory.data[DIGEST_BYTES:])), previous(memory) or _NONE
        if not 0 < (rows := reader.next_rows()) <= first:
            raise malformed("a memory reaches back past the first row")
        tables.append([reader.integers(rows, heads * size).reshape(rows, heads, size) for _ in "kv"])
        reader.finish()
        first -= rows
    history = History(first, start - first + room)
    for keys, values in reversed(tables):
        history.extend(keys, values)
    return history
