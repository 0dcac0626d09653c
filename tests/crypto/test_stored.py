"""Weights in their narrow types, against the same integers in Python."""

import numpy as np
import pytest
from ml_dtypes import bfloat16

from gkr_hnd.crypto import field
from gkr_hnd.crypto.commitments.tiles import Tiling
from gkr_hnd.crypto.errors import BadInput, Overflow
from gkr_hnd.crypto.exact.folds import fold_matrix
from gkr_hnd.crypto.exact.limbs import to_limbs
from gkr_hnd.crypto.exact.matrix import Matrix, matmul
from gkr_hnd.crypto.exact.rounding import quantise
from gkr_hnd.crypto.field import P

TYPES = [bfloat16, np.float16, np.float32, np.float64]


def tensor(kind, *shape):
    rng = np.random.default_rng(shape)
    return (rng.standard_normal(shape) * 2.0 ** rng.integers(-24, 12, shape)).astype(kind)


@pytest.mark.parametrize("kind", TYPES)
def test_quantised_weights_keep_their_type_and_have_no_negative_zero(kind):
    values = tensor(kind, 300, 301).T
    matrix = Matrix.quantise(values, 20, "w")
    assert matrix.stored.dtype == kind
    assert matrix.stored.flags.c_contiguous
    assert matrix.values.tobytes() == quantise(values, 20, "w").tobytes()


@pytest.mark.parametrize(
    ("last", "kind"), [(1, bfloat16), (257, np.float16), (257 * 2**10, np.float32), (2**24 + 1, np.float64)]
)
def test_the_last_weight_can_decide_the_type(last, kind):
    values = np.ones((300, 300))
    values[-1, -1] = last
    assert Matrix.quantise(values, 20, "w").stored.dtype == kind


def test_errors_name_the_place_and_the_peak_of_the_whole_tensor():
    values = np.ones((300, 300), np.float32)
    values[0, 0], values[299, 0] = 1e13, -1e14
    with pytest.raises(Overflow, match=r"w holds 1e\+14"):
        Matrix.quantise(values, 20, "w")
    values[299, 7] = np.nan
    with pytest.raises(BadInput, match=r"at \[299, 7\]"):
        Matrix.quantise(values, 20, "w")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", TYPES)
def test_every_reader_sees_the_same_integers(kind, transposed):
    matrix = Matrix.quantise(tensor(kind, 260, 259), 20, "w")
    matrix = matrix.T if transposed else matrix
    whole = matrix.values.astype(np.int64).astype(object)
    x, v = np.arange(2 * len(whole)).reshape(2, -1) ** 2, field.powers(P // 3, whole.shape[1])
    assert matrix.bits == abs(whole).max().bit_length()
    assert matrix.column_norm == pytest.approx((whole**2).sum(axis=0).max() ** 0.5)
    assert matrix.rows(np.array([5, 0])).tolist() == whole[[5, 0]].tolist()
    assert matmul(x, matrix).tolist() == (x @ whole).tolist()
    assert fold_matrix(matrix, to_limbs(v)).tolist() == (whole @ v % P).tolist()
    tiling, weights = Tiling(7), field.powers(P // 5, 33 * 17)
    assert np.vstack(list(tiling.bands(matrix))).tolist() == whole.tolist()
    padded = np.zeros((33 * 8, 17 * 16), object)
    padded[: len(whole), : whole.shape[1]] = whole
    tiles = padded.reshape(33, 8, 17, 16).swapaxes(1, 2).reshape(-1, 128)
    assert tiling.combine([matrix], [weights]).tolist() == (weights @ tiles % P).tolist()
