"""Stacks of integer matrices that are zero outside a few dense pieces, and their multilinear extensions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..field import Vector
from .folds import Sums
from .limbs import LIMBS, weigh_limbs
from .matrix import Floats, Integers, peak

Index = slice | Integers  # an array of indices holds none twice


class Piece(NamedTuple):
    rows: Index
    columns: Index
    values: Integers  # (count, rows, columns)


@dataclass(frozen=True)
class Table:
    """`count` matrices of one shape, each the sum of its pieces. `*_eq` arguments are limbs of eq tables."""

    height: int
    width: int
    pieces: Sequence[Piece]

    @classmethod
    def dense(cls, matrix: Integers) -> Self:
        height, width = matrix.shape
        return cls(height, width, [Piece(slice(height), slice(width), matrix[None])])

    @property
    def count(self) -> int:
        return len(self.pieces[0].values)

    @cached_property
    def bits(self) -> int:
        return max(peak(piece.values) for piece in self.pieces).bit_length()

    def row_sums(self, row_eq: Floats) -> Sums:
        """M̃_i(r_row, j), shaped (count, width)."""
        sums = Sums(self.count, self.width)
        for rows, columns, values in self.pieces:
            sums.add(np.s_[:, columns], values.mT[:, :, None], self.bits, row_eq[rows])
        return sums

    def column_sums(self, column_eq: Floats, height: int) -> Sums:
        """M̃_i(j, r_col), shaped (count, height)."""
        sums = Sums(self.count, height)
        for rows, columns, values in self.pieces:
            sums.add(np.s_[:, rows], values[:, :, None], self.bits, column_eq[columns])
        return sums


def evaluate(claims: Sequence[tuple[Table, Floats]], row_eq: Floats) -> Vector:
    """M̃_i(r_row, c) for every matrix of each table, at that table's own column point c."""
    height = max(table.height for table, _ in claims)
    distinct = {(id(table), id(column_eq)): (table, column_eq) for table, column_eq in claims}
    sums = {
        key: table.column_sums(column_eq, height).to_bytes() for key, (table, column_eq) in distinct.items()
    }
    folded = b"".join(sums[id(table), id(column_eq)] for table, column_eq in claims)
    limbs = np.frombuffer(folded, "<u2").reshape(-1, height, LIMBS).swapaxes(0, 1)
    return weigh_limbs(row_eq[:height], limbs.astype(np.float64, "C"))
