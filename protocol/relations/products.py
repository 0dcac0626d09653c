"""One sum-check and one opening for all the products Y_i = A_i·B_i of a stage.

The paper runs a sum-check for each product and an opening for each weight. Here all tables count as
zero-padded to one size, so that they share r_row, r_col and ρ, and powers of α and β batch them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason, Rejected, malformed
from gkr_hnd.crypto.field import Scalar, Vector
from gkr_hnd.crypto.limbs import fold, to_limbs, to_scalars
from gkr_hnd.crypto.matrix import Floats
from gkr_hnd.crypto.multilinear import eq_table, variables
from gkr_hnd.crypto.sumcheck import Term, prove_sumcheck, verify_sumcheck
from gkr_hnd.crypto.tiles import Weighted
from gkr_hnd.crypto.transcript import Point, Transcript

from ..encoding import Between, Record
from ..messages import Scalars, Statement
from ..ops import Product, Shape
from ..registration import Stage, Weights
from .base import Claims, Opening, split_point


@dataclass(frozen=True)
class ProductArgument(Record):
    tag = "product-argument"

    y: Scalars  # Ỹ_i(r_row, r_col)
    sumcheck: Scalars
    a: Scalars  # Ã_i(r_row, ρ)
    b: Scalars  # B̃_i(ρ, r_col)
    opening: Annotated[bytes, Between(0, 1024)]


class Layout(NamedTuple):
    """The products of a stage at T rows, and the common size of their axes."""

    stage: Stage
    rows: int
    shapes: Sequence[Shape]

    @property
    def names(self) -> list[str | None]:
        """For each product, its registered matrix if it has one."""
        return [shape.name for shape in self.shapes for _ in range(shape.count)]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of the row, inner and column axes."""
        height, width = self.stage.tiling.shape
        return (
            self.rows,
            max(height, *(s.inner for s in self.shapes)),
            max(width, *(s.width for s in self.shapes)),
        )


class _Challenges:
    """The transcript, in the one order that prover and verifier both follow."""

    def __init__(self, layout: Layout, statement: Statement):
        self.layout, self.transcript = layout, Transcript(statement.encode())
        rows, self.rounds, columns = map(variables, layout.sizes)
        self.row, self.column = self.transcript.point("row", rows), self.transcript.point("column", columns)

    def batch_products(self, y: Sequence[Scalar]) -> Vector:
        """α^i"""
        self.transcript.absorb_scalars("y", y)
        return field.powers(self.transcript.challenge("alpha"), len(y))

    def batch_weights(self, a: Sequence[Scalar], b: Sequence[Scalar], rho: Point) -> Opening:
        self.transcript.absorb_scalars("a", a)
        self.transcript.absorb_scalars("b", b)
        claims = [(name, value) for name, value in zip(self.layout.names, b, strict=True) if name]
        names = [name for name, _ in claims]
        beta, stage = field.powers(self.transcript.challenge("beta"), len(claims)), self.layout.stage
        weighted = (Weighted(stage.shapes[n], x, rho, self.column) for n, x in zip(names, beta, strict=True))
        return Opening(
            names,
            [stage.tiling.weights(claim) for claim in weighted],
            stage.tiling.cell(rho, self.column),
            field.dot(beta, (value for _, value in claims)),
        )


class Folded(NamedTuple):
    """All that the proof needs of the witness: y_i, Ã_i(r_row, ·), and the public B̃_i(·, r_col)."""

    y: Vector
    left: list[Vector]
    right: list[Vector]

    def encode(self) -> bytes:
        return b"".join(field.to_bytes(table.ravel()) for table in (self.y, *self.left, *self.right))

    @classmethod
    def decode(cls, layout: Layout, data: bytes) -> Self:
        shapes = [*layout.shapes, *(shape for shape in layout.shapes if not shape.name)]
        ends = np.cumsum([len(layout.names), *(shape.count * shape.inner for shape in shapes)])
        y, *flat = np.split(field.from_bytes(data), ends[:-1])
        tables = [table.reshape(shape.count, shape.inner) for table, shape in zip(flat, shapes, strict=True)]
        return cls(y, tables[: len(layout.shapes)], tables[len(layout.shapes) :])


def fold_witness(layout: Layout, statement: Statement, products: Sequence[Product]) -> Folded:
    challenges, (rows, _, columns) = _Challenges(layout, statement), layout.sizes
    row, column = _eq_limbs(challenges.row, rows), _eq_limbs(challenges.column, columns)
    return Folded(
        np.concatenate([product.result.evaluate(row, column) for product in products]),
        [product.left.fold_rows(row) for product in products],
        [product.right.fold_columns(column) for product in products if not isinstance(product.right, str)],
    )


def prove(layout: Layout, weights: Weights, statement: Statement, folded: Folded) -> ProductArgument:
    challenges, y = _Challenges(layout, statement), tuple(folded.y)
    column, public = _eq_limbs(challenges.column, layout.sizes[2]), iter(folded.right)
    alpha = np.split(challenges.batch_products(y), np.cumsum([shape.count for shape in layout.shapes])[:-1])
    terms = []
    for shape, scale, left in zip(layout.shapes, alpha, folded.left, strict=True):
        if shape.name:
            matrix = weights.matrices[shape.name]
            terms.append(Term(scale, [left, to_scalars(fold(matrix.values, matrix.bits, column))[None]]))
        else:
            terms.append(Term(scale, [left, next(public)]))
    proved = prove_sumcheck(challenges.transcript, terms, challenges.rounds, degree=2)
    a, b = (tuple(np.concatenate(side)) for side in zip(*proved.evaluations, strict=True))
    opening = challenges.batch_weights(a, b, proved.point).prove(layout.stage, weights)
    return ProductArgument(y, proved.messages, a, b, opening)


def verify(layout: Layout, statement: Statement, argument: ProductArgument) -> Claims:
    y, a, b = argument.y, argument.a, argument.b
    if {len(y), len(a), len(b)} != {len(layout.names)}:
        raise malformed(f"the proof does not have one claim for each of {len(layout.names)} products")
    challenges = _Challenges(layout, statement)
    alpha = challenges.batch_products(y)
    # Σ_i α^i·y_i = Σ_j Σ_i α^i·Ã_i(r_row, j)·B̃_i(j, r_col)
    rho, value = verify_sumcheck(
        challenges.transcript, field.dot(alpha, y), argument.sumcheck, challenges.rounds, degree=2
    )
    # g(ρ) = Σ_i α^i·a_i·b_i
    if value != field.dot(alpha * field.vector(a), b):
        raise Rejected(Reason.SUMCHECK, "the sum-check does not end at the claimed evaluations")
    # Σ_i β^i·b_i = Σ_i β^i·W̃_i(ρ, r_col), over the registered matrices
    challenges.batch_weights(a, b, rho).verify(layout.stage, argument.opening)
    public = (value for name, value in zip(layout.names, b, strict=True) if not name)
    return Claims(challenges.row + rho + challenges.column, (*y, *a, *public))


def evaluate(layout: Layout, point: Point, products: Sequence[Product]) -> tuple[Scalar, ...]:
    """The evaluator's side of the claims that `verify` leaves open, in the same order."""
    row, inner, column = map(_eq_limbs, split_point(point, layout.sizes), layout.sizes)
    y = [product.result.evaluate(row, column) for product in products]
    a = [product.left.evaluate(row, inner) for product in products]
    b = [product.right.evaluate(inner, column) for product in products if not isinstance(product.right, str)]
    return tuple(np.concatenate([*y, *a, *b]))


def _eq_limbs(point: Point, length: int) -> Floats:
    return to_limbs(eq_table(point, length))
