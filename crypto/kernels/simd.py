"""Operations on LLVM's vectors, and what this processor offers. `b` is the builder that emits them."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

from .compiling import I32, I64, pointer

_FLOAT, _DOUBLE, _V = ir.FloatType(), ir.DoubleType(), ir.VectorType
_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
READS_HALVES = "+f16c" in _FEATURES.split(",") or _TRIPLE.startswith(("aarch64", "arm64"))
LANES = 8 if "+avx512f" in _FEATURES.split(",") else 4  # float64 in a register


def load(b: Any, address: Any, kind: Any, lanes: int) -> Any:
    return b.load(pointer(b, address, _V(kind, lanes)), align=1)


def splat(b: Any, value: Any, lanes: int) -> Any:
    first = b.insert_element(_V(value.type, lanes)(None), value, I32(0))
    return b.shuffle_vector(first, first, _V(I32, lanes)(None))


def pick(b: Any, values: Any, lanes: Sequence[int]) -> Any:
    return b.shuffle_vector(values, values, _V(I32, len(lanes))(list(lanes)))


def quads(b: Any, values: Any) -> list[Any]:
    return [pick(b, values, range(first, first + 4)) for first in range(0, values.type.count, 4)]


def zeros(b: Any, lanes: int) -> Any:
    return cgutils.alloca_once_value(b, _V(_DOUBLE, lanes)(None))


def multiply_add(b: Any, place: Any, left: Any, right: Any) -> None:
    b.store(b.fadd(b.load(place), b.fmul(left, right, flags=["contract"]), flags=["contract"]), place)


def total(b: Any, values: Any) -> Any:
    while (half := values.type.count // 2) > 0:
        values = b.fadd(pick(b, values, range(half)), pick(b, values, range(half, 2 * half)))
    return b.extract_element(values, I32(0))


def transposed(b: Any, square: Sequence[Any]) -> list[Any]:
    """Of four vectors of four."""
    upper, lower = (b.shuffle_vector(*square[k : k + 2], _V(I32, 8)(list(range(8)))) for k in (0, 2))
    return [b.shuffle_vector(upper, lower, _V(I32, 4)(list(range(r, 16, 4)))) for r in range(4)]


def integers(b: Any, values: Any) -> Any:
    """As int64, which AVX2 cannot convert to. The low bits of v + 1.5·2^(52 + e) are v/2^e, rounded."""
    doubles, words = values.type, _V(I64, values.type.count)
    coarse, fine = doubles(1.5 * 2.0**84), doubles(1.5 * 2.0**52)
    high = b.fadd(values, coarse)
    low = b.fadd(b.fsub(values, b.fsub(high, coarse)), fine)
    return b.add(
        b.shl(b.bitcast(high, words), words(32)), b.sub(b.bitcast(low, words), b.bitcast(fine, words))
    )


def half_to_single(b: Any, bits: Any) -> Any:
    """The bits of a finite float16 as those of a float32. LLVM would call a library that Numba lacks."""
    words, singles = bits.type, _V(_FLOAT, bits.type.count)
    size = b.and_(bits, words(0x7FFF))
    normal = b.add(b.shl(size, words(13)), words(127 - 15 << 23))
    subnormal = b.bitcast(b.fmul(b.sitofp(size, singles), singles(2.0**-24)), words)
    sign = b.shl(b.xor(bits, size), words(16))
    return b.or_(sign, b.select(b.icmp_signed("<", size, words(0x400)), subnormal, normal))


def prefetch(b: Any, address: Any, level: int = 1) -> None:
    """Only a hint, so any address is safe."""
    place = pointer(b, address, ir.IntType(8))
    kind = ir.FunctionType(ir.VoidType(), [place.type, I32, I32, I32])
    b.call(
        cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0"),
        [place, I32(0), I32(4 - level), I32(1)],
    )
