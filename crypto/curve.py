"""BLS12-381 through the C API of blst, which the blspy and ckzg extensions export. All ctypes is here.

A point is blst's affine form as bytes, and a list of points is their concatenation. Only this module
makes them, from bytes that it has checked; the point at infinity is all zeros.
"""

import ctypes
import importlib.util
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_char_p, c_size_t, c_void_p, create_string_buffer
from multiprocessing import cpu_count
from typing import Any, NewType, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import field
from .errors import Unavailable, malformed
from .field import Scalar

G1 = NewType("G1", bytes)
G2 = NewType("G2", bytes)

G1_BYTES, G2_BYTES = 96, 192
G1_COMPRESSED, G2_COMPRESSED = 48, 96
INFINITY = G1(bytes(G1_BYTES))
SCALAR_BITS = 255
_BATCH = 256  # points that a thread takes at a time

T = TypeVar("T")

_POINTER, _SIZE = c_void_p, c_size_t
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    # name: (result, arguments…)
    "p1_affine_generator": (_POINTER,),
    "p2_generator": (_POINTER,),
    "hash_to_g1": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER, _SIZE),
    "p1_uncompress": (ctypes.c_int, _POINTER, _POINTER),
    "p2_uncompress": (ctypes.c_int, _POINTER, _POINTER),
    "p1_deserialize": (ctypes.c_int, _POINTER, _POINTER),
    "p1_affine_serialize": (None, _POINTER, _POINTER),
    "p1_affine_compress": (None, _POINTER, _POINTER),
    "p2_affine_compress": (None, _POINTER, _POINTER),
    "p1_affine_in_g1": (ctypes.c_bool, _POINTER),
    "p2_affine_in_g2": (ctypes.c_bool, _POINTER),
    "p1_from_affine": (None, _POINTER, _POINTER),
    "p1_to_affine": (None, _POINTER, _POINTER),
    "p1s_to_affine": (None, _POINTER, _POINTER, _SIZE),
    "p2_to_affine": (None, _POINTER, _POINTER),
    "p1_add_or_double_affine": (None, _POINTER, _POINTER, _POINTER),
    "p1_mult": (None, _POINTER, _POINTER, _POINTER, _SIZE),
    "p2_mult": (None, _POINTER, _POINTER, _POINTER, _SIZE),
    "p1s_mult_pippenger_scratch_sizeof": (_SIZE, _SIZE),
    "p1s_mult_pippenger": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER),
    "p1s_tile_pippenger": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER, _SIZE, _SIZE),
    "miller_loop_n": (None, _POINTER, _POINTER, _POINTER, _SIZE),
    "fp12_finalverify": (ctypes.c_bool, _POINTER, _POINTER),
    "fp12_one": (_POINTER,),
}


def _load() -> dict[str, Any]:
    carrier = "blspy" if sys.version_info < (3, 13) else "ckzg"
    spec = importlib.util.find_spec(carrier)
    if spec is None:
        raise Unavailable(f"the package {carrier} is missing; install gkr-hnd again")
    library, functions = ctypes.CDLL(spec.origin), {}
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name] = getattr(library, f"blst_{name}")
        functions[name].restype, functions[name].argtypes = result, arguments
    return functions


_blst = _load()


def _call(name: str, size: int, *arguments: Any) -> bytes:
    """blst writes its result through the first argument."""
    result = create_string_buffer(size)
    if _blst[name](result, *arguments):
        raise malformed("a point is not on the curve")
    return result.raw


def _array(items: bytes) -> Any:
    """blst takes an array of pointers; a null second one means that the items follow the first."""
    return (c_char_p * 2)(items, None)


def _affine(jacobian: bytes) -> G1:
    return G1(_call("p1_to_affine", G1_BYTES, jacobian))


def _one(point: bytes, size: int) -> bytes:
    if len(point) != size:
        raise malformed(f"a point has {len(point)} bytes, not {size}")
    return point


def cut(data: bytes, size: int) -> list[bytes]:
    return [data[i : i + size] for i in range(0, len(data), size)]


