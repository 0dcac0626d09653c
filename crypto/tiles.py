"""ML-KZG over square tiles: all that proof code sees of the commitment scheme.

The paper commits to each matrix whole, which takes an SRS, and an opening, as large as the matrix. Here
each tile has its own commitment. Commitments add, so the verifier weighs the tiles itself:

    W̃(r, c) = Σ_{u,v} eq(r_high, u)·eq(c_high, v)·W̃[u,v](r_low, c_low)

Tiles are listed, and cells numbered, row by row. A tile as large as the matrix is the paper's scheme.
"""

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import curve, field, mlkzg
from .curve import G1, G2
from .field import P, Scalar, Vector
from .limbs import DIGITS, fold, to_limbs, to_scalars
from .matrix import Floats, Matrix
from .mlkzg import Parameters
from .multilinear import eq_table, variables
from .transcript import Point

SCHEME = "ml-kzg-tiles/1"
MAX_SIDE = 1 << mlkzg.MAX_VARIABLES // 2
_BATCH = 64  # tiles that are gathered for one matrix product


class Weighted(NamedTuple):
    """A matrix of this shape, times `scale`, with its tiles weighed by the high bits of a point."""

    shape: tuple[int, int]
    scale: Scalar
    row: Point
    column: Point


@dataclass(frozen=True)
class Tiling:
    side: int

    @classmethod
    def choose(cls, weights: int) -> "Tiling":
        """The prover pays for the cells of one tile, and the verifier for the number of tiles."""
        side = 2
        while side < MAX_SIDE and weights > side**4 // 4:
            side *= 2
        return cls(side)

    @property
    def low(self) -> int:
        """How many variables of each axis address a cell within a tile."""
        return variables(self.side)

    def grid(self, shape: tuple[int, int]) -> tuple[int, int]:
        return -(-shape[0] // self.side), -(-shape[1] // self.side)

    def cell(self, row: Point, column: Point) -> Point:
        return column[: self.low] + row[: self.low]

    def bands(self, matrix: Floats) -> Iterator[Floats]:
        return (matrix[top : top + self.side] for top in range(0, len(matrix), self.side))

    def commit_band(self, parameters: Parameters, band: Floats) -> bytes:
        """The compressed commitments of one row of tiles."""
        tiles = self._tiles(band)[:, : len(band) * self.side].astype(np.int64)
        return curve.compress(G1(b"".join(parameters.commit_integers(2 * self.low, tile) for tile in tiles)))

    def weights(self, claim: Weighted) -> Vector:
        down, across = self.grid(claim.shape)
        rows = eq_table(claim.row[self.low :], down, claim.scale)
        return np.ravel(np.outer(rows, eq_table(claim.column[self.low :], across)) % P)

    def combine(self, matrices: Sequence[Matrix], weights: Sequence[Vector]) -> Vector:
        """The weighted sum of every tile, as one table."""
        digits = np.zeros((DIGITS, self.side**2), np.int64)
        for matrix, scalars in zip(matrices, weights, strict=True):
            limbs, across = to_limbs(scalars), self.grid(matrix.values.shape)[1]
            step = self.side * max(1, _BATCH // across)
            for top in range(0, len(matrix.values), step):
                tiles, first = self._tiles(matrix.values[top : top + step]), top // self.side * across
                digits += fold(tiles.T, matrix.bits, limbs[first : first + len(tiles)])
                spill = digits[:-1] >> 16  # carry a little, so that no number of tiles overflows
                digits[:-1] &= 0xFFFF
                digits[1:] += spill
        return to_scalars(digits)

    def open(self, parameters: Parameters, combined: Vector, cell: Point) -> bytes:
        return parameters.open(combined, cell)

    def verify(
        self,
        key: Sequence[G2],
        commitments: Sequence[G1],
        weights: Sequence[Vector],
        cell: Point,
        value: Scalar,
        opening: bytes,
    ) -> None:
        combined = curve.msm(G1(b"".join(commitments)), np.concatenate(weights))
        mlkzg.verify(key, combined, cell, value, opening)

    def matches(self, parameters: Parameters, matrices: Sequence[Matrix], commitments: Sequence[G1]) -> bool:
        """Whether these are the committed matrices. One secret random combination tests every tile."""
        counts = (len(points) // curve.G1_BYTES for points in commitments)
        weights = [field.vector(secrets.randbits(128) for _ in range(count)) for count in counts]
        expected = curve.msm(G1(b"".join(commitments)), np.concatenate(weights))
        return parameters.commit(self.combine(matrices, weights)) == expected

    def _tiles(self, rows: Floats) -> Floats:
        """One zero-padded tile a row."""
        down, across = self.grid(rows.shape)
        if rows.shape != (down * self.side, across * self.side):
            rows = np.pad(rows, [(0, -length % self.side) for length in rows.shape])
        return rows.reshape(down, self.side, across, self.side).swapaxes(1, 2).reshape(down * across, -1)
