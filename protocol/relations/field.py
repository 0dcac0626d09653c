"""The field relation: exact arithmetic in F_p, proved by the full GKR reduction.

No intermediate tensor is published. The witness is the input, the corrections and the output, and the
evaluator only digests them and evaluates the two boundaries.
"""

from dataclasses import dataclass
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason, Rejected, malformed
from gkr_hnd.crypto.exact.limbs import weigh_rows
from gkr_hnd.crypto.exact.matrix import Floats, Integers
from gkr_hnd.crypto.field import SCALAR_BYTES, P, Scalar, Vector
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.multilinear import eq_table, variables
from gkr_hnd.crypto.transcript import Point, Transcript

from ..families.hnd import Hnd
from ..model import corrections
from ..model.memory import Past
from ..registration import Model, Stage, Weights
from ..wire import tensors
from ..wire.encoding import Between, Record
from ..wire.limits import MAX_ARGUMENT_BYTES, MAX_FIELD_ENTRIES, MAX_RECEIPT_BYTES
from ..wire.messages import Choice, Evaluation, Query, Request, Scalars, Statement
from . import openings
from .base import Claims, Execution, Hand, Relation, split_point
from .channel import Channel, Proving, Verifying
from .reduction import Reduction
from .trace import Public, Trace

_OPENED = "w2", "w1", "gamma2", "wo", "wq", "wk", "wv", "gamma1"  # as the reduction meets them


@dataclass(frozen=True)
class GkrArgument(Record):
    tag = "gkr-argument"

    corrections: Annotated[bytes, Between(0, MAX_ARGUMENT_BYTES)]  # the request's table
    messages: Scalars
    opening: Annotated[bytes, Between(0, 1024)]


class FieldExecution(Execution):
    def __init__(self, stage: Stage, weights: Weights, rows: int, boundary: Blob, supplied: Blob):
        self._given = b"".join([boundary.data, supplied.data])
        x = tensors.decode_scalars(boundary, rows, stage.model.family.width)
        self._trace = Trace(_public(stage, rows, supplied), weights, x)
        self.output = tensors.encode_scalars(self._trace["X+"])

    def witness(self) -> Blob:
        return Blob(self._given + self.output.data)

    def notes(self, statement: Statement) -> bytes:
        return self._given + b"".join(tensors.encode_scalars(table).data for table in self._trace.products)