def on_all_cores(work: Callable[[T], bytes], parts: Sequence[T]) -> bytes:
    """The results, joined in order. ctypes releases the GIL, and no thread is left to meet a fork."""
    if len(parts) < 2:
        return b"".join(map(work, parts))
    with ThreadPoolExecutor(cpu_count()) as pool:
        return b"".join(pool.map(work, parts))


def hash_to_g1(messages: Sequence[bytes], domain: bytes) -> G1:
    """RFC 9380's BLS12381G1_XMD:SHA-256_SSWU_RO_ of each message."""

    def batch(start: int) -> bytes:
        part = messages[start : start + _BATCH]
        jacobians = b"".join(_call("hash_to_g1", 144, m, len(m), domain, len(domain), None, 0) for m in part)
        return _call("p1s_to_affine", len(part) * G1_BYTES, _array(jacobians), len(part))

    return G1(on_all_cores(batch, range(0, len(messages), _BATCH)))


def compress(points: G1) -> bytes:
    parts = (_one(point, G1_BYTES) for point in cut(points, G1_BYTES))
    return b"".join(_call("p1_affine_compress", G1_COMPRESSED, point) for point in parts)


def decompress(data: bytes) -> G1:
    """Points from another party: canonical, on the curve and in the subgroup of order p."""
    points = [
        _call("p1_uncompress", G1_BYTES, _one(part, G1_COMPRESSED)) for part in cut(data, G1_COMPRESSED)
    ]
    if not all(map(_blst["p1_affine_in_g1"], points)):
        raise malformed("a point is outside the subgroup")
    return G1(b"".join(points))


def serialize(points: G1) -> bytes:
    """Uncompressed, so that reading them back takes no square root."""
    return b"".join(
        _call("p1_affine_serialize", 96, _one(point, G1_BYTES)) for point in cut(points, G1_BYTES)
    )


def deserialize(data: bytes) -> G1:
    """Skips the subgroup check: for parameters whose digest a trusted registration names."""
    return G1(b"".join(_call("p1_deserialize", G1_BYTES, _one(part, 96)) for part in cut(data, 96)))


def g2_multiple(scalar: Scalar) -> bytes:
    """[scalar]₂, compressed."""
    jacobian = _call("p2_mult", 288, _blst["p2_generator"](), field.to_bytes([scalar]), SCALAR_BITS)
    return _call("p2_affine_compress", G2_COMPRESSED, _call("p2_to_affine", G2_BYTES, jacobian))


def g2_decompress(data: bytes) -> G2:
    point = _call("p2_uncompress", G2_BYTES, _one(data, G2_COMPRESSED))
    if point == bytes(G2_BYTES) or not _blst["p2_affine_in_g2"](point):
        raise malformed("a G2 point is at infinity or outside the subgroup")
    return G2(point)


def add(left: G1, right: G1) -> G1:
    jacobian = _call("p1_from_affine", 144, _one(left, G1_BYTES))
    return _affine(_call("p1_add_or_double_affine", 144, jacobian, _one(right, G1_BYTES)))


def shifts(point: G1, bits: int, count: int) -> G1:
    """P, 2^bits·P, 2^(2·bits)·P, …"""
    if point == INFINITY:  # it has no inverse to share with the others
        return G1(point * count)
    jacobians, step = [_call("p1_from_affine", 144, _one(point, G1_BYTES))], (1 << bits).to_bytes(8, "little")
    for _ in range(count - 1):
        jacobians.append(_call("p1_mult", 144, jacobians[-1], step, bits + 1))
    return G1(_call("p1s_to_affine", count * G1_BYTES, _array(b"".join(jacobians)), count))


def multiply(point: G1, scalar: Scalar) -> G1:
    jacobian = _call("p1_from_affine", 144, _one(point, G1_BYTES))
    return _affine(_call("p1_mult", 144, jacobian, field.to_bytes([scalar]), SCALAR_BITS))


