"""Settings for a process that does the roles' arithmetic."""

import ctypes
import os
import platform
import threading
import time

from threadpoolctl import threadpool_limits

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_KEPT = 1280 << 20  # bytes of free memory. The draft of a model of 1.7B records 900 MB for a hundred rows.
IDLE_SECONDS = 60
_GLIBC = platform.libc_ver()[0] == "glibc"


def tune() -> None:
    threadpool_limits(1)  # a pool's processes are the parallelism
    if _GLIBC:
        # By default each large array goes back to the kernel, and the next one pays to fault its pages in.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, _KEPT)


class Trimmer:
    """Gives back the memory that `tune` keeps, once no task has ended for a while."""

    def __init__(self) -> None:
        self._ended, self._watched = threading.Event(), 0

    def task_ended(self) -> None:
        self._ended.set()
        if _GLIBC and self._watched != os.getpid():  # a forked process does not inherit the thread
            self._watched = os.getpid()
            threading.Thread(target=self._watch, name="trimmer", daemon=True).start()

    def _watch(self) -> None:
        while self._ended.wait():
            while self._ended.is_set():
                self._ended.clear()
                time.sleep(IDLE_SECONDS)
            ctypes.CDLL(None).malloc_trim(0)
