"""BLS12-381, through blst.

A point is blst's affine form as bytes, and a list of points is their concatenation. Only this module
makes them from outside bytes, which it checks; the point at infinity is all zeros.
"""

import ctypes
from collections.abc import Iterable, Sequence
from ctypes import create_string_buffer
from functools import reduce
from typing import NewType

import numpy as np
from numpy.typing import NDArray

from . import field
from .blst import CORES, FUNCTIONS, array, call, on_all_cores
from .errors import Unavailable, malformed
from .field import Scalar

G1 = NewType("G1", bytes)
G2 = NewType("G2", bytes)

G1_BYTES, G2_BYTES = 96, 192
G1_COMPRESSED, G2_COMPRESSED = 48, 96
INFINITY = G1(bytes(G1_BYTES))
SCALAR_BITS = 255
_BATCH = 256  # points that a thread takes at a time
_SHARE = 4096  # the fewest points of an MSM that are worth a thread and its buckets


def _affine(jacobian: bytes) -> G1:
    return G1(call("p1_to_affine", G1_BYTES, jacobian))


def _one(point: bytes, size: int) -> bytes:
    if len(point) != size:
        raise malformed(f"a point has {len(point)} bytes, not {size}")
    return point


def cut(data: bytes, size: int) -> list[bytes]:
    return [data[i : i + size] for i in range(0, len(data), size)]


def hash_to_g1(messages: Sequence[bytes], domain: bytes) -> G1:
    """RFC 9380's BLS12381G1_XMD:SHA-256_SSWU_RO_ of each message."""

    def batch(start: int) -> bytes:
        part = messages[start : start + _BATCH]
        jacobians = b"".join(call("hash_to_g1", 144, m, len(m), domain, len(domain), None, 0) for m in part)
        return call("p1s_to_affine", len(part) * G1_BYTES, array(jacobians), len(part))

    return G1(b"".join(on_all_cores(batch, range(0, len(messages), _BATCH))))


def compress(points: G1) -> bytes:
    parts = (_one(point, G1_BYTES) for point in cut(points, G1_BYTES))
    return b"".join(call("p1_affine_compress", G1_COMPRESSED, point) for point in parts)


def decompress(data: bytes) -> G1:
    """Points from another party: canonical, on the curve and in the subgroup of order p."""
    return G1(b"".join(on_all_cores(_decompress, cut(data, _BATCH * G1_COMPRESSED))))


def _decompress(data: bytes) -> bytes:
    points = [call("p1_uncompress", G1_BYTES, _one(part, G1_COMPRESSED)) for part in cut(data, G1_COMPRESSED)]
    if not all(map(FUNCTIONS["p1_affine_in_g1"], points)):
        raise malformed("a point is outside the subgroup")
    return b"".join(points)


def serialize(points: G1) -> bytes:
    """Uncompressed, so that reading them back takes no square root."""
    return b"".join(call("p1_affine_serialize", 96, _one(point, G1_BYTES)) for point in cut(points, G1_BYTES))


def deserialize(data: bytes) -> G1:
    """Skips the subgroup check: for parameters whose digest a trusted registration names."""
    return G1(b"".join(call("p1_deserialize", G1_BYTES, _one(part, 96)) for part in cut(data, 96)))


def g2_multiple(scalar: Scalar) -> bytes:
    """[scalar]₂, compressed."""
    jacobian = call("p2_mult", 288, FUNCTIONS["p2_generator"](), field.to_bytes([scalar]), SCALAR_BITS)
    return call("p2_affine_compress", G2_COMPRESSED, call("p2_to_affine", G2_BYTES, jacobian))


def g2_decompress(data: bytes) -> G2:
    point = call("p2_uncompress", G2_BYTES, _one(data, G2_COMPRESSED))
    if point == bytes(G2_BYTES) or not FUNCTIONS["p2_affine_in_g2"](point):
        raise malformed("a G2 point is at infinity or outside the subgroup")
    return G2(point)


def add(left: G1, right: G1) -> G1:
    jacobian = call("p1_from_affine", 144, _one(left, G1_BYTES))
    return _affine(call("p1_add_or_double_affine", 144, jacobian, _one(right, G1_BYTES)))


