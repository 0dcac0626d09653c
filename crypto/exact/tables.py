"""Stacks of integer matrices that are zero outside a few dense pieces, and their multilinear extensions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..field import Vector
from .limbs import DIGITS, fold, fold_digits, to_scalars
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

    def fold_rows(self, row_eq: Floats) -> Vector:
        """M̃_i(r_row, j), shaped (count, width)."""
        digits = np.zeros((DIGITS, self.count, self.width), np.int64)
        for rows, columns, values in self.pieces:
            digits[:, :, columns] += fold(values.mT, self.bits, row_eq[rows])
        return to_scalars(digits)

    def fold_columns(self, column_eq: Floats) -> Vector:
        """M̃_i(j, r_col), shaped (count, height)."""
        return to_scalars(self.column_digits(column_eq, self.height))

    def column_digits(self, column_eq: Floats, height: int) -> Integers:
        digits = np.zeros((DIGITS, self.count, height), np.int64)
        for rows, columns, values in self.pieces:
            digits[:, :, rows] += fold(values, self.bits, column_eq[columns])
        return digits


def evaluate(claims: Sequence[tuple[Table, Floats]], row_eq: Floats) -> Vector:
    """M̃_i(r_row, c) for every matrix of each table, at that table's own column point c."""
    height = max(table.height for table, _ in claims)
    digits = np.concatenate([table.column_digits(column_eq, height) for table, column_eq in claims], axis=1)
    return to_scalars(fold_digits(digits, row_eq[:height]))
