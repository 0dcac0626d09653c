import random

import numpy as np
import pytest
from support.parties import parameters, rejected
from support.reference import matrix_extension

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import mlkzg
from gkr_hnd.crypto.commitments.bases import Bases
from gkr_hnd.crypto.commitments.tiles import Tiling, Weighted
from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.field import P


def matrix(shape, bits=20):
    return np.random.default_rng(shape).integers(-(2**bits), 2**bits, shape).astype(np.float64)


def commit(tiling, *matrices):
    encoded = b"".join(tiling.commit_band(parameters(), band) for m in matrices for band in tiling.bands(m))
    return Bases(len(encoded) // 48, encoded, curve.decompress)


@pytest.mark.parametrize("bits", [1, 20, 61])
@pytest.mark.parametrize(
    ("variables", "shapes"),
    [
        (2, [(1, 1)]),
        (4, [(4, 4)]),
        (4, [(5, 3), (1, 9), (13, 6)]),
        (6, [(3, 2), (17, 8)]),
        (3, [(2, 4), (5, 9), (1, 3)]),  # tiles twice as wide as high
        (5, [(4, 7), (9, 17)]),
        (2, [(19, 17)]),  # more tiles than are gathered at once
    ],
)
def test_one_opening_proves_a_combination_of_ragged_matrices(variables, shapes, bits):
    rng, tiling, key = random.Random(0), Tiling(variables), mlkzg.verifying_key(parameters().g2)
    row, column = (tuple(rng.randrange(P) for _ in range(5)) for _ in range(2))
    scaled = [(matrix(shape, bits), rng.randrange(P)) for shape in shapes]
    value = sum(scale * matrix_extension(values, row, column, P) for values, scale in scaled) % P
    weights = [tiling.weights(Weighted(values.shape, scale, row, column)) for values, scale in scaled]
    commitments, cell = commit(tiling, *(values for values, _ in scaled)), tiling.cell(row, column)
    opening = tiling.open(parameters(), tiling.combine([Matrix(m) for m, _ in scaled], weights), cell)
    tiling.verify(key, commitments, weights, cell, value, opening)
    with rejected(Reason.OPENING):
        tiling.verify(key, commitments, weights, cell, (value + 1) % P, opening)


def test_a_tile_as_large_as_the_matrix_is_the_papers_commitment():
    values = matrix((3, 4))
    table = field.from_integers(np.pad(values, [(0, 1), (0, 0)])).ravel()
    assert commit(Tiling(4), values).points == parameters().commit(table)


@pytest.mark.parametrize("variables", [2, 3])
def test_commitments_bind_every_cell(variables):
    tiling, values = Tiling(variables), matrix((3, 5))
    commitments = commit(tiling, values)
    assert tiling.matches(parameters(), [Matrix(values)], commitments)
    for cell in np.ndindex(values.shape):
        changed = values.copy()
        changed[cell] += 1
        assert not tiling.matches(parameters(), [Matrix(changed)], commitments)


@pytest.mark.parametrize("weights", [1, 300, 10**5, 10**7, 10**11])
def test_a_chosen_tile_fits_the_parameters(weights):
    assert 2 <= Tiling.choose(weights).variables <= mlkzg.MAX_VARIABLES
