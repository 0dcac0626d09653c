"""The innermost loops, in LLVM's vector types, which compile for any processor.

Every value is an integer times a power of two, and callers keep every sum below 2^53. So neither the order
of a sum nor a fused multiply-add can change a bit.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from . import simd
from .compiling import I32, I64, instruction, part, pointer
from .simd import LANES

_NAMES, SIZES = ("bfloat16", "float16", "float32", "float64", "int64"), (2, 2, 4, 8, 8)
BFLOAT16, FLOAT16, FLOAT32, FLOAT64, INT64 = range(len(_NAMES))
ROWS, PANEL, GROUP = 4, 12, 8  # 4 × 12 sums, and their operands, fill the 16 registers of AVX2
SLIM = 8  # columns of a panel that is not full. Fewer would be no quicker.

_LINE = 32  # bfloat16 in a line of the cache
_UNCONVERTED = 2.0 ** (1023 - 127)
_I16, _FLOAT, _DOUBLE, _V = ir.IntType(16), ir.FloatType(), ir.DoubleType(), ir.VectorType
_INT, _REAL = types.int64, types.float64


@cache  # NumPy is slow to name a type
def kind_of(dtype: np.dtype[Any]) -> int:
    if not dtype.isnative or (name := "bfloat16" if dtype == np.uint16 else dtype.name) not in _NAMES:
        raise ValueError(f"no kernel reads {dtype}")
    return _NAMES.index(name)


@instruction(_REAL, _INT)
def power_of_two(b: Any, exponent: Any) -> Any:
    return b.bitcast(b.shl(b.add(exponent, I64(1023)), I64(52)), _DOUBLE)


@instruction(types.void, *[_INT] * 5, _REAL, _INT, _INT)
def widen(b: Any, kind: Any, source: Any, count: Any, target: Any, step: Any, scale: Any, *cut: Any) -> None:
    """Store `count` entries as float64, each `GROUP` of them `step` bytes after the one before.

    Floats are multiplied by `scale`. The integers e become (e >> cut[0]) & cut[1].
    """

    def emit(kind: int, cuts: bool) -> None:
        for lanes, i in _strides(b, count):
            address = b.add(source, b.mul(i, I64(SIZES[kind])))
            if kind == INT64:
                values = simd.load(b, address, I64, lanes)
            else:
                values = b.fmul(_floats(b, kind, address, lanes), simd.splat(b, scale, lanes))
            if cuts:
                drop, mask = (simd.splat(b, value, lanes) for value in cut)
                plane = b.and_(b.ashr(values if kind == INT64 else simd.integers(b, values), drop), mask)
                values = b.sitofp(b.trunc(plane, _V(I32, lanes)), _V(_DOUBLE, lanes))
            place = b.add(b.mul(b.udiv(i, I64(GROUP)), step), b.mul(b.urem(i, I64(GROUP)), I64(8)))
            b.store(values, pointer(b, b.add(target, place), values.type), align=8)

    whole = b.and_(b.icmp_signed("==", cut[0], I64(0)), b.icmp_signed("==", cut[1], I64(-1)))
    with b.if_else(b.and_(whole, b.icmp_signed("!=", kind, I64(INT64)))) as (plainly, otherwise):
        with plainly:
            _for_kind(b, kind, range(INT64), partial(emit, cuts=False))
        with otherwise:
            _for_kind(b, kind, range(len(_NAMES)), partial(emit, cuts=True))


@part
def place_in_dots(kind: int, index: int, count: int) -> int:
    """Where `dots` wants that entry of x. Beside bfloat16, each whole sixteen is a transposed 4 × 4."""
    if kind != BFLOAT16 or index >= count & -_LINE:
        return index
    return index & -16 | (index & 3) << 2 | index >> 2 & 3


@instruction(types.UniTuple(_REAL, ROWS), *[_INT] * 7)
def dots(b: Any, kind: Any, source: Any, step: Any, rows: Any, x: Any, count: Any, ahead: Any) -> Any:
    """The products of x with `rows` lines of floats, `step` bytes apart. The last fills up to `ROWS`.

    Meanwhile the bytes that lie `ahead` of each are fetched.
    """
    lines = _lines(b, source, step, rows)
    results = [cgutils.alloca_once_value(b, _DOUBLE(0)) for _ in lines]

    def emit(kind: int) -> None:
        group = _LINE if kind == BFLOAT16 else GROUP
        whole = b.and_(count, I64(-group))
        for lanes, start, stop in ((group, I64(0), whole), (1, whole, count)):
            sums = [simd.zeros(b, min(lanes, GROUP)) for _ in lines]
            with cgutils.for_range_slice(b, start, stop, I64(lanes)) as (i, _):
                for first in range(0, lanes, 16):
                    at = b.add(i, I64(first))
                    factor = simd.load(b, b.add(x, b.mul(at, I64(8))), _DOUBLE, min(lanes, 16))
                    for total, line in zip(sums, lines, strict=True):
                        address = b.add(line, b.mul(at, I64(SIZES[kind])))
                        if lanes > 1 and not first:
                            simd.prefetch(b, b.add(address, ahead))
                        if lanes == _LINE:
                            for half, weights in zip((0, 8), _unconverted(b, address), strict=True):
                                simd.multiply_add(
                                    b, total, weights, simd.pick(b, factor, range(half, half + 8))
                                )
                        else:
                            simd.multiply_add(b, total, _floats(b, kind, address, lanes), factor)
            scale = _DOUBLE(_UNCONVERTED if lanes == _LINE else 1.0)
            for result, total in zip(results, sums, strict=True):
                b.store(b.fadd(b.load(result), b.fmul(simd.total(b, b.load(total)), scale)), result)

    _for_kind(b, kind, range(INT64), emit)
    return cgutils.pack_array(b, [b.load(result) for result in results])


def _tile(width: int) -> Any:
    @instruction(types.void, *[_INT] * 8)
    def tile(b: Any, w: Any, row: Any, term: Any, rows: Any, x: Any, count: Any, *out: Any) -> None:
        """out[r, :] += Σ_k w[r, k]·x[k, :], for `rows` of up to `ROWS` rows and `width` columns.

        w is float64, with strides `row` and `term`. x is float64, in rows of `PANEL`. `out` is the address
        and the stride of int64.
        """
        lines, span = _lines(b, w, row, rows), LANES // 4
        whole = b.and_(count, I64(-span))
        sums = _tile_sums(b, width, lines, term, x, I64(0), whole, span)
        if span > 1:
            last = _tile_sums(b, width, lines, term, x, whole, count, 1)
            sums = [list(map(b.fadd, *pair)) for pair in zip(sums, last, strict=True)]
        _add_rows(b, sums, rows, *out)

    return tile


def _tile_sums(
    b: Any, width: int, lines: Sequence[Any], term: Any, x: Any, start: Any, stop: Any, span: int
) -> list[list[Any]]:
    """For each line, vectors of four columns. `span` terms lie side by side, to fill wider registers."""
    lanes, cells = 4 * span, list(product(range(span), range(width)))  # (term, column)
    vectors = [cells[first : first + lanes] for first in range(0, len(cells), lanes)]
    sums = [[simd.zeros(b, lanes) for _ in vectors] for _ in lines]
    with cgutils.for_range_slice(b, start, stop, I64(span)) as (k, _):
        at = b.add(x, b.mul(k, I64(8 * PANEL)))
        # Only a full panel has vectors that reach into the next term, and there the terms adjoin.
        factors = [
            simd.load(b, b.add(at, I64(8 * (t * PANEL + c))), _DOUBLE, lanes) for (t, c), *_ in vectors
        ]
        for totals, line in zip(sums, lines, strict=True):
            places = (b.add(line, b.mul(b.add(k, I64(t)), term)) for t in range(span))
            splats = [simd.splat(b, b.load(pointer(b, place, _DOUBLE)), lanes) for place in places]
            for total, factor, vector in zip(totals, factors, vectors, strict=True):
                mask = _V(I32, lanes)([t * lanes + lane for lane, (t, _) in enumerate(vector)])
                simd.multiply_add(b, total, b.shuffle_vector(splats[0], splats[-1], mask), factor)
    quads = [[quad for total in totals for quad in simd.quads(b, b.load(total))] for totals in sums]
    return [[reduce(b.fadd, line[c :: width // 4]) for c in range(width // 4)] for line in quads]


tile, slim_tile = _tile(PANEL), _tile(SLIM)


@instruction(types.void, _INT, _REAL, *[_INT] * 7)
def strip(b: Any, kind: Any, scale: Any, w: Any, term: Any, rows: Any, x: Any, count: Any, *out: Any) -> None:
    """`tile` of w·scale, for floats of any kind whose `LANES` rows lie side by side. It reads them all."""
    sums = [simd.zeros(b, LANES) for _ in range(PANEL)]

    def emit(kind: int) -> None:
        with cgutils.for_range(b, count) as loop:
            weights = _floats(b, kind, b.add(w, b.mul(loop.index, term)), LANES)
            at = b.add(x, b.mul(loop.index, I64(8 * PANEL)))
            for column, total in enumerate(sums):
                simd.multiply_add(
                    b, total, weights, simd.splat(b, b.load(pointer(b, at, _DOUBLE, 8 * column)), LANES)
                )

    _for_kind(b, kind, range(INT64), emit)
    columns = [simd.quads(b, b.fmul(b.load(total), simd.splat(b, scale, LANES))) for total in sums]
    lines: list[Any] = []
    for quads in zip(*columns, strict=True):
        lines += zip(
            *(simd.transposed(b, quads[first : first + 4]) for first in range(0, PANEL, 4)), strict=True
        )
    _add_rows(b, lines, rows, *out)


@instruction(types.void, _INT, _INT, _INT)
def copy(b: Any, source: Any, size: Any, target: Any) -> None:
    """So many bytes. For a few hundred, the C library's call would cost as much as the copy."""
    for lanes, i in _strides(b, size, 64):
        values = simd.load(b, b.add(source, i), ir.IntType(8), lanes)
        b.store(values, pointer(b, b.add(target, i), values.type), align=1)


