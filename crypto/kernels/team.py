"""Threads that share the chunks of one job, within microseconds of its start.

The caller posts a job on a board, and takes chunks like any helper. So it never waits for a helper that has
no core, unless that helper holds a chunk. An idle helper offers its core to other processes for a moment,
and then sleeps on a pipe.

Numba's own thread pools will not do: GNU OpenMP does not survive a fork, its work queue aborts when two
threads call it, and TBB is not on every platform.
"""

import threading
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from .compiling import I64, instruction, kernel, part, pointer, scratch, signed

# The board's fields, as offsets in bytes.
TASK, JOB, CHUNKS, UNTAKEN, DONE, ASLEEP, STOP, PIPE_OUT, PIPE_IN = range(0, 72, 8)
_PATIENCE = 2000  # offers of its core before a helper sleeps: about a millisecond, if nobody takes it

_yield = types.ExternalFunction("sched_yield", types.int32())
_read, _write = (
    types.ExternalFunction(name, types.intp(types.int32, types.intp, types.intp))
    for name in ("read", "write")
)
_byte = scratch(1)


class _Local(threading.local):
    board = 0  # the address of this thread's board, or 0 while it works alone


local = _Local()


def new_board(pipe: tuple[int, int]) -> NDArray[np.int64]:
    board = np.zeros(PIPE_IN // 8 + 1, np.int64)
    board[PIPE_OUT // 8 :] = pipe
    return board


@instruction(types.int64, types.int64)
def _get(b: Any, address: Any) -> Any:
    return b.load_atomic(pointer(b, address, I64), "seq_cst", 8)


@instruction(types.int64, types.int64, types.int64)
def _swap(b: Any, address: Any, value: Any) -> Any:
    return b.atomic_rmw("xchg", pointer(b, address, I64), value, "seq_cst")


@instruction(types.int64, types.int64, types.int64)
def _add(b: Any, address: Any, value: Any) -> Any:
    """Gives the value before."""
    return b.atomic_rmw("add", pointer(b, address, I64), value, "seq_cst")


@instruction(types.void, types.int64, types.int64, types.int64)
def _call(b: Any, task: Any, job: Any, chunk: Any) -> None:
    b.call(pointer(b, task, ir.FunctionType(ir.VoidType(), [I64, I64])), [job, chunk])


@part
def _take_chunks(board: int) -> None:
    # The job is read only after a chunk is taken, and cannot be replaced until that chunk is done.
    while True:
        untaken = _add(board + UNTAKEN, -1)
        if untaken <= 0:
            return
        _call(_get(board + TASK), _get(board + JOB), _get(board + CHUNKS) - untaken)
        _add(board + DONE, 1)


@kernel("void(int64, int64, int64, int64)")
def run(board: int, task: int, job: int, chunks: int) -> None:
    """task(job, chunk) for every chunk, in any order."""
    if not board or chunks == 1:
        for chunk in range(chunks):
            _call(task, job, chunk)
        return
    _swap(board + TASK, task)
    _swap(board + JOB, job)
    _swap(board + CHUNKS, chunks)
    _swap(board + DONE, 0)
    _swap(board + UNTAKEN, chunks)
    for _ in range(_swap(board + ASLEEP, 0)):
        _write(np.int32(_get(board + PIPE_IN)), board + STOP, 1)  # any byte will do
    _take_chunks(board)
    while _get(board + DONE) < chunks:
        _yield()


@kernel("void(int64[::1])")
def assist(fields: Any) -> None:
    """A helper's life. One that falls asleep just as a job is posted misses only that job."""
    board, idle = signed(fields.ctypes.data), 0
    while not _get(board + STOP):
        if _get(board + UNTAKEN) > 0:
            _take_chunks(board)
            idle = 0
        elif idle < _PATIENCE:
            _yield()
            idle += 1
        else:
            _add(board + ASLEEP, 1)
            _read(np.int32(_get(board + PIPE_OUT)), _byte(), 1)
            idle = 0
