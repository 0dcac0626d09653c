"""A large narrow table times a few dozen vectors: the rows of a prompt, or the limbs of a field vector.

The table is widened a block at a time, and each block is multiplied while it is in cache.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from . import team
from .checked import ROWS_IN, rows_of
from .compiling import TASK, kernel, part, passing, scratch
from .simd import LANES
from .vectors import (
    GROUP,
    PANEL,
    ROWS,
    SIZES,
    SLIM,
    copy,
    kind_of,
    power_of_two,
    prefetch,
    slim_tile,
    strip,
    tile,
    widen,
)

# The rows and terms of a block, where memory runs along the terms, and where it runs across them.
_ALONG, _ACROSS = (64, 256), (256, 64)
_COLUMNS = 2048  # of a product at a time, so that they are transposed while in cache
_STRIP_BYTES, _STRIP_TERMS = 512, 128  # and where it runs across them, with whole floats
_block = scratch(8 * 256 * 65)


class Plane(NamedTuple):
    """Of an entry e, the integer (e·2^shift >> drop) & mask."""

    shift: int
    drop: int = 0
    mask: int = -1


class _Job(NamedTuple):
    kind: int
    shift: int
    drop: int
    mask: int
    source: int
    rows: int
    groups: int
    terms: int  # of a group
    table_step: int  # steps are in bytes
    row_step: int
    group_step: int
    term_step: int
    x: int
    panels: int
    full: int  # of those, which come first
    out: int
    out_table_step: int
    out_row_step: int
    height: int  # of a block
    run: int  # terms of a block


_, _job_at = passing(_Job)


def multiply(
    x: NDArray[np.int64], stored: NDArray[Any], shift: int, limit: float
) -> NDArray[np.int64] | None:
    """x @ stored·2^shift, or None if a row of x has a norm of `limit` or more."""
    (rows, terms), width = x.shape, stored.shape[1]
    count = -(-rows // PANEL)
    slim = min(count, (count * PANEL - rows) // (PANEL - SLIM)) if _along(stored.T) else 0
    panels = np.zeros((count, 1, terms, PANEL))
    if not _to_panels(rows_of(x), panels, count - slim) < limit * limit:
        return None
    out = np.empty((rows, width), np.int64)
    for left in range(0, width, _COLUMNS):
        some = stored.T[None, left : left + _COLUMNS, None]
        sums = np.zeros((1, some.shape[1], _column(count, count - slim)), np.int64)
        accumulate(sums, some, Plane(shift), panels, terms, slim)
        out[:, left : left + _COLUMNS] = sums[0, :, :rows].T
    return out


def accumulate(
    out: NDArray[np.int64], values: NDArray[Any], plane: Plane, x: NDArray[Any], run: int, slim: int = 0
) -> None:
    """out[t, r, PANEL·p + c] += Σ_{g,k} plane(values[t, r, g, k])·x[p, g, k, c]

    Any `run` terms must sum exactly in float64. A plane must fit 32 bits, unless it is the whole of floats.
    Where memory runs along the terms, the last `slim` panels may have only `SLIM` columns in `out`.
    """
    (tables, rows, groups, terms), full = values.shape, len(x) - slim
    if x.shape[1:] != (groups, terms, PANEL) or out.shape != (tables, rows, _column(len(x), full)):
        raise ValueError(f"cannot add {values.shape} times {x.shape} to {out.shape}")
    if slim and not (0 < slim <= len(x) and _along(values)):
        raise ValueError(f"{slim} of these panels cannot be slim")
    if out.dtype != np.int64 or out.strides[2] != 8 or not out.flags.writeable:
        raise ValueError("sums must be int64, and writable row by row")
    if values.itemsize not in (values.strides[1], values.strides[3]):
        values = values.copy()
    x = np.ascontiguousarray(x, np.float64)
    if _along(values):
        task, (height, longest) = _multiply, _ALONG
    elif values.dtype == np.int64 or plane[1:] != (0, -1):
        task, (height, longest) = _multiply, _ACROSS
    else:
        task, height, longest = _multiply_strips, _STRIP_BYTES // values.itemsize, _STRIP_TERMS
    source = kind_of(values.dtype), *plane, values.ctypes.data, rows, groups, terms, *values.strides
    target = x.ctypes.data, len(x), full, out.ctypes.data, *out.strides[:2]
    job = np.array([*source, *target, height, min(run, longest)], np.int64)
    team.run(team.local.board, task.address, job.ctypes.data, tables * -(-rows // height))


def _along(values: NDArray[Any]) -> bool:
    return bool(values.strides[-1] == values.itemsize)


@register_jitable  # type: ignore[untyped-decorator]
def _column(panel: int, full: int) -> int:
    """The first of that panel."""
    return panel * SLIM + min(panel, full) * (PANEL - SLIM)


@kernel(f"float64({ROWS_IN}, float64[:, :, :, ::1], int64)", fastmath={"reassoc"})
def _to_panels(x: Any, panels: Any, full: int) -> float:
    """Gives the largest sum of squares of a row."""
    most = 0.0
    for panel in range(len(panels)):
        first, end = _column(panel, full), min(_column(panel + 1, full), len(x))
        for left in range(0, x.shape[1], 64):  # so that what is written stays in cache
            for row in range(first, end):
                for k in range(left, min(left + 64, x.shape[1])):
                    panels[panel, 0, k, row - first] = x[row, k]
        for row in range(first, end):
            squares = 0.0
            for k in range(x.shape[1]):
                squares += np.float64(x[row, k]) * np.float64(x[row, k])
            most = max(most, squares)
    return most


@part
def _next_term(job: Any, address: int, term: int) -> tuple[Any, int]:
    """The address of the one after this, and its number within its group."""
    if term + 1 < job.terms:
        return address + job.term_step, term + 1
    return address + job.group_step - term * job.term_step, 0


@kernel(TASK)
def _multiply(address: int, chunk: int) -> None:
    job, block = _job_at(address), _block()
    table, top = divmod(chunk, -(-job.rows // job.height))
    top *= job.height
    rows, terms, size = min(job.height, job.rows - top), job.groups * job.terms, SIZES[job.kind]
    source = job.source + table * job.table_step + top * job.row_step
    out = job.out + table * job.out_table_step + top * job.out_row_step
    scale, along, first = power_of_two(job.shift), job.term_step == size, 0
    while first < terms:
        group, term = divmod(first, job.terms)
        if along:  # the block holds [row, term]
            count = min(job.run, job.terms - term)
            row_step, term_step, group_step = 8 * count, 8, 8 * GROUP * count
            lines, length, line_step, step = rows, count, row_step, 8 * GROUP
        else:  # [row // GROUP, term, row % GROUP], with a gap that spreads the groups over the cache
            count = min(job.run, terms - first)
            row_step, term_step, group_step = 8, 8 * GROUP, 8 * GROUP * (count + 1)
            lines, length, line_step, step = count, rows, term_step, group_step
        for line in range(lines):
            start, target = source + group * job.group_step + term * job.term_step, block + line * line_step
            if along:
                start += line * job.row_step
                ahead = start + size * count
            else:
                group, term = (group, term + 1) if term + 1 < job.terms else (group + 1, 0)
                ahead = start + (job.group_step if job.groups > 1 else 8 * job.term_step)
            for byte in range(0, size * length, 64):
                prefetch(ahead + byte)
            widen(job.kind, start, length, target, step, scale, job.drop, job.mask)
        for panel in range(job.panels):
            x = job.x + 8 * PANEL * (panel * terms + first)
            for row in range(0, rows, ROWS):
                w = block + row // GROUP * group_step + row % GROUP * row_step
                sums = out + row * job.out_row_step + 8 * _column(panel, job.full)
                if panel < job.full:
                    tile(w, row_step, term_step, rows - row, x, count, sums, job.out_row_step)
                else:
                    slim_tile(w, row_step, term_step, rows - row, x, count, sums, job.out_row_step)
        first += count


@kernel(TASK)
def _multiply_strips(address: int, chunk: int) -> None:
    """A block stays narrow: it holds [term, row], with a gap that spreads the terms over the cache."""
    job, block, step = _job_at(address), _block(), _STRIP_BYTES + 64
    table, top = divmod(chunk, -(-job.rows // job.height))
    top *= job.height
    rows, terms, size = min(job.height, job.rows - top), job.groups * job.terms, SIZES[job.kind]
    source = job.source + table * job.table_step + top * job.row_step
    out, scale = job.out + table * job.out_table_step + top * job.out_row_step, power_of_two(job.shift)
    term = 0
    for first in range(0, terms, job.run):
        count = min(job.run, terms - first)
        for line in range(count):
            copy(source, size * rows, block + line * step)
            source, term = _next_term(job, source, term)
        # The next block comes from memory while this one is multiplied.
        ahead, ahead_term, fetched = source, term, 0
        for row in range(0, rows, LANES):
            while fetched * rows < min(count, terms - first - count) * (row + LANES):
                for byte in range(0, size * rows + 63, 64):
                    prefetch(ahead + byte)
                (ahead, ahead_term), fetched = _next_term(job, ahead, ahead_term), fetched + 1
            for panel in range(job.panels):
                x, sums = job.x + 8 * PANEL * (panel * terms + first), out + row * job.out_row_step
                w, sums = block + size * row, sums + 8 * PANEL * panel
                strip(job.kind, scale, w, step, rows - row, x, count, sums, job.out_row_step)
