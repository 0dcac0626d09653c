"""One process at a time works on a step, and a step that keeps killing its process is given up."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gkr_hnd.crypto.errors import Error, Unavailable
from gkr_hnd.protocol.job import Job

from .store import Store

LEASE_SECONDS = 3


@contextmanager
def leased(store: Store, job: Job, slot: str) -> Iterator[int | None]:
    """Gives how many earlier tries died, or None if another process is at it now.

    A lease only saves work. Steps are idempotent, so one that lapses does no harm.
    """
    state, lease, tries = store.private(job.root), f"{store.private(job.root)}.{slot}", f"tries.{slot}"
    with store.broker.faults():
        # One round trip, for the usual case: the try is counted before we know that the lease is ours.
        pipe = store.keep(job, {"leased": b""}).set(lease, b"", nx=True, ex=LEASE_SECONDS)
        *_, won, count, memo = pipe.hincrby(state, tries, 1).hget(state, f"memo.{slot}").execute()
        if not won:
            store.redis.hincrby(state, tries, -1)
    if not won:
        yield None
        return
    store.fetched_memos[job.root, slot] = memo
    done, crashed = threading.Event(), False
    (renewing := threading.Thread(target=_renew, args=(store, lease, done), daemon=True)).start()
    try:
        yield count - 1
    except BaseException as error:
        crashed = not isinstance(error, Error)
        raise
    finally:
        store.fetched_memos.pop((job.root, slot), None)
        done.set()
        renewing.join()
        release(store, job.root, slot, crashed)


def release(store: Store, root: bytes, slot: str, crashed: bool = False) -> None:
    with suppress(Unavailable), store.broker.faults():
        pipe = store.redis.pipeline(transaction=False).delete(f"{store.private(root)}.{slot}")
        (pipe if crashed else pipe.hdel(store.private(root), f"tries.{slot}")).execute()


def _renew(store: Store, lease: str, done: threading.Event) -> None:
    while not done.wait(LEASE_SECONDS / 3):
        with suppress(Unavailable), store.broker.faults():
            store.redis.set(lease, b"", ex=LEASE_SECONDS)  # takes it back, if an outage cost it