class Field(Relation):
    def refusal(self, model: Model, request: Request) -> str | None:
        if request.generation:
            return (
                "generates text, but the field relation gives field elements; register the model as `fixed`"
            )
        if not request.corrections:
            return "lacks corrections, which the field relation cannot derive; supply --corrections C.npz"
        shape, rows = cast(Hnd, model.family), request.rows
        entries = rows * (shape.heads * rows + shape.d_ff + 7 * shape.width)
        if entries > MAX_FIELD_ENTRIES:
            return f"needs {entries:,} field elements a block, and the limit is {MAX_FIELD_ENTRIES:,}"
        # Each head has four sum-checks. 1,024 scalars cover the other ones, and the signed records.
        scalars = shape.heads * (16 * variables(rows) + 2 * variables(shape.width // shape.heads) + 7) + 1024
        size = shape.blocks * (SCALAR_BYTES * scalars + 8 * rows * corrections.width(shape))
        if size > MAX_RECEIPT_BYTES:
            return f"may need a receipt of {size:,} bytes, and the limit is {MAX_RECEIPT_BYTES:,}"
        return None

    def encode_input(self, x: Integers) -> Blob:
        return tensors.encode_scalars(field.from_integers(x))

    def decode_output(self, model: Model, rows: int, boundary: Blob) -> Vector:
        table = tensors.decode_scalars(boundary, rows, model.family.width)
        return field.vector(map(int, table.ravel())).reshape(table.shape)

    def encode_output(self, model: Model, output: NDArray[Any]) -> Blob:
        if not all(type(z) is int and 0 <= z < P for z in output.ravel().tolist()):
            raise Rejected(Reason.OUTPUT, "the output is not made of field elements")
        return tensors.encode_scalars(output.astype(object))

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
        return FieldExecution(stage, weights, rows, boundary, supplied or Blob(b""))

    def prove(
        self,
        stage: Stage,
        weights: Weights,
        statement: Statement,
        notes: bytes,
        start: int,
        hand: Hand | None,
    ) -> bytes:
        reader, family = tensors.Reader(Blob(notes)), stage.model.family
        x = reader.scalars(statement.rows, family.width)
        supplied = reader.integers(statement.rows, corrections.width(family))
        public = Public(stage, supplied)
        channel = Proving(Transcript(statement.encode()), Trace(public, weights, x, reader))
        opening = _reduce(channel, public).opening
        table = bytes(tensors.encode([supplied]).data)
        return GkrArgument(table, tuple(channel.sent), opening.prove(stage, weights, hand)).encode()

    def verify(
        self, stage: Stage, statement: Statement, supplied: bytes | None, argument: bytes, start: int
    ) -> Claims:
        proof = GkrArgument.decode(argument)
        # The statement's request root binds this digest, so the corrections are fixed before any challenge.
        if (table := Blob(proof.corrections)).digest != supplied:
            raise Rejected(Reason.CORRECTIONS, "the proof uses other corrections than the request's")
        channel = Verifying(Transcript(statement.encode()), proof.messages)
        claims = _reduce(channel, _public(stage, statement.rows, table))
        channel.finish()
        claims.opening.verify(stage, proof.opening)
        return claims

    def evaluate(self, stage: Stage, query: Query, witness: Blob, past: Past) -> Evaluation:
        reader, family = _Witness(witness), stage.model.family
        shape = query.rows, family.width
        x, x_digest = reader.limbs(*shape), reader.last_digest()
        reader.integers(query.rows, corrections.width(family))
        supplied = reader.last_digest()
        y, y_digest = reader.limbs(*shape), reader.last_digest()
        reader.finish()
        y_row, y_column, x_row, x_column = split_point(query.point, shape * 2)
        values = _evaluate(y, y_row, y_column), _evaluate(x, x_row, x_column)
        return Evaluation(x_digest, y_digest, supplied, values)

    def opened(self, stage: Stage) -> list[str]:
        return list(_OPENED) if stage.name in stage.model.blocks else []

    def witness_size(self, stage: Stage, rows: int, choice: Choice | None = None, start: int = 0) -> int:
        family = stage.model.family
        return 2 * tensors.largest_size(rows, family.width + corrections.width(family))


class _Witness(tensors.Reader):
    def limbs(self, *shape: int) -> Floats:
        """As `scalars`, without making a big integer of each entry."""
        width, count = self._header(shape)
        if width != SCALAR_BYTES:
            raise malformed("a table does not hold field elements")
        data = self._take(count * width)
        # Only an entry whose top 64 bits reach those of p can be unreduced.
        words = np.frombuffer(data, "<u8").reshape(count, -1)
        field.from_bytes(words[words[:, -1] >= int(P) >> 192].tobytes())
        return np.frombuffer(data, "<u2").reshape(*shape, -1).astype(np.float64)


def _evaluate(limbs: Floats, row: Point, column: Point) -> Scalar:
    folded = weigh_rows(eq_table(row, len(limbs)), limbs)
    return field.dot(folded, eq_table(column, len(folded)))


def _public(stage: Stage, rows: int, supplied: Blob) -> Public:
    return Public(stage, tensors.decode(supplied, rows, corrections.width(stage.model.family)))


def _reduce(channel: Channel, public: Public) -> Claims:
    reduction = Reduction(channel, public)
    y, x = reduction.block()
    opening = openings.batch(channel, public.stage, reduction.opened)
    return Claims(y.row + y.column + x.row + x.column, (y.value, x.value), opening, b"")
