"""Settings for a process that does the roles' arithmetic."""

import ctypes
import platform

from threadpoolctl import threadpool_limits

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def tune() -> None:
    threadpool_limits(1)  # a pool's processes are the parallelism
    if platform.libc_ver()[0] == "glibc":
        # By default each large array goes back to the kernel, and the next one pays to fault its pages in.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 512 << 20)  # a small model's draft records about 300 MB
