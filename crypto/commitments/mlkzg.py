"""The paper's multilinear KZG. A table with fewer variables than the parameters uses their last ones."""

import secrets
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from .. import curve
from ..curve import G1, G1_BYTES, G2, G2_COMPRESSED
from ..errors import Reason, Rejected, malformed
from ..exact.matrix import Integers
from ..field import P, Scalar, Vector
from ..hashing import digest
from ..header import with_header, without_header
from ..multilinear import eq_table, halves, variables
from .bases import Bases, Tables, no_tables

MAX_VARIABLES = 14


class Parameters:
    """The SRS as its file has it: m, then [τ_j]₂, then the bases [χ_b(τ_{m−k:})]₁ for k = 0 … m."""

    def __init__(self, data: bytes, tables: Tables = no_tables):
        body = without_header("parameters", data)
        if not body or body[0] > MAX_VARIABLES:
            raise malformed("the parameters have too many variables")
        self.data, self.variables = data, body[0]
        split = 1 + self.variables * G2_COMPRESSED
        self.g2, self._g1 = body[1:split], body[split:]
        if len(self._g1) != ((2 << self.variables) - 1) * G1_BYTES:
            raise malformed("the parameters have the wrong length")
        self._bases: dict[int, Bases] = {}
        self._tables = tables

    @classmethod
    def generate(cls, count: int = MAX_VARIABLES) -> Self:
        """τ lives in this frame alone. Whoever kept it could open any commitment to anything."""
        tau = [1 + secrets.randbelow(int(P) - 1) for _ in range(count)]
        levels = [[curve.multiply(curve.G, chi) for chi in eq_table(tau)]]
        while len(level := levels[-1]) > 1:
            # χ_b(τ_{j+1:}) = χ_{0b}(τ_{j:}) + χ_{1b}(τ_{j:})
            levels.append(list(map(curve.add, level[0::2], level[1::2])))
        g1 = curve.serialize(G1(b"".join(point for level in reversed(levels) for point in level)))
        return cls(with_header("parameters", bytes([count]) + b"".join(map(curve.g2_multiple, tau)) + g1))

    @cached_property
    def digest(self) -> bytes:
        return digest("parameters", self.data)

    def basis(self, count: int) -> Bases:
        if count not in self._bases:
            start = ((1 << count) - 1) * G1_BYTES
            encoded = self._g1[start : 2 * start + G1_BYTES]
            self._bases[count] = Bases(1 << count, encoded, curve.deserialize, self._tables)
        return self._bases[count]

    def commit_integers(self, count: int, table: Integers) -> G1:
        """[f(τ)]₁ for a table in `count` variables, given its leading entries."""
        return curve.short_msm(G1(self.basis(count).points[: len(table) * G1_BYTES]), table)

    def commit(self, table: Vector) -> G1:
        return self.basis(variables(len(table))).msm(table)

    def open(self, table: Vector, point: Sequence[Scalar]) -> bytes:
        """Q_j = [q_j(τ_{>j})]₁, compressed, where q_j = f(r_{<j}, 1, ·) − f(r_{<j}, 0, ·)."""
        quotients = []
        for r in point:
            low, high = halves(table)
            quotient = (high - low) % P
            quotients.append(self.commit(quotient))
            table = (low + quotient * r) % P
        return curve.compress(G1(b"".join(quotients)))


def verifying_key(g2: bytes) -> list[G2]:
    return [curve.g2_decompress(point) for point in curve.cut(g2, G2_COMPRESSED)]


def verify(key: Sequence[G2], commitment: G1, point: Sequence[Scalar], value: Scalar, opening: bytes) -> None:
    """The paper's equation with each r_j moved into G1, where multiplying is cheaper."""
    if len(opening) != len(point) * curve.G1_COMPRESSED:
        raise malformed(f"an opening has {len(opening)} bytes, not {len(point) * curve.G1_COMPRESSED}")
    quotients = curve.decompress(opening)
    # e(cm − [v]₁ + Σ_j r_j·Q_j, G₂) = Π_j e(Q_j, [τ_j]₂)
    left = curve.add(commitment, curve.msm(G1(curve.G + quotients), [-value % P, *point]))
    right = zip(map(G1, curve.cut(quotients, G1_BYTES)), key[len(key) - len(point) :], strict=True)
    if not curve.pairings_equal([(left, curve.H)], list(right)):
        raise Rejected(Reason.OPENING, "the proof does not open the registered weights")
