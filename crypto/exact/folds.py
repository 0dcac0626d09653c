"""An integer table times a vector of field elements, without making big integers of the table.

The vector is cut into 12 limbs of 22 bits, so the product is a float64 matrix product whose entries are
digits, in base 2^22, of the results. Entries of more than 26 bits are cut into planes of 22 bits too.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import field, kernels
from ..field import SCALAR_BYTES, Packed, Vector
from ..multilinear import eq_table, variables
from ..transcript import Point
from .matrix import Floats, Matrix

_DIGITS, _LIMBS, _BITS = 16, 12, 22
_MASK = (1 << _BITS) - 1
_TOP = 26  # bits of the top plane at most, which leaves float64 room for 32 terms
_SLAB = 1 << 13  # terms between carries: each adds less than 2^49 to a digit


class Sums:
    """An array of sums of integers times scalars, at first zero, and reduced only when it is read."""

    def __init__(self, *shape: int):
        self._digits = np.zeros((*shape, _DIGITS), np.int64)
        self._terms = 0

    def add(self, index: Any, values: NDArray[Any], bits: int, limbs: Floats, shift: int = 0) -> None:
        """self[index][t, r] += Σ_{g,k} values[t, r, g, k]·2^shift·v[g, k], given that |…·2^shift| < 2^bits.

        `limbs` are those of v, from `to_limbs`. Only floats may have a shift.
        """
        groups, terms = values.shape[2:]
        x = kernels.residues.recut(limbs).reshape(1, groups, terms, _LIMBS)
        top = max(0, -((_TOP - bits) // _BITS))
        step = max(1, _SLAB // terms)
        for group in range(0, groups, step):
            for term in range(0, terms, _SLAB):
                slab = slice(group, group + step), slice(term, term + _SLAB)
                part = values[:, :, *slab]
                self._make_room(part.shape[2] * part.shape[3])
                digits = self._digits[index]
                for k in range(top + 1):
                    mask, width = (_MASK, _BITS) if k < top else (-1, bits - _BITS * k)
                    plane, run = kernels.blocks.Plane(shift, _BITS * k, mask), 1 << 53 - _BITS - width
                    kernels.blocks.accumulate(digits[..., k : k + _LIMBS], part, plane, x[:, *slab], run)
                self._digits[index] = digits  # does nothing, unless the index made a copy

    def packed(self) -> Packed:
        return kernels.residues.reduce_digits(self._digits, _BITS)

    def to_bytes(self) -> bytes:
        """As `field.to_bytes` of the scalars."""
        return self.packed().tobytes()

    def scalars(self) -> Vector:
        return field.vector(field.naturals(self.to_bytes(), SCALAR_BYTES)).reshape(self._digits.shape[:-1])

    def _make_room(self, terms: int) -> None:
        if self._terms + terms > _SLAB:
            spill = self._digits[..., :-1] >> _BITS
            self._digits[..., :-1] &= _MASK
            self._digits[..., 1:] += spill
            self._terms = 0
        self._terms += terms


def fold(values: NDArray[Any], bits: int, limbs: Floats, shift: int = 0) -> Sums:
    """values·2^shift @ v, for one matrix of floats or int64."""
    sums = Sums(len(values))
    sums.add(np.newaxis, values[None, :, None], bits, limbs, shift)
    return sums


def matrix_sums(matrix: Matrix, limbs: Floats) -> Sums:
    """matrix @ v. Any further entries of v meet zeros."""
    return fold(matrix.stored, matrix.bits, limbs[: matrix.shape[1]], matrix.shift)


def fold_matrix(matrix: Matrix, limbs: Floats) -> Vector:
    return matrix_sums(matrix, limbs).scalars()


def eq_limbs(point: Point, length: int) -> Floats:
    """`to_limbs` of `eq_table`, from the tables of the two halves of the point."""
    half = variables(length) // 2
    tables = eq_table(point[half:], -(-length >> half)), eq_table(point[:half])
    products = kernels.residues.outer(*(field.packed(field.to_bytes(table)) for table in tables))
    return products[:length].view("<u2").astype(np.float64)
