"""Kernels use one thread, since a pool's processes are the parallelism. A draft is the exception."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# BLAS has one limit for the whole process: the first thread to enter lifts it, until the last one leaves.
_blas = ExitStack()
_entered: set[int] = set()
_lock = threading.Lock()


@contextmanager
def all_cores(count: int | None = None) -> Iterator[None]:
    """Within it, this thread's products and folds use `count` threads, by default one for each core.

    The helpers start here and end here, so none is left for a fork to lose.
    """
    from ..kernels import team

    if team.local.board:
        yield
        return
    count = count or _cores()
    with _lifted(count), _helpers(count - 1):
        yield


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _lifted(count: int) -> Iterator[None]:
    with _lock:
        if not _entered:
            _blas.enter_context(threadpool_limits(count, "blas"))
        _entered.add(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _entered.discard(threading.get_ident())
            if not _entered:
                _blas.close()


@contextmanager
def _helpers(count: int) -> Iterator[None]:
    from ..kernels import team

    pipe = os.pipe()
    board = team.new_board(pipe)
    started = []
    try:
        for _ in range(count):
            helper = threading.Thread(target=team.assist, args=(board,), name="kernel helper", daemon=True)
            helper.start()
            started.append(helper)
        team.local.board = board.ctypes.data
        yield
    finally:
        team.local.board = 0
        board[team.STOP // 8] = 1
        os.write(pipe[1], bytes(count))
        for helper in started:
            helper.join()
        for end in pipe:
            os.close(end)
