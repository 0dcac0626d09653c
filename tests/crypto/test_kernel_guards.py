"""A kernel checks no index, so each condition that keeps it within its arrays has a case here."""

import numpy as np
import pytest
from ml_dtypes import bfloat16

from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.kernels import attention, blocks, curves, lines, norms, pointwise, residues
from gkr_hnd.protocol.model.attention import EXP

TABLES = np.zeros((2, 2, 5, 4))  # keys and values, 2 groups, room for 5 rows, 4 entries


def ones(*shape, kind=np.int64):
    return np.ones(shape, kind)


def refused(words):
    return pytest.raises(ValueError, match=words)


@pytest.mark.parametrize(
    "stored",
    [
        ones(4, kind=float),
        ones(0, 4, kind=float),
        ones(2, 2, kind=np.dtype(float).newbyteorder()),
        ones(2, 2, kind=np.int32),
    ],
)
def test_weights_that_no_kernel_reads(stored):
    with refused("weights cannot be"):
        Matrix(stored)


@pytest.mark.parametrize("stored", [ones(4, kind=float), ones(2, 2), ones(2, 2, kind=float).T])
def test_lines_that_are_not_floats_in_a_row(stored):
    with refused("lines must be floats"):
        lines.Lines(stored, 0)


@pytest.mark.parametrize(
    ("at", "k", "v"),
    [
        (0, (1, 2, 4), (2, 2, 4)),
        (0, (1, 2, 3), (1, 2, 4)),
        (0, (1, 2, 3), (1, 2, 3)),
        (-1, (1, 2, 4), (1, 2, 4)),
        (5, (1, 2, 4), (1, 2, 4)),
    ],
)
def test_keys_and_values_that_do_not_fit(at, k, v):
    with refused("cannot store"):
        attention.store(TABLES.copy(), at, ones(*k), ones(*v))


@pytest.mark.parametrize(
    ("q", "end", "window"),
    [
        ((1, 3, 4), 2, 0),
        ((1, 2, 3), 2, 0),
        ((0, 2, 4), 2, 0),
        ((3, 2, 4), 2, 0),
        ((1, 2, 4), 6, 0),
        ((1, 2, 4), 2, -1),
    ],
)
def test_queries_that_do_not_fit(q, end, window):
    with refused("cannot attend"):
        attention.attend(ones(*q), TABLES, end, window, (0.0, 0), EXP.entries, 1, 20)


@pytest.mark.parametrize(("x", "circle"), [((2, 1, 4, 1), (2, 4)), ((2, 1, 4), (1, 4)), ((2, 1, 3), (2, 3))])
def test_rows_that_cannot_be_turned(x, circle):
    with refused("cannot turn"):
        pointwise.turn(ones(*x), ones(*circle))


def test_a_gate_of_another_shape():
    with refused("cannot gate"):
        curves.activate(EXP.entries, ones(2, 4), ones(1, 4), 20)


def test_rows_too_wide_to_normalise():
    with refused("cannot normalise"):
        norms._floor(np.broadcast_to(1, (1, norms._WIDEST + 1)), 0)


@pytest.mark.parametrize(("digits", "bits"), [(8, 22), (16, 21)])
def test_digits_of_another_size(digits, bits):
    with refused("16 digits of 22 bits"):
        residues.reduce_digits(ones(2, digits), bits)


@pytest.mark.parametrize("multiply", [residues.outer, residues.dot])
@pytest.mark.parametrize(("left", "right"), [(31, 32), (32, 31), (31, 31)])
def test_scalars_of_another_size(multiply, left, right):
    with refused("cannot multiply"):
        multiply(ones(2, left, kind=np.uint8), ones(2, right, kind=np.uint8))


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x": np.ones((1, 1, 5, 12))}, "cannot add"),
        ({"out": ones(1, 2, 12)}, "cannot add"),
        ({"slim": 2, "out": ones(1, 3, 4)}, "cannot be slim"),
        ({"slim": -1}, "cannot be slim"),
        ({"slim": 1, "out": ones(1, 3, 8), "values": ones(4, 1, 3, 1, kind=bfloat16).T}, "cannot be slim"),
        ({"out": ones(1, 3, 12, kind=float)}, "sums must be"),
        ({"out": ones(1, 3, 24)[..., ::2]}, "sums must be"),
        ({"out": read_only(ones(1, 3, 12))}, "sums must be"),
    ],
)
def test_sums_that_do_not_fit(changes, words):
    fitting = {"out": ones(1, 3, 12), "values": ones(1, 3, 1, 4, kind=bfloat16), "x": np.ones((1, 1, 4, 12))}
    blocks.accumulate(plane=blocks.Plane(0), run=4, **fitting)
    assert (fitting["out"] == 5).all()
    with refused(words):
        blocks.accumulate(plane=blocks.Plane(0), run=4, **fitting | changes)