def msm(points: G1, scalars: Iterable[Scalar]) -> G1:
    """Σ scalar_i·point_i"""
    data = np.frombuffer(field.to_bytes(scalars), np.uint8).reshape(-1, field.SCALAR_BYTES)
    _one_each(points, len(data))
    if points.find(INFINITY) >= 0:  # some versions of blst mishandle it here
        words = np.frombuffer(points, np.uint64).reshape(len(data), -1)
        finite = words.any(axis=1)
        points, data = G1(words[finite].tobytes()), data[finite]
    if len(data) < 2:  # and batches of fewer than two
        return multiply(points, int.from_bytes(data.tobytes(), "little")) if points else INFINITY
    scratch = create_string_buffer(_blst["p1s_mult_pippenger_scratch_sizeof"](len(data)))
    arguments = _array(points), len(data), _array(data.tobytes()), SCALAR_BITS, scratch
    return _affine(_call("p1s_mult_pippenger", 144, *arguments))


def short_msm(points: G1, integers: NDArray[np.int64]) -> G1:
    """The same for integers within ±(2^62 − 1), at a cost that follows their usual width."""
    usual, widest = int(4 * np.abs(integers).mean()).bit_length() + 1, max(4, len(integers).bit_length() - 3)
    window = max(4, -(-usual // -(-usual // min(widest, 15))))
    half, sums = 1 << window - 1, []
    while integers.any():
        digits = ((integers + half) & (2 * half - 1)) - half
        sums.append(digit_msm(points, digits, window))
        integers = (integers - digits) >> window
    return msm(G1(b"".join(sums)), [1 << window * k for k in range(len(sums))])


def digit_msm(points: G1, digits: NDArray[np.int64], window: int) -> G1:
    """One pass of Pippenger's buckets, for digits in [−2^(window−1), 2^(window−1))."""
    _one_each(points, len(digits))
    if not 2 <= window <= 15:
        raise ValueError("a window has 2 to 15 bits")
    if len(digits) < 2:
        return msm(points, [digit % field.P for digit in digits.tolist()])
    # blst reads a window that ends at the scalar's last bit as two's complement.
    data, buckets = (
        digits.astype("<i2" if window > 8 else "i1").tobytes(),
        create_string_buffer(192 << window - 1),
    )
    arguments = _array(points), len(digits), _array(data), window, buckets, 0, window
    return _affine(_call("p1s_tile_pippenger", 144, *arguments))


def _one_each(points: G1, count: int) -> None:
    if len(points) != count * G1_BYTES:
        raise ValueError("an MSM needs one scalar for each point")


def pairings_equal(left: Sequence[tuple[G1, G2]], right: Sequence[tuple[G1, G2]]) -> bool:
    """Π_left e(a, b) = Π_right e(a, b), with one final exponentiation."""
    return bool(_blst["fp12_finalverify"](_miller_loop(left), _miller_loop(right)))


def _miller_loop(pairs: Sequence[tuple[G1, G2]]) -> bytes:
    pairs = [pair for pair in pairs if pair[0] != INFINITY]  # e(∞, ·) = 1, which blst's loop does not know
    if not pairs:
        return ctypes.string_at(_blst["fp12_one"](), 576)
    g1 = b"".join(_one(a, G1_BYTES) for a, _ in pairs)
    g2 = b"".join(_one(b, G2_BYTES) for _, b in pairs)
    return _call("miller_loop_n", 576, _array(g2), _array(g1), len(pairs))


G = G1(ctypes.string_at(_blst["p1_affine_generator"](), G1_BYTES))
H = G2(_call("p2_to_affine", G2_BYTES, _blst["p2_generator"]()))

_FIVE_G = "b0e7791fb972fe014159aa33a98622da3cdc98ff707965e536d8636b5fcc5ac7a91a8c46e59a00dca575af0f18fb13dc"
if {compress(msm(G1(G + G), [2, 3])), compress(short_msm(G1(G + G), np.array([-995, 1000])))} != {
    bytes.fromhex(_FIVE_G)
}:
    raise Unavailable("this build of blst gives a wrong answer for 5·G; install gkr-hnd again")
