"""The prover's side of a sum-check over the rows and columns of a product of tables, columns first.

A table is only ever multiplied by vectors, from either side. So one of rank r need not be written out, and
costs r·(rows + columns) operations. The messages are those of the table written out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .exact.limbs import LIMBS, to_limbs, weigh_rows
from .field import ONE, ZERO, P, Scalar, Vector, vector
from .multilinear import eq_table, variables
from .sumcheck import Term, prove_sumcheck
from .transcript import Transcript


@dataclass(frozen=True)
class _Factored:
    left: Vector  # (rows, r)
    right: Vector  # (r, columns)

    __array_ufunc__ = None  # so that NumPy leaves `array @ self` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]


class LowRank(_Factored):
    """left @ right"""

    def __matmul__(self, other: Vector) -> Vector:
        return np.asarray(self.left @ (self.right @ other % P))

    def __rmatmul__(self, other: Vector) -> Vector:
        return np.asarray(other @ self.left % P @ self.right)


class Causal(_Factored):
    """The square left @ right, with zeros above the diagonal. Its products are running sums."""

    def __matmul__(self, other: Vector) -> Vector:
        return _running(self.left.T, self.right, other.T).T

    def __rmatmul__(self, other: Vector) -> Vector:
        return _running(self.right[:, ::-1], self.left.T[:, ::-1], other[..., ::-1])[..., ::-1]


Table = Vector | LowRank | Causal


def padded(table: Vector, shape: tuple[int, ...] = ()) -> Vector:
    """With zeros, to `shape` or else to a power of two along each axis."""
    shape = shape or tuple(1 << variables(length) for length in table.shape)
    if shape == table.shape:
        return table
    result = np.full(shape, ZERO, dtype=object)
    result[tuple(map(slice, table.shape))] = table
    return result


def at_row(table: Table, row: Sequence[Scalar]) -> Vector:
    """Ã(row, ·)"""
    return np.asarray(eq_table(row, table.shape[0]) @ table % P)


def at_column(table: Table, column: Sequence[Scalar]) -> Vector:
    """Ã(·, column)"""
    return np.asarray(table @ eq_table(column, table.shape[1]) % P)


def prove_grid(
    transcript: Transcript, factors: Sequence[Table], shape: tuple[int, int], degree: int
) -> tuple[tuple[Scalar, ...], list[Scalar]]:
    """The messages, and each factor's value at their point.

    A factor of one row or column is broadcast. With a `LowRank` or a `Causal` factor, at most one other has
    both rows and columns, and the two are not of one kind.
    """
    factors = [_padded(factor) for factor in factors]
    columns = prove_sumcheck(transcript, [_over_columns(factors, 1 << shape[0])], shape[1], degree)
    bound = [at_column(f, columns.point if f.shape[1] > 1 else ()) for f in factors]
    constant = prod((f[0] for f in bound if len(f) == 1), start=ONE) % P
    term = Term(vector([constant]), [f[None] for f in bound if len(f) > 1])
    rows = prove_sumcheck(transcript, [term], shape[0], degree)
    varying = iter(rows.evaluations[0])
    return columns.messages + rows.messages, [(f if len(f) == 1 else next(varying))[0] for f in bound]


def _over_columns(factors: Sequence[Table], height: int) -> Term:
    """While columns are bound, whatever depends on the row alone only weighs the rows."""
    weights: Vector = np.full((1, height), ONE, dtype=object)  # a row for each rank of a `LowRank`
    lines: list[Vector] = []
    full: list[Vector | Causal] = []
    for factor in factors:
        if isinstance(factor, LowRank):
            weights = weights * factor.left.T % P
            lines.append(factor.right)
        elif isinstance(factor, Causal) or min(factor.shape) > 1:
            full.append(factor)
        elif factor.shape[1] == 1:
            weights = weights * factor.T % P
        else:
            lines.append(factor)
    if not full:
        return Term(weights.sum(axis=1), lines)
    if len(full) == 1:  # the summand is linear in it, so its rows can be summed once and for all
        return Term(np.full(len(weights), ONE, dtype=object), [*lines, _sum_rows(weights, full[0])])
    return Term(weights[0], [*lines, *map(np.asarray, full)])


def _sum_rows(weights: Vector, table: Vector | Causal) -> Vector:
    if isinstance(table, Causal) or len(weights) == 1:  # limbs pay only when they are used again
        return np.asarray(weights @ table % P)
    limbs = to_limbs(table.ravel()).reshape(*table.shape, LIMBS)
    return np.stack([weigh_rows(row, limbs) for row in weights])


def _padded(table: Table) -> Table:
    if not isinstance(table, _Factored):
        return padded(table)
    rank, (height, width) = len(table.right), (1 << variables(length) for length in table.shape)
    return type(table)(padded(table.left, (height, rank)), padded(table.right, (rank, width)))


def _running(outer: Vector, inner: Vector, values: Vector) -> Vector:
    """Σ_j outer[j, t]·Σ_{u ≤ t} inner[j, u]·values[…, u]"""
    return np.asarray(sum(a * np.cumsum(b * values, axis=-1) for a, b in zip(outer, inner, strict=True)))
