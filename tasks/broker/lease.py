"""One process at a time works on a step, and a step that keeps killing its process is given up."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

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
    crashed = False
    try:
        with _renewer(os.getpid()).keeping(store, lease):
            yield count - 1
    except BaseException as error:
        crashed = not isinstance(error, Error)
        raise
    finally:
        store.fetched_memos.pop((job.root, slot), None)
        release(store, job.root, slot, crashed)


def release(store: Store, root: bytes, slot: str, crashed: bool = False) -> None:
    with suppress(Unavailable), store.broker.faults():
        pipe = store.redis.pipeline(transaction=False).delete(f"{store.private(root)}.{slot}")
        (pipe if crashed else pipe.hdel(store.private(root), f"tries.{slot}")).execute()


class _Renewer:
    """One thread for all of a process's steps, since most of them end long before their leases would."""

    def __init__(self) -> None:
        self._leases: dict[str, Store] = {}
        self._turn = threading.Lock()  # so that no lease is renewed once it is released
        threading.Thread(target=self._renew, name="leases", daemon=True).start()

    @contextmanager
    def keeping(self, store: Store, lease: str) -> Iterator[None]:
        self._leases[lease] = store
        try:
            yield
        finally:
            with self._turn:
                self._leases.pop(lease, None)

    def _renew(self) -> None:
        while True:
            time.sleep(LEASE_SECONDS / 3)
            with self._turn:
                for lease, store in self._leases.copy().items():
                    with suppress(Unavailable), store.broker.faults():
                        store.redis.set(lease, b"", ex=LEASE_SECONDS)  # takes it back, if an outage cost it


@cache
def _renewer(process: int) -> _Renewer:
    """A forked process does not inherit the thread."""
    return _Renewer()
