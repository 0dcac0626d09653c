"""Integer tables times field vectors, against Python's integers."""

import random

import numpy as np
import pytest

from gkr_hnd.crypto import field
from gkr_hnd.crypto.exact.folds import Sums
from gkr_hnd.crypto.exact.limbs import to_limbs
from gkr_hnd.crypto.exact.tables import Piece, Table, evaluate
from gkr_hnd.crypto.field import P

FULL_LIMBS = 2**254 - 1


def scalars(length, seed=0):
    rng = random.Random(seed)
    return field.vector(rng.randrange(P) for _ in range(length))


def integers(bits, *shape):
    return np.random.default_rng(bits).integers(-(2**bits) + 1, 2**bits, shape)


def folded(values, bits, vector):
    stack = values.reshape(-1, values.shape[-2], 1, values.shape[-1])
    sums = Sums(*stack.shape[:2])
    sums.add(..., stack, bits, to_limbs(vector))
    return sums.scalars().reshape(values.shape[:-1]).tolist()


def expected(values, vector):
    return (values.astype(np.int64).astype(object) @ vector % P).tolist()


@pytest.mark.parametrize("length", [1, 2, 33, 257, 8193, 40000])
@pytest.mark.parametrize("order", "CF")
def test_the_largest_limbs_at_every_width(length, order):
    vector = [FULL_LIMBS] * length
    for bits in range(63) if length < 1000 else (26, 48, 62):
        entries = [2**bits - 1, 1 - 2**bits, -(2**bits // 2)]
        values = np.repeat(np.array(entries)[:, None], length, axis=1)
        assert folded(values.copy(order), bits, vector) == [x * FULL_LIMBS * length % P for x in entries]


def test_random_values_at_every_width():
    vector = scalars(37)
    for bits in range(63):
        values = integers(bits, 3, 37)
        assert folded(values, bits, vector) == expected(values, vector), bits


@pytest.mark.parametrize("shape", [(2, 8200), (700, 101), (90, 7, 111), (2, 330, 201)])
@pytest.mark.parametrize(("bits", "dtype"), [(62, np.int64), (20, np.float64), (50, np.float64)])
def test_long_and_large_tables(shape, bits, dtype):
    values, vector = integers(bits, *shape).astype(dtype), scalars(shape[-1])
    assert folded(values, bits, vector) == expected(values, vector)


def check_table(table, dense):
    row, column, dense = scalars(table.height, 1), scalars(table.width, 2), dense.astype(object)
    assert table.row_sums(to_limbs(row)).scalars().tolist() == (row @ dense % P).tolist()
    assert (
        table.column_sums(to_limbs(column), table.height).scalars().tolist() == (dense @ column % P).tolist()
    )
    assert (
        evaluate([(table, to_limbs(column))], to_limbs(row)).tolist() == (row @ dense @ column % P).tolist()
    )


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 3), (4100, 2), (2, 4100)])
@pytest.mark.parametrize("bits", [0, 1, 25, 38, 62])
def test_a_dense_table(shape, bits):
    values = integers(bits, *shape)
    check_table(Table.dense(values), values[None])


def test_a_table_is_the_sum_of_its_pieces():
    pieces = [
        Piece(slice(3), slice(2), integers(5, 2, 3, 2)),
        Piece(slice(2, 6), slice(1, 5), integers(61, 2, 4, 4)),
        Piece(np.array([6, 0]), slice(4, 5), integers(30, 2, 2, 1)),
    ]
    dense = np.zeros((2, 7, 6), np.int64)
    for rows, columns, values in pieces:
        dense[:, rows, columns] += values
    check_table(Table(7, 6, pieces), dense)