@instruction(types.void, _INT)
def prefetch(b: Any, address: Any) -> None:
    simd.prefetch(b, address, level=2)


def _add_rows(b: Any, sums: Sequence[Sequence[Any]], rows: Any, out: Any, step: Any) -> None:
    """Adds the first `rows` of them, each a few vectors of four whole floats, to int64."""
    for r, totals in enumerate(sums):
        with b.if_then(b.icmp_signed("<", I64(r), rows), likely=True):
            for k, total in enumerate(totals):
                place = pointer(b, b.add(out, b.mul(step, I64(r))), _V(I64, 4), 32 * k)
                b.store(b.add(b.load(place, align=8), simd.integers(b, total)), place, align=8)


def _floats(b: Any, kind: int, address: Any, lanes: int) -> Any:
    if kind == FLOAT64:
        return simd.load(b, address, _DOUBLE, lanes)
    if kind == FLOAT32 or (kind == FLOAT16 and simd.READS_HALVES):
        narrow = simd.load(b, address, _FLOAT if kind == FLOAT32 else ir.HalfType(), lanes)
    else:
        bits = b.zext(simd.load(b, address, _I16, lanes), _V(I32, lanes))
        narrow = b.shl(bits, bits.type(16)) if kind == BFLOAT16 else simd.half_to_single(b, bits)
        narrow = b.bitcast(narrow, _V(_FLOAT, lanes))
    return b.fpext(narrow, _V(_DOUBLE, lanes))


