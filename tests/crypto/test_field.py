import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from py_ecc.optimized_bls12_381 import curve_order
from support.parties import rejected
from support.reference import chi, extension

from gkr_hnd.crypto import field, multilinear
from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.field import P

scalars = st.integers(0, int(P) - 1)


def test_the_modulus_is_the_order_of_the_curve():
    assert curve_order == P


@given(st.lists(scalars, max_size=5))
def test_elements_are_32_little_endian_bytes(values):
    data = b"".join(x.to_bytes(32, "little") for x in values)
    assert list(field.from_bytes(data)) == values
    assert field.to_bytes(field.from_bytes(data)) == data


@pytest.mark.parametrize(("value", "size"), [(P, 32), (P + 1, 32), (2**256 - 1, 32), (1, 31), (1, 33)])
def test_an_element_has_one_encoding(value, size):
    with rejected(Reason.MALFORMED):
        field.from_bytes(bytes(32) + value.to_bytes(size, "little"))


def test_signed_integers_map_to_their_residues():
    values = np.array([[0, -1], [BOUND, -BOUND]])
    assert field.from_integers(values).tolist() == [[0, P - 1], [BOUND, P - BOUND]]


@given(scalars.filter(bool))
def test_inverse_powers_and_dot(x):
    assert x * field.inverse(x) % P == 1
    assert list(field.powers(x, 4)) == [pow(x, k, P) for k in range(4)]
    assert field.dot([x, 2], [x, P - 1]) == (x * x - 2) % P


@given(st.lists(scalars, max_size=5), scalars, st.data())
def test_multilinear_tables_are_zero_padded_and_lowest_bit_first(point, scale, data):
    table = data.draw(st.lists(scalars, min_size=1, max_size=2 ** len(point)))
    weights = [scale * chi(point, i, P) % P for i in range(len(table))]
    assert list(multilinear.eq_table(point, len(table), scale)) == weights
    assert multilinear.evaluate(field.vector(table), point) == extension(table, point, P)
    assert multilinear.eq(point, point[::-1]) == extension(multilinear.eq_table(point), point[::-1], P)


def test_a_table_must_fit_its_point():
    with pytest.raises(ValueError, match="too few variables"):
        multilinear.eq_table([1, 2], 5)
