"""ML-KZG over tiles: all that proof code sees of the commitment scheme.

The paper commits to each matrix whole, which takes an SRS, and an opening, as large as the matrix. Here
each tile has its own commitment. Commitments add, so the verifier weighs the tiles itself:

    W̃(r, c) = Σ_{u,v} eq(r_high, u)·eq(c_high, v)·W̃[u,v](r_low, c_low)

Tiles are listed, and cells numbered, row by row. A tile as large as the matrix is the paper's scheme.
"""

import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .. import curve, field
from ..curve import G1, G2
from ..exact.folds import Sums
from ..exact.limbs import to_limbs
from ..exact.matrix import Floats, Integers, Matrix
from ..field import P, Scalar, Vector
from ..multilinear import eq_table
from ..transcript import Point
from . import mlkzg, pedersen
from .bases import Bases
from .mlkzg import Parameters

SCHEME = "ml-kzg-tiles/1"


class Committer(Protocol):
    """What commits to a tile: ML-KZG's `Parameters` or Pedersen's `Generators`."""

    def commit_integers(self, count: int, table: Integers) -> G1: ...

    def commit(self, table: Vector) -> G1: ...


class Weighted(NamedTuple):
    """A matrix of this shape, times `scale`, with its tiles weighed by the high bits of a point."""

    shape: tuple[int, int]
    scale: Scalar
    row: Point
    column: Point


@dataclass(frozen=True)
class Tiling:
    """Tiles of 2^variables cells: square, or twice as wide as high."""

    variables: int

    @classmethod
    def choose(cls, weights: int) -> "Tiling":
        """The prover pays for one tile's cells; the verifier for the tiles, at most a quarter as many."""
        return cls(
            next((v for v in range(2, mlkzg.MAX_VARIABLES) if 4 * weights <= 4**v), mlkzg.MAX_VARIABLES)
        )

    @classmethod
    def for_model(cls, weights: int) -> "Tiling":
        """For Pedersen tiles. The one opening pays for cells and tiles alike, so both are near √weights."""
        return cls(min(max((weights.bit_length() - 1) // 2, 2), pedersen.MAX_VARIABLES))

    @property
    def low(self) -> tuple[int, int]:
        """How many variables of a row, and of a column, address a cell within a tile."""
        return self.variables // 2, (self.variables + 1) // 2

    @property
    def shape(self) -> tuple[int, int]:
        return 1 << self.low[0], 1 << self.low[1]

    def grid(self, shape: tuple[int, ...]) -> tuple[int, int]:
        return -(-shape[0] // self.shape[0]), -(-shape[1] // self.shape[1])

    def cell(self, row: Point, column: Point) -> Point:
        return column[: self.low[1]] + row[: self.low[0]]

    def bands(self, matrix: Matrix | Floats) -> Iterator[Floats]:
        """The integers of each row of tiles, widened only when its turn comes."""
        held, height = matrix if isinstance(matrix, Matrix) else Matrix(matrix), self.shape[0]
        return (held.widen(slice(top, top + height)) for top in range(0, held.shape[0], height))

    def commit_band(self, parameters: Committer, band: Floats) -> bytes:
        """The compressed commitments of one row of tiles."""
        tiles = self._tiles(band)[:, : len(band) * self.shape[1]].astype(np.int64)
        return curve.compress(
            G1(b"".join(parameters.commit_integers(self.variables, tile) for tile in tiles))
        )

    def weights(self, claim: Weighted) -> Vector:
        down, across = self.grid(claim.shape)
        rows = eq_table(claim.row[self.low[0] :], down, claim.scale)
        return np.ravel(np.outer(rows, eq_table(claim.column[self.low[1] :], across)) % P)

    def combine(self, matrices: Sequence[Matrix], weights: Sequence[Vector]) -> Vector:
        """The weighted sum of every tile, as one table."""
        return self._sums(zip(matrices, weights, strict=True)).scalars().ravel()

    def combine_bytes(self, matrices: Sequence[Matrix], weights: Sequence[Vector]) -> bytes:
        """`field.to_bytes` of that table, which is quicker than the table itself."""
        return self._sums(zip(matrices, weights, strict=True)).to_bytes()

    def open(self, parameters: Parameters, combined: Vector, cell: Point) -> bytes:
        return parameters.open(combined, cell)

    def opening_bases(self, parameters: Parameters) -> list[Bases]:
        return [parameters.basis(count) for count in range(self.variables)]

    def verify(
        self,
        key: Sequence[G2],
        commitments: Bases,
        weights: Sequence[Vector],
        cell: Point,
        value: Scalar,
        opening: bytes,
    ) -> None:
        mlkzg.verify(key, commitments.msm(np.concatenate(weights)), cell, value, opening)

    def matches(self, parameters: Committer, matrices: Iterable[Matrix], commitments: Bases) -> bool:
        """Whether these are the committed matrices. One secret random combination tests every tile."""
        weights: list[Vector] = []

        def weigh(matrix: Matrix) -> tuple[Matrix, Vector]:
            count = math.prod(self.grid(matrix.shape))
            weights.append(field.vector(secrets.randbits(128) for _ in range(count)))
            return matrix, weights[-1]

        combined = self._sums(map(weigh, matrices)).scalars().ravel()  # one matrix is held at a time
        return parameters.commit(combined) == commitments.msm(np.concatenate(weights))

    def _sums(self, weighted: Iterable[tuple[Matrix, Vector]]) -> Sums:
        sums, (height, width) = Sums(*self.shape), self.shape
        for matrix, scalars in weighted:
            limbs = to_limbs(scalars).reshape(*self.grid(matrix.shape), -1)
            # Whole tiles, then the cut ones along the two edges and in the corner: nothing is padded.
            for rows, down in _runs(matrix.shape[0], height):
                for columns, across in _runs(matrix.shape[1], width):
                    part, scale = matrix.stored[rows, columns], limbs[down, across]
                    tiles = part.reshape(len(scale), -1, scale.shape[1], part.shape[1] // scale.shape[1])
                    cells = np.s_[: tiles.shape[1], : tiles.shape[3]]
                    sums.add(cells, tiles.transpose(1, 3, 0, 2), matrix.bits, scale, matrix.shift)
        return sums

    def _tiles(self, band: Floats) -> Floats:
        """One zero-padded tile a row."""
        band = np.pad(
            band, [(0, -length % side) for length, side in zip(band.shape, self.shape, strict=True)]
        )
        return band.reshape(len(band), -1, self.shape[1]).swapaxes(0, 1).reshape(-1, 1 << self.variables)


def _runs(length: int, side: int) -> Iterator[tuple[slice, slice]]:
    """The whole tiles along an axis, then the cut one: their entries, and their numbers."""
    whole = length // side
    if whole:
        yield slice(whole * side), slice(whole)
    if length % side:
        yield slice(whole * side, length), slice(whole, whole + 1)
