"""Multilinear extensions of tables. Variable k is bit k of the index, and missing entries are zero."""

from collections.abc import Sequence

import numpy as np

from .field import ONE, ZERO, P, Scalar, Vector, vector


def variables(length: int) -> int:
    """⌈log₂ length⌉"""
    return (length - 1).bit_length()


def eq(left: Sequence[Scalar], right: Sequence[Scalar]) -> Scalar:
    """Π_k (x_k·y_k + (1 − x_k)(1 − y_k)), the paper's β."""
    result = ONE
    for x, y in zip(left, right, strict=True):
        result = result * (x * y + (1 - x) * (1 - y)) % P
    return result


def eq_table(point: Sequence[Scalar], length: int | None = None, scale: Scalar = ONE) -> Vector:
    """scale·eq(point, i) for i < length, or for the whole cube."""
    length = 1 << len(point) if length is None else length
    low = variables(length)
    if low > len(point):
        raise ValueError("the point has too few variables for the table")
    for r in point[low:]:
        scale = scale * (1 - r) % P
    if low <= 4:
        table = [scale]
        for r in point[:low]:
            ones = [x * r % P for x in table]
            table = [(x - one) % P for x, one in zip(table, ones, strict=True)] + ones
        return vector(table[:length])
    # One product an entry, from the tables of the two halves of the point.
    inner = eq_table(point[: low // 2])
    outer = eq_table(point[low // 2 : low], -(-length // len(inner)), scale)
    return np.asarray(np.outer(outer, inner).ravel()[:length] % P)


def halves(table: Vector) -> tuple[Vector, Vector]:
    """The table at 0 and at 1 in the lowest variable of its last axis."""
    if table.shape[-1] % 2:
        table = np.concatenate([table, np.full((*table.shape[:-1], 1), ZERO, dtype=object)], axis=-1)
    return table[..., 0::2], table[..., 1::2]


def evaluate(table: Vector, point: Sequence[Scalar]) -> Vector:
    """Bind every variable of the last axis."""
    return np.asarray(table @ eq_table(point, table.shape[-1]) % P, dtype=object)
