"""One process at a time works on a step, and a step that keeps killing its process is given up."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from gkr_hnd.crypto.errors import Error, Unavailable
from gkr_hnd.protocol.job import Job

from .store import Store

LEASE_SECONDS = 3
ENDED = "the job has ended"


class Needless(Exception):
    """Says why."""


@contextmanager
def leased(store: Store, job: Job, slot: str) -> Iterator[int]:
    """Gives how many earlier tries died. At its end, the store's waiting writes go with the release.

    A lease only saves work. Steps are idempotent, so one that lapses does no harm.
    """
    state, lease, tries = store.private(job.root), f"{store.private(job.root)}.{slot}", f"tries.{slot}"
    with store.broker.faults():
        # One round trip, for the usual case: the try is counted before we know that the lease is ours.
        pipe = store.keep(job, {"leased": b""}).set(lease, b"", nx=True, ex=LEASE_SECONDS)
        pipe.hincrby(state, tries, 1).hget(state, f"memo.{slot}").exists(store.request_key(job))
        *_, won, count, memo, posted = pipe.execute()
        if not won:
            store.redis.hincrby(state, tries, -1)
            raise Needless("another process is at this step")
    store.fetched_memos[job.root, slot] = memo
    try:
        if not posted:
            raise Needless(ENDED)
        with _renewer(os.getpid()).keeping(store, lease):
            yield count - 1
    except BaseException as error:
        with suppress(Unavailable):
            release(store, job.root, slot, crashed=not isinstance(error, Error | Needless))
        raise
    else:
        release(store, job.root, slot)
    finally:
        store.fetched_memos.pop((job.root, slot), None)


def release(store: Store, root: bytes, slot: str, crashed: bool = False) -> None:
    def free(pipe: Any) -> Any:
        pipe.delete(f"{store.private(root)}.{slot}")
        return pipe if crashed else pipe.hdel(store.private(root), f"tries.{slot}")

    try:
        with store.writing(now=True) as writes:
            free(writes.pipe)
    except Unavailable:
        # The server may have hung up on a write before these. The try would then count as a crash.
        with suppress(Unavailable), store.broker.faults():
            free(store.redis.pipeline(transaction=False)).execute()
        raise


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
