"""One pass over a matrix of floats, line by line as memory holds it: x·W for a few rows, and its sizes."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import team
from .checked import ROWS_IN, ROWS_OUT, rows_of
from .compiling import TASK, floats_at, integers_at, kernel, passing, scratch, signed
from .simd import LANES
from .team import run
from .vectors import FLOAT64, GROUP, ROWS, SIZES, dots, kind_of, place_in_dots, power_of_two, widen

_CHUNK, _CHUNKS = 1 << 15, 32  # the fewest entries of a chunk, and the most chunks
_PIECE = 1024  # entries of a line that are widened at a time
_AHEAD = 2048 if LANES == 8 else 384  # bytes: the quickest on an EPYC with AVX-512, and on one without
_UNSIGNED = 2**63 - 1
_piece = scratch(8 * _PIECE)
_sums = scratch(8 * _PIECE)


class _Job(NamedTuple):
    kind: int
    shift: int
    source: int
    lines: int
    length: int
    x: int
    rows: int
    out: int
    share: int  # results of a row that one chunk gives


_address_of, _job_at = passing(_Job)


class Lines:
    """The integers stored·2^shift, for a C-contiguous `stored`."""

    def __init__(self, stored: NDArray[Any], shift: int):
        if stored.ndim != 2 or stored.dtype == np.int64 or not stored.flags.c_contiguous:
            raise ValueError("lines must be floats that lie one after another")
        self._stored = stored  # keeps the address alive
        self._source = kind_of(stored.dtype), shift, stored.ctypes.data, *stored.shape
        lines, length = stored.shape
        dotted = -(-max(_CHUNK // length, lines // _CHUNKS, 1) // ROWS) * ROWS
        self._routes = (  # for the matrix and for its transpose
            (lines, length, min(_PIECE, -(-length // 2)), (_add_lines.address, *self._source)),
            (length, lines, dotted, (_dot_lines.address, *self._source)),
        )
        columns = np.zeros(stored.shape[1])
        peak, line = _measure(*self._source, columns)
        self.peak, self.line_norm, self.column_norm = float(peak), math.sqrt(line), math.sqrt(columns.max())

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not keep the original's address."""
        return Lines, (self._stored, self._source[1])

    def multiply(self, x: NDArray[np.int64], transposed: bool, limit: float) -> NDArray[np.int64] | None:
        """x times the matrix or its transpose, or None if a row of x has a norm of `limit` or more."""
        inner, width, share, job = self._routes[transposed]
        if x.shape[1] != inner:
            raise ValueError(f"cannot multiply {x.shape} by {inner, width}")
        factors, out = np.empty(x.shape), np.empty((len(x), width), np.int64)
        exact = _multiply(team.local.board, *job, transposed, rows_of(x), factors, out, share, limit)
        return out if exact else None


@kernel(TASK)
def _dot_lines(address: int, chunk: int) -> None:
    job = _job_at(address)
    out, step, scale = integers_at(job.out), job.length * SIZES[job.kind], power_of_two(job.shift)
    first, end = chunk * job.share, min((chunk + 1) * job.share, job.lines)
    # Memory is quickest for a few long streams, so the lines that go together lie far apart.
    gap = -(-(end - first) // ROWS)
    for line in range(first, first + gap):
        count = -(-(end - line) // gap)
        for row in range(job.rows):
            x = job.x + 8 * row * job.length
            sums = dots(job.kind, job.source + line * step, gap * step, count, x, job.length, _AHEAD)
            for r in range(count):
                out[row * job.lines + line + r * gap] = np.int64(sums[r] * scale)


@kernel(TASK, fastmath={"contract"})
def _add_lines(address: int, chunk: int) -> None:
    job, piece, sums = _job_at(address), _piece(), floats_at(_sums())
    left, size, scale = chunk * job.share, SIZES[job.kind], power_of_two(job.shift)
    count, x, values = min(job.share, job.length - left), floats_at(job.x), floats_at(piece)
    for row in range(job.rows):
        for i in range(count):
            sums[i] = 0.0
        for line in range(job.lines):
            widen(
                job.kind,
                job.source + size * (line * job.length + left),
                count,
                piece,
                8 * GROUP,
                scale,
                0,
                -1,
            )
            factor = x[row * job.lines + line]
            for i in range(count):
                sums[i] += factor * values[i]
        for i in range(count):
            integers_at(job.out)[row * job.length + left + i] = np.int64(sums[i])


@kernel(
    f"boolean({'int64, ' * 7}boolean, {ROWS_IN}, float64[:, ::1], {ROWS_OUT}, int64, float64)",
    fastmath={"reassoc"},
)
def _multiply(
    board: int,
    task: int,
    kind: int,
    shift: int,
    source: int,
    lines: int,
    length: int,
    dotted: bool,
    x: Any,
    factors: Any,
    out: Any,
    share: int,
    limit: float,
) -> bool:
    inner = x.shape[1]
    for row in range(len(x)):
        squares = 0.0
        for i in range(inner):
            factor = np.float64(x[row, i])
            factors[row, place_in_dots(kind if dotted else FLOAT64, i, inner)] = factor
            squares += factor * factor
        if not squares < limit * limit:
            return False
    x_at, out_at = signed(factors.ctypes.data), signed(out.ctypes.data)
    job = _Job(kind, shift, source, lines, length, x_at, len(x), out_at, share)
    run(board, task, _address_of(job), -(-out.shape[1] // share))
    return True


@kernel(f"UniTuple(float64, 2)({'int64, ' * 5}float64[::1])", fastmath={"reassoc", "contract"})
def _measure(
    kind: int, shift: int, source: int, lines: int, length: int, columns: Any
) -> tuple[float, float]:
    """max |entry|, and the largest sum of squares of a line. Adds each column's squares to `columns`."""
    piece, peak, largest = _piece(), 0, 0.0
    values, bits = floats_at(piece), integers_at(piece)
    for line in range(lines):
        squares = 0.0
        for left in range(0, length, _PIECE):
            count, start = min(_PIECE, length - left), source + SIZES[kind] * (line * length + left)
            widen(kind, start, count, piece, 8 * GROUP, power_of_two(shift), 0, -1)
            sums = floats_at(signed(columns.ctypes.data) + 8 * left)
            for i in range(count):
                squares += values[i] * values[i]
                sums[i] += values[i] * values[i]
                peak = max(peak, bits[i] & _UNSIGNED)  # without their signs, floats sort like their bits
        largest = max(largest, squares)
    bits[0] = peak
    return values[0], largest
