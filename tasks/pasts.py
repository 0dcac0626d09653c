"""Where a step finds a block's memories: in its home's cache, or else from the prover that drafts the text.

That prover holds every block, so it can always make them again. A party that lacks one asks the client,
which sends that prover a `recall`; the step itself runs when the job is next sent.
"""

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.crypto.hashing import DIGEST_BYTES, Blob
from gkr_hnd.protocol.model import memory
from gkr_hnd.protocol.registration import EMBED
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES
from gkr_hnd.workers.prover import Prover

from .broker.message import Cause
from .delivery import Delivery

_KIND = "memories"
_CHECKED = 16_384  # so many digests fit in one small command


class Pasts:
    def __init__(self, task: Delivery):
        self._task, self._shelf, self._client = task, task.site.shelf, task.job.request.client
        self._remade: dict[bytes, Blob] = {}
        self.fetched = 0  # bytes

    def load(self, digest: bytes, limit: int) -> Blob:
        task = self._task
        if blob := self._remade.get(digest):
            return blob
        if (blob := Blob(self._shelf.get(self._client, _KIND, digest.hex()) or b"")).digest == digest:
            return blob
        if task.stage == EMBED:
            return self._remake(digest)
        try:
            blob = task.get(task.job.assignment(EMBED).prover, digest, limit)
        except Unavailable:
            task.give_up(Cause.PAST, "")
            raise Unavailable(f"block {task.stage} has lost its past, and has asked for it") from None
        self.fetched += len(blob.data)
        self.keep(blob)
        return blob

    def keep(self, memory: Blob) -> None:
        self._shelf.put(self._client, _KIND, memory.digest.hex(), memory.data)

    def _remake(self, digest: bytes) -> Blob:
        task = self._task
        if not self._remade:
            for blob in Prover(task.store.key, task.site.home.models.weights).remember(task.job, task.starts):
                self._remade[blob.digest] = blob
                self.keep(blob)
        if digest not in self._remade:
            raise BadInput("the segment's past is not what its earlier tokens give")
        return self._remade[digest]


def recall(task: Delivery) -> str:
    """Put every block's memories where the other parties can read them."""
    job, store, pasts = task.job, task.store, Pasts(task)
    if (memo := store.recall(job, task.slot)) and all(
        store.holds(job, digest) for digest in _cut(memo.values[0])
    ):
        return "repeated"
    placed = []
    for place in map(job.place, job.model.blocks):
        digest = place.past if place else None
        while digest:
            store.put(job, blob := pasts.load(digest, MAX_BLOB_BYTES))
            placed.append(digest)
            digest = memory.previous(blob)
    store.remember(job, task.slot, b"".join(placed[:_CHECKED]))
    return f"published {len(placed)} memories"


def _cut(digests: bytes) -> list[bytes]:
    return [digests[at : at + DIGEST_BYTES] for at in range(0, len(digests), DIGEST_BYTES)]
