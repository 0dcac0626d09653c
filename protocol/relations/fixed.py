"""The fixed-point relation: the evaluator scans a witness of accumulators, and the proof justifies them.

The paper's scan also checks n·max|A|·max|B| < p/2, so that equality in F_p is equality of integers. Here
that always holds: values have 62 bits and n has at most 24, against the 254 of p/2.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import Overflow, Reason, Rejected
from gkr_hnd.crypto.exact.matrix import Floats, Integers
from gkr_hnd.crypto.hashing import Blob

from ..model import corrections
from ..model.draft import Drafted
from ..model.fixedpoint import quantise
from ..model.memory import Past
from ..model.ops import Execute, Outline, Product, Scan
from ..model.stages import input_width, run
from ..registration import Model, Stage, Weights
from ..wire import tensors
from ..wire.messages import Choice, Decoding, Evaluation, Query, Statement
from . import products
from .base import Claims, Execution, Hand, Relation
from .products import Folded, Layout, ProductArgument


@lru_cache(maxsize=1024)
def _layout(stage: Stage, rows: int, start: int) -> Layout:
    outline = Outline(stage.parts, rows, start)
    run(stage, outline, np.zeros((1, input_width(stage)), np.int64), Choice(start + 1, Decoding()))
    return Layout(stage, rows, outline.shapes)


def layout(stage: Stage, rows: int, start: int = 0) -> Layout:
    """Only proved attention has products whose shapes depend on the rows before `start`."""
    if stage.model.direct:
        return _layout(stage, 1, 0)._replace(rows=rows)
    return _layout(stage, rows, start)


class FixedExecution(Execution):
    """`tables` are those of the witness."""

    def __init__(self, layout: Layout, output: Integers, tables: list[Integers], done: list[Product]):
        self._layout, self._tables, self._products = layout, tables, done
        self.output = tensors.encode([output])

    @classmethod
    def of(cls, stage: Stage, drafted: Drafted) -> Self:
        accumulators = [product.result.pieces[0].values for product in drafted.products]
        shapes = layout(stage, len(drafted.input))
        return cls(shapes, drafted.output, [drafted.input, *accumulators], drafted.products)

    def witness(self) -> Blob:
        return tensors.encode(self._tables)

    def notes(self, statement: Statement) -> bytes:
        # Folding the tables while they are at hand spares `prove` a second scan of the witness.
        return products.fold_witness(self._layout, statement, self._products).encode()


class Fixed(Relation):
    def encode_input(self, x: Integers) -> Blob:
        return tensors.encode([x])

    def decode_output(self, model: Model, rows: int, boundary: Blob) -> Floats:
        integers = tensors.decode(boundary, rows, model.family.width)
        if (integers.astype(np.float64).astype(np.int64) != integers).any():
            raise Overflow("the output has more than float64's 53 bits; scale the input down")
        return integers / 2.0**model.registration.fraction_bits

    def encode_output(self, model: Model, output: NDArray[Any]) -> Blob:
        bits = model.registration.fraction_bits
        integers = quantise(output, bits, "the output")
        if (integers != output * 2.0**bits).any():
            raise Rejected(Reason.OUTPUT, f"the output is not made of multiples of 2^-{bits}")
        return tensors.encode([integers.astype(np.int64)])

    def execute(
        self,
        stage: Stage,
        weights: Weights,
        rows: int,
        boundary: Blob,
        supplied: Blob | None,
        choice: Choice | None,
        past: Past,
    ) -> Execution:
        family = stage.model.family
        table = tensors.decode(supplied, rows, corrections.width(family)) if supplied else None
        x = tensors.decode(boundary, rows, input_width(stage))
        ops = Execute(
            stage.parts, weights.matrices, _by_name(stage, table), start=past.start, history=past.history
        )
        output, given = run(stage, ops, x, choice), [x] if table is None else [x, table]
        return FixedExecution(layout(stage, rows, past.start), output, given + ops.accumulators, ops.products)

    def prove(
        self,
        stage: Stage,
        weights: Weights,
        statement: Statement,
        notes: bytes,
        start: int,
        hand: Hand | None,
    ) -> bytes:
        shapes = layout(stage, statement.rows, start)
        return products.prove(shapes, weights, statement, Folded.decode(shapes, notes), hand).encode()

    def verify(
        self, stage: Stage, statement: Statement, supplied: bytes | None, argument: bytes, start: int
    ) -> Claims:
        return products.verify(
            layout(stage, statement.rows, start), statement, ProductArgument.decode(argument)
        )

    def evaluate(self, stage: Stage, query: Query, witness: Blob, past: Past) -> Evaluation:
        family, reader = stage.model.family, tensors.Reader(witness)
        x, x_digest = reader.integers(query.rows, input_width(stage)), reader.last_digest()
        supplied, supplied_digest = None, None
        if query.supplied:
            supplied = reader.integers(query.rows, corrections.width(family))
            supplied_digest = reader.last_digest()
        scan = Scan(stage.parts, reader, _by_name(stage, supplied), start=past.start, history=past.history)
        output = tensors.encode([run(stage, scan, x, query.choice)])
        reader.finish()
        values = products.evaluate(layout(stage, query.rows, past.start), query.point, scan.products)
        return Evaluation(x_digest, output.digest, supplied_digest, values)

    def opened(self, stage: Stage) -> list[str]:
        return [name for name in layout(stage, 1).names if name]

    def witness_size(self, stage: Stage, rows: int, choice: Choice | None = None, start: int = 0) -> int:
        family = stage.model.family
        accumulators = sum(shape.count * shape.width for shape in layout(stage, rows, start).shapes)
        given, headers = family.width + corrections.width(family), 4096 + rows
        skipped = (
            min(max(0, choice.prompt - 1 - start), rows) if choice else 0
        )  # rows at which the head chooses nothing
        return headers + 8 * (rows * given + (rows - skipped) * accumulators)


def _by_name(stage: Stage, supplied: Integers | None) -> Mapping[str, Integers] | None:
    return None if supplied is None else corrections.by_name(stage.model.family, supplied)
