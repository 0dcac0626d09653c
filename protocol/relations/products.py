"""One sum-check and one opening for all the products Y_i = A_i·B_i of a stage.

The paper runs a sum-check for each product and an opening for each weight. Here all tables count as
zero-padded to one size, so that they share r_row, r_col and ρ, and powers of α and β batch them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from gkr_hnd.crypto import field, kernels
from gkr_hnd.crypto.commitments.tiles import Weighted
from gkr_hnd.crypto.errors import Reason, Rejected, malformed
from gkr_hnd.crypto.exact import tables
from gkr_hnd.crypto.exact.folds import eq_limbs, matrix_sums
from gkr_hnd.crypto.field import Packed, Scalar, Vector
from gkr_hnd.crypto.multilinear import variables
from gkr_hnd.crypto.sumcheck import Term, prove_sumcheck, verify_sumcheck
from gkr_hnd.crypto.transcript import Point, Transcript

from ..model.ops import Product, Shape
from ..registration import Stage, Weights
from ..wire.encoding import Between, Record
from ..wire.messages import Scalars, Statement
from .base import Claims, Hand, Opening, split_point


@dataclass(frozen=True)
class ProductArgument(Record):
    tag = "product-argument"

    y: Scalars  # Ỹ_i(r_row, r_col)
    sumcheck: Scalars
    a: Scalars  # Ã_i(r_row, ρ)
    b: Scalars  # B̃_i(ρ, r_col)
    opening: Annotated[bytes, Between(0, 1024)]  # under Pedersen commitments, the digest of the hint g_s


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
        height, width = self.stage.oriented(*self.stage.tiling.shape)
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
        point = stage.oriented(rho, self.column)
        weighted = (
            Weighted(stage.oriented(*stage.shapes[n]), x, *point) for n, x in zip(names, beta, strict=True)
        )
        return Opening(
            names,
            [stage.tiling.weights(claim) for claim in weighted],
            stage.tiling.cell(*point),
            field.dot(beta, (value for _, value in claims)),
        )


class Folded(NamedTuple):
    """All that the proof needs of the witness: Ã_i(r_row, ·), and the public B̃_i(·, r_col)."""

    left: list[Packed]
    right: list[Packed]

    def encode(self) -> bytes:
        return b"".join(table.tobytes() for table in (*self.left, *self.right))

    @classmethod
    def decode(cls, layout: Layout, data: bytes) -> Self:
        shapes = [*layout.shapes, *(shape for shape in layout.shapes if not shape.name)]
        ends = np.cumsum([shape.count * shape.inner for shape in shapes])
        flat = np.split(field.packed(data), ends[:-1])
        rows = [table.reshape(s.count, s.inner, -1) for table, s in zip(flat, shapes, strict=True)]
        return cls(rows[: len(layout.shapes)], rows[len(layout.shapes) :])


def fold_witness(layout: Layout, statement: Statement, products: Sequence[Product]) -> Folded:
    challenges = _Challenges(layout, statement)
    row = eq_limbs(challenges.row, layout.rows)
    public = [product.right for product in products if not isinstance(product.right, str)]
    column = eq_limbs(challenges.column, max((table.width for table in public), default=1))
    distinct = {id(product.left): product.left for product in products}
    left = {key: table.row_sums(row).packed() for key, table in distinct.items()}
    return Folded(
        [left[id(p.left)] for p in products], [b.column_sums(column, b.height).packed() for b in public]
    )


def results(factors: Sequence[tuple[Packed, Packed]]) -> tuple[Scalar, ...]:
    """y_i = Σ_j Ã_i(r_row, j)·B̃_i(j, r_col), which spares the prover a pass over its accumulators."""
    y = [kernels.residues.dot(a, b) for left, right in factors for a, b in zip(left, right, strict=True)]
    return tuple(field.from_bytes(np.concatenate(y).tobytes()))


def prove(
    layout: Layout, weights: Weights, statement: Statement, folded: Folded, hand: Hand | None = None
) -> ProductArgument:
    challenges = _Challenges(layout, statement)
    column, public = eq_limbs(challenges.column, layout.sizes[2]), iter(folded.right)
    factors = [
        (left, matrix_sums(weights.matrices[s.name], column).packed()[None] if s.name else next(public))
        for s, left in zip(layout.shapes, folded.left, strict=True)
    ]
    y = results(factors)
    alpha = np.split(challenges.batch_products(y), np.cumsum([shape.count for shape in layout.shapes])[:-1])
    proved = prove_sumcheck(
        challenges.transcript, list(map(Term, alpha, factors)), challenges.rounds, degree=2
    )
    a, b = (tuple(np.concatenate(side)) for side in zip(*proved.evaluations, strict=True))
    opening = challenges.batch_weights(a, b, proved.point).prove(layout.stage, weights, hand)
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
    (opening := challenges.batch_weights(a, b, rho)).verify(layout.stage, argument.opening)
    public = (value for name, value in zip(layout.names, b, strict=True) if not name)
    return Claims(challenges.row + rho + challenges.column, (*y, *a, *public), opening, argument.opening)


def evaluate(layout: Layout, point: Point, products: Sequence[Product]) -> tuple[Scalar, ...]:
    """The evaluator's side of the claims that `verify` leaves open, in the same order."""
    row, inner, column = map(eq_limbs, split_point(point, layout.sizes), layout.sizes)
    y_and_a = [(p.result, column) for p in products] + [(p.left, inner) for p in products]
    b = [(p.right, column) for p in products if not isinstance(p.right, str)]
    return (*tables.evaluate(y_and_a, row), *(tables.evaluate(b, inner) if b else ()))
