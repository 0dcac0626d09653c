"""The prover's side of a sum-check over the rows and columns of a product of tables, columns first."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from .field import ONE, ZERO, P, Scalar, Vector, vector
from .multilinear import evaluate, variables
from .sumcheck import Term, prove_sumcheck
from .transcript import Transcript


def padded(table: Vector) -> Vector:
    """With zeros, to a power of two along each axis."""
    shape = tuple(1 << variables(length) for length in table.shape)
    if shape == table.shape:
        return table
    result = np.full(shape, ZERO, dtype=object)
    result[tuple(map(slice, table.shape))] = table
    return result


def prove_grid(
    transcript: Transcript, factors: Sequence[Vector], shape: tuple[int, int], degree: int
) -> tuple[tuple[Scalar, ...], list[Scalar]]:
    """The messages, and each factor's value at their point. A factor of one row or column is broadcast."""
    factors = [padded(factor) for factor in factors]
    columns = prove_sumcheck(transcript, [_over_columns(factors, 1 << shape[0])], shape[1], degree)
    bound = [f[:, 0] if f.shape[1] == 1 else evaluate(f, columns.point) for f in factors]
    constant = prod((f[0] for f in bound if len(f) == 1), start=ONE) % P
    term = Term(vector([constant]), [f[None] for f in bound if len(f) > 1])
    rows = prove_sumcheck(transcript, [term], shape[0], degree)
    values = [f[0] if len(f) == 1 else evaluate(f, rows.point).item() for f in bound]
    return columns.messages + rows.messages, values


def _over_columns(factors: Sequence[Vector], height: int) -> Term:
    """While columns are bound, the factors that depend on the row alone only weigh the rows."""
    weights = reduce(
        lambda w, f: w * f[:, 0] % P, (f for f in factors if f.shape[1] == 1), np.full(height, ONE, object)
    )
    shared = [f for f in factors if f.shape[1] > 1 and len(f) == 1]
    full = [f for f in factors if f.shape[1] > 1 and len(f) > 1]
    if len(full) == 1:  # the summand is linear in it, so its rows can be summed once and for all
        return Term(vector([ONE]), [*shared, (weights @ full[0] % P)[None]])
    return Term(weights if full else vector([weights.sum()]), [*shared, *full])