def shifts(point: G1, bits: int, count: int) -> G1:
    """P, 2^bits·P, 2^(2·bits)·P, …"""
    if point == INFINITY:  # it has no inverse to share with the others
        return G1(point * count)
    jacobians, step = [call("p1_from_affine", 144, _one(point, G1_BYTES))], (1 << bits).to_bytes(8, "little")
    for _ in range(count - 1):
        jacobians.append(call("p1_mult", 144, jacobians[-1], step, bits + 1))
    return G1(call("p1s_to_affine", count * G1_BYTES, array(b"".join(jacobians)), count))


def multiply(point: G1, scalar: Scalar) -> G1:
    jacobian = call("p1_from_affine", 144, _one(point, G1_BYTES))
    return _affine(call("p1_mult", 144, jacobian, field.to_bytes([scalar]), SCALAR_BITS))


def msm(points: G1, scalars: Iterable[Scalar]) -> G1:
    """Σ scalar_i·point_i"""
    return packed_msm(points, field.to_bytes(scalars), threads=1)


def packed_msm(points: G1, scalars: bytes, threads: int = CORES) -> G1:
    """The same for reduced scalars as `field.to_bytes` gives them, on all cores."""
    data = np.frombuffer(scalars, np.uint64).reshape(-1, field.SCALAR_BYTES // 8)
    _one_each(points, len(data))
    words = np.frombuffer(points, np.uint64).reshape(-1, G1_BYTES // 8)
    # Some versions of blst mishandle the point at infinity here.
    terms = np.flatnonzero(words.any(axis=1) & data.any(axis=1))
    shares = np.array_split(terms, max(1, min(threads, len(terms) // _SHARE)))
    return reduce(
        add, on_all_cores(lambda share: _pippenger(G1(words[share].tobytes()), data[share]), shares)
    )


def _pippenger(points: G1, data: NDArray[np.uint64]) -> G1:
    if len(data) < 2:  # some mishandle these too
        return multiply(points, int.from_bytes(data.tobytes(), "little")) if points else INFINITY
    scratch = create_string_buffer(FUNCTIONS["p1s_mult_pippenger_scratch_sizeof"](len(data)))
    arguments = array(points), len(data), array(data.tobytes()), SCALAR_BITS, scratch
    return _affine(call("p1s_mult_pippenger", 144, *arguments))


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
    arguments = array(points), len(digits), array(data), window, buckets, 0, window
    return _affine(call("p1s_tile_pippenger", 144, *arguments))


def _one_each(points: G1, count: int) -> None:
    if len(points) != count * G1_BYTES:
        raise ValueError("an MSM needs one scalar for each point")


def pairings_equal(left: Sequence[tuple[G1, G2]], right: Sequence[tuple[G1, G2]]) -> bool:
    """Π_left e(a, b) = Π_right e(a, b), with one final exponentiation."""
    return bool(FUNCTIONS["fp12_finalverify"](_miller_loop(left), _miller_loop(right)))


def _miller_loop(pairs: Sequence[tuple[G1, G2]]) -> bytes:
    pairs = [pair for pair in pairs if pair[0] != INFINITY]  # e(∞, ·) = 1, which blst's loop does not know
    if not pairs:
        return ctypes.string_at(FUNCTIONS["fp12_one"](), 576)
    g1 = b"".join(_one(a, G1_BYTES) for a, _ in pairs)
    g2 = b"".join(_one(b, G2_BYTES) for _, b in pairs)
    return call("miller_loop_n", 576, array(g2), array(g1), len(pairs))


G = G1(ctypes.string_at(FUNCTIONS["p1_affine_generator"](), G1_BYTES))
H = G2(call("p2_to_affine", G2_BYTES, FUNCTIONS["p2_generator"]()))

_FIVE_G = "b0e7791fb972fe014159aa33a98622da3cdc98ff707965e536d8636b5fcc5ac7a91a8c46e59a00dca575af0f18fb13dc"
if {compress(msm(G1(G + G), [2, 3])), compress(short_msm(G1(G + G), np.array([-995, 1000])))} != {
    bytes.fromhex(_FIVE_G)
}:
    raise Unavailable("this build of blst gives a wrong answer for 5·G; install gkr-hnd again")
