"""Pedersen commitments to tiles: Σ_i tile[i]·G_i, where G_i is the hash of i to G1.

Nobody knows a relation among the G_i, so there is no setup, and binding rests on discrete logarithms alone.
Weights are public, so nothing is blinded.
"""

from functools import cached_property
from threading import Lock

from .. import curve
from ..curve import G1, G1_BYTES
from ..errors import malformed
from ..exact.matrix import Integers
from ..field import Vector
from ..hashing import digest
from .bases import Bases, Tables, no_tables
from .multiples import Multiples

SCHEME = "pedersen-tiles/1"
MAX_VARIABLES = 16
DOMAIN = b"GKR-HND-PEDERSEN-TILES-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"
_LONG = 2048  # entries: a shorter tile gains nothing from `Multiples`
_WARM_UP = 64  # long tiles that are committed first, so that a small model never pays for `Multiples`


class Generators:
    """G_0 … G_{2^variables − 1}. They are derived at first use, and never read from another party."""

    def __init__(self, variables: int, tables: Tables = no_tables):
        if not 0 <= variables <= MAX_VARIABLES:
            raise malformed(f"a tile has {variables} variables, not 0 to {MAX_VARIABLES}")
        self.variables = variables
        self.digest = digest("generators", DOMAIN, bytes([variables]))
        self.bases = Bases(
            1 << variables, self.digest, lambda _: _derive(1 << variables), tables, shifted=False
        )
        self._lock, self._long_tiles = Lock(), 0

    def cached(self) -> list[Bases]:
        """What a home should keep, so that its processes need not hash to the curve again."""
        return [self.bases]

    def commit_integers(self, count: int, table: Integers) -> G1:
        """The commitment to a tile, given its leading entries. G_i does not depend on the tile's size."""
        with self._lock:  # callers are threads, and each table is to be made once
            self._long_tiles += len(table) >= _LONG
            points = self.bases.points
            multiples = self._multiples if len(table) >= _LONG and self._long_tiles > _WARM_UP else None
        if multiples is None:
            return curve.short_msm(G1(points[: len(table) * G1_BYTES]), table)
        return multiples.msm(table)

    def commit(self, table: Vector) -> G1:
        return self.bases.msm(table)

    @cached_property
    def _multiples(self) -> Multiples:
        return Multiples(self.bases.points)


def _derive(count: int) -> G1:
    return curve.hash_to_g1([i.to_bytes(4, "big") for i in range(count)], DOMAIN)
