"""Causal softmax attention over keys and values that are held as whole float64, shaped (2, G, rows, d_h).

The queries of a group are numbered by row and then by head, and taken a panel at a time. Where the norms show
that float64 is exact, a panel is two matrix products, and a lone query two passes. Any other query is taken
in wide integers. A row's result, and whether it overflows, depend only on the keys that it sees.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import team
from .checked import ROW_IN, ROWS_IN, ROWS_OUT, require, rescaled, rows_of, times, wide_dot
from .compiling import TASK, floats_at, integers_at, kernel, part, passing, signed
from .curves import weigh
from .team import run
from .vectors import FLOAT64, PANEL, ROWS, dots, tile

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

_EXACT = 2.0**53 / (1 + 2.0**-20)  # float64 holds every integer up to here; the margin is for two norms
_FEW = 4  # queries that are quicker one by one than as a panel
_RUN = 64  # keys whose values are mixed while they are in cache
_CHUNKS, _SHARED = 16, 1 << 16  # the most chunks, and the fewest products that are worth sharing
_TABLES = "float64[:, :, :, ::1]"


class _Job(NamedTuple):
    q: int
    out: int
    rows: int
    groups: int
    shared: int  # heads of a group
    size: int
    tables: int
    capacity: int
    start: int  # the first query's row of the tables
    window: int
    longest: int  # float64 is exact for a query whose norm is less
    scale: int
    bits: int
    exp: int
    exp_length: int
    work: int  # for each chunk: `seen`, and room for a panel of queries and one of scores
    work_step: int
    chunks: int


_address_of, _job_at = passing(_Job)


def store(tables: Floats, at: int, k: Integers, v: Integers) -> tuple[float, int, int]:
    """From row `at` on. Gives the largest norm of a key, and the OR of the keys' and the values' sizes."""
    _, groups, capacity, size = tables.shape
    if not (k.shape == v.shape == (len(k), groups, size) and 0 <= at <= capacity - len(k)):
        raise ValueError(f"cannot store {k.shape} and {v.shape} at row {at} of {tables.shape}")
    return _store(tables, at, rows_of(k), rows_of(v))  # type: ignore[no-any-return]


def attend(
    q: Integers,
    tables: Floats,
    end: int,
    window: int,
    bounds: tuple[float, int],
    exp: Integers,
    scale: int,
    bits: int,
) -> Integers:
    """For the queries (T, H, d_h) of the rows before `end`. `bounds` are on a key's norm and on a value."""
    (rows, heads, size), (key_norm, value_peak) = q.shape, bounds
    _, groups, capacity, width = tables.shape
    if heads % groups or size != width or not 0 < rows <= end <= capacity or window < 0:
        raise ValueError(f"cannot attend from {q.shape} to {end} rows of {tables.shape}")
    window = min(window or end, end)
    # Cauchy–Schwarz bounds a score's partial sums. A row's weights sum to 2^bits, but for their rounding.
    longest = int(_EXACT / max(key_norm, 1.0)) if ((1 << bits) + window) * value_peak < _EXACT else 0
    board = team.local.board if q.size * window >= _SHARED else 0
    chunks = min(_CHUNKS, groups * -(-rows * heads // groups // PANEL)) if board else 1
    work, out = np.empty((chunks, 1 + PANEL * (size + window + PANEL)), np.int64), np.empty(q.shape, np.int64)
    numbers = rows, end - rows, window, longest, scale, bits
    require(_attend(board, _attend_chunk.address, rows_of(q), tables, exp, work, rows_of(out), *numbers))
    return out


@kernel(f"Tuple((float64, int64, int64))({_TABLES}, int64, {ROWS_IN}, {ROWS_IN})", fastmath={"reassoc"})
def _store(tables: Any, at: int, k: Any, v: Any) -> tuple[float, int, int]:
    most, keys, values = 0.0, 0, 0
    for line in range(len(k)):
        row, group, squares = at + line // tables.shape[1], line % tables.shape[1], 0.0
        for i in range(k.shape[1]):
            key = np.float64(k[line, i])
            tables[0, group, row, i], tables[1, group, row, i] = key, v[line, i]
            squares += key * key
            keys |= abs(k[line, i])
            values |= abs(v[line, i])
        most = max(most, squares)
    return most**0.5, keys, values


@part
def _place(job: Any, group: int, query: int) -> tuple[int, int, int]:
    """Where the query lies in q, and its result in `out`; and the keys that it sees, from low to high − 1."""
    row, head = divmod(query, job.shared)
    high = job.start + row + 1
    return job.size * ((row * job.groups + group) * job.shared + head), max(0, high - job.window), high


@part
def _weigh(job: Any, address: int, step: int, count: int) -> int:
    """From a query's accumulators to its weights, in place."""
    scores, seen = integers_at(address), 0
    for j in range(count):
        product = times(rescaled(scores[j * step], job.bits), job.scale)
        seen |= abs(scores[j * step]) | abs(product)
        scores[j * step] = rescaled(product, job.bits)
    weigh(job.exp, job.exp_length, address, step, count, job.bits)
    return seen


@part
def _alone(job: Any, group: int, query: int, work: int, narrow: bool) -> int:
    at, low, high = _place(job, group, query)
    size, step, count, scores_at = job.size, 8 * job.size, high - low, work + 8 * job.size
    keys = job.tables + step * (group * job.capacity + low)
    values = keys + step * job.groups * job.capacity
    line, scores, out = floats_at(work), integers_at(scores_at), integers_at(job.out + 8 * at)
    if narrow:
        for i in range(size):
            line[i] = integers_at(job.q)[at + i]
        for j in range(0, count, ROWS):  # `work` has room for the few too many
            sums = dots(FLOAT64, keys + j * step, step, count - j, work, size, ROWS * step)
            for r in range(ROWS):
                scores[j + r] = np.int64(sums[r])
    else:
        for j in range(count):
            scores[j] = wide_dot(job.q + 8 * at, keys + j * step, 8, size)
    seen: int = _weigh(job, scores_at, 1, count)
    if narrow:
        for i in range(size):
            line[i] = 0.0
        for j in range(count):
            if scores[j]:
                weight, value = np.float64(scores[j]), floats_at(values + j * step)
                for i in range(size):
                    line[i] += weight * value[i]
    for i in range(size):
        mixed: Any = np.int64(line[i]) if narrow else wide_dot(scores_at, values + 8 * i, step, count)
        out[i] = rescaled(mixed, job.bits)
        seen |= abs(mixed)
    return seen


@part
def _together(job: Any, group: int, first: int, lanes: int, work: int) -> int:
    """Each query has a lane of the panel, which holds [entry, lane], and of the scores, [key, lane]."""
    low, high = _place(job, group, first)[1], _place(job, group, first + lanes - 1)[2]
    size, step, count, across, seen = job.size, 8 * job.size, high - low, 8 * PANEL, 0
    keys, scores = job.tables + step * (group * job.capacity + low), work + across * size
    values = keys + step * job.groups * job.capacity
    for i in range(PANEL * (size + count)):
        integers_at(work)[i] = 0
    for lane in range(lanes):
        at = _place(job, group, first + lane)[0]
        for i in range(size):
            floats_at(work)[i * PANEL + lane] = integers_at(job.q)[at + i]
    for j in range(0, count, ROWS):
        tile(keys + j * step, step, 8, count - j, work, size, scores + j * across, across)
    for lane in range(lanes):
        _, begin, end = _place(job, group, first + lane)
        seen |= _weigh(job, scores + (begin - low) * across + 8 * lane, PANEL, end - begin)
        for j in range(count):
            weight = integers_at(scores)[j * PANEL + lane] if begin <= low + j < end else 0
            floats_at(scores)[j * PANEL + lane] = weight
    for i in range(PANEL * size):
        integers_at(work)[i] = 0
    for j in range(0, count, _RUN):
        weights, terms = scores + j * across, min(_RUN, count - j)
        for i in range(0, size, ROWS):
            tile(values + j * step + 8 * i, 8, step, size - i, weights, terms, work + i * across, across)
    for lane in range(lanes):
        at = _place(job, group, first + lane)[0]
        for i in range(size):
            integers_at(job.out)[at + i] = rescaled(integers_at(work)[i * PANEL + lane], job.bits)
    return seen


@kernel(TASK)
def _attend_chunk(address: int, chunk: int) -> None:
    job, seen = _job_at(address), 0
    work, queries = job.work + chunk * job.work_step, job.rows * job.shared
    panels = -(-queries // PANEL)
    for item in range(
        job.groups * panels * chunk // job.chunks, job.groups * panels * (chunk + 1) // job.chunks
    ):
        group, first = item // panels, item % panels * PANEL
        lanes, most = min(PANEL, queries - first), 0.0
        for query in range(first, first + lanes):
            q, squares = integers_at(job.q + 8 * _place(job, group, query)[0]), 0.0
            for i in range(job.size):
                squares += np.float64(q[i]) * np.float64(q[i])
            most = max(most, squares)
        narrow = most**0.5 < job.longest
        if narrow and lanes > _FEW:
            seen |= _together(job, group, first, lanes, work + 8)
        else:
            for query in range(first, first + lanes):
                seen |= _alone(job, group, query, work + 8, narrow)
    integers_at(work)[0] = seen


@kernel(f"int64(int64, int64, {ROWS_IN}, {_TABLES}, {ROW_IN}, {ROWS_OUT}, {ROWS_OUT}{', int64' * 6})")
def _attend(
    board: int,
    task: int,
    q: Any,
    tables: Any,
    exp: Any,
    work: Any,
    out: Any,
    rows: int,
    start: int,
    window: int,
    longest: int,
    scale: int,
    bits: int,
) -> int:
    _, groups, capacity, size = tables.shape
    job = _Job(
        signed(q.ctypes.data),
        signed(out.ctypes.data),
        rows,
        groups,
        len(q) // rows // groups,
        size,
        signed(tables.ctypes.data),
        capacity,
        start,
        window,
        longest,
        scale,
        bits,
        signed(exp.ctypes.data),
        len(exp),
        signed(work.ctypes.data),
        work.strides[0],
        len(work),
    )
    run(board, task, _address_of(job), len(work))
    seen = 0
    for chunk in range(len(work)):
        seen |= work[chunk, 0]
    return seen