def _unconverted(b: Any, address: Any) -> Iterator[Any]:
    """Sixteen bfloat16 as float64 over `_UNCONVERTED`, in two parts, and in the order of `place_in_dots`.

    Moving bits is quicker than converting: the sign stays on top, and the rest goes three bits down, behind
    the longer exponent. That scale changes no sum: float64 has room for it.
    """
    words, longs = simd.load(b, address, I32, 8), _V(I64, 4)
    tops = b.shl(words, words.type(16)), words
    even, odd = (b.bitcast(b.ashr(top, words.type(3)), longs) for top in tops)
    both = b.shuffle_vector(even, odd, _V(I32, 8)(list(range(8))))
    for bits in (b.shl(both, both.type(32)), both):
        yield b.bitcast(b.and_(bits, both.type(0x8FFFE << 44)), _V(_DOUBLE, 8))


def _for_kind(b: Any, kind: Any, kinds: range, emit: Callable[[int], None]) -> None:
    for each in kinds:
        with b.if_then(b.icmp_signed("==", kind, I64(each))):
            emit(each)


def _strides(b: Any, count: Any, group: int = GROUP) -> Iterator[tuple[int, Any]]:
    """Two loops over `count` entries, as (lanes, index): whole groups, and then the rest one by one."""
    whole = b.and_(count, I64(-group))
    for lanes, start, stop in ((group, I64(0), whole), (1, whole, count)):
        with cgutils.for_range_slice(b, start, stop, I64(lanes)) as (index, _):
            yield lanes, index


def _lines(b: Any, first: Any, step: Any, rows: Any) -> list[Any]:
    lines = [first]
    for r in range(1, ROWS):
        lines.append(b.select(b.icmp_signed("<", I64(r), rows), b.add(lines[-1], step), lines[-1]))
    return lines
