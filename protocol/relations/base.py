"""What a relation provides. The roles, and so the pipeline, see nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gkr_hnd.crypto.errors import malformed
from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.field import Scalar, Vector
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.multilinear import variables
from gkr_hnd.crypto.transcript import Point

from ..registration import Model, Stage, Weights
from ..wire.messages import Choice, Evaluation, Query, Request, Statement


class Claims(NamedTuple):
    """What a valid proof leaves open: that the witness evaluates to `values` at `point`."""

    point: Point
    values: tuple[Scalar, ...]


class Opening(NamedTuple):
    """The tiles of the tensors `names`, summed with `weights`, take `value` at `cell`."""

    names: list[str]
    weights: list[Vector]
    cell: Point
    value: Scalar

    def prove(self, stage: Stage, held: Weights) -> bytes:
        combined = stage.tiling.combine([held.matrices[name] for name in self.names], self.weights)
        return stage.tiling.open(held.parameters, combined, self.cell)

    def verify(self, stage: Stage, opening: bytes) -> None:
        commitments, key = stage.commitments(*self.names), stage.model.verifying_key
        stage.tiling.verify(key, commitments, self.weights, self.cell, self.value, opening)


def split_point(point: Point, sizes: Sequence[int]) -> list[Point]:
    """A query's point, as one point for each axis."""
    counts = [variables(size) for size in sizes]
    if len(point) != sum(counts):
        raise malformed(f"the query's point has {len(point)} coordinates, not {sum(counts)}")
    return [point[sum(counts[:k]) : sum(counts[: k + 1])] for k in range(len(counts))]


class Execution(ABC):
    """A stage that has run. The output comes first, since the next stage waits for nothing else."""

    output: Blob

    @abstractmethod
    def witness(self) -> Blob:
        """For the evaluator."""

    @abstractmethod
    def notes(self, statement: Statement) -> bytes:
        """What `prove` needs of this run. They give away the expected values: keep them secret."""


class Relation(ABC):
    def refusal(self, model: Model, request: Request) -> str | None:
        """What keeps this relation from serving the request, in words that follow "the request"."""
        return None

    @abstractmethod
    def encode_input(self, x: Integers) -> Blob: ...

    @abstractmethod
    def decode_output(self, model: Model, rows: int, boundary: Blob) -> NDArray[Any]: ...

    @abstractmethod
    def encode_output(self, model: Model, output: NDArray[Any]) -> Blob:
        """The inverse of `decode_output`. Rejects what is not exactly an output."""

    @abstractmethod
    def execute(
        self,
        stage: Stage,
        weights: Weights,
        rows: int,
        boundary: Blob,
        supplied: Blob | None,
        choice: Choice | None,
    ) -> Execution: ...

    @abstractmethod
    def prove(self, stage: Stage, weights: Weights, statement: Statement, notes: bytes) -> bytes: ...

    @abstractmethod
    def verify(self, stage: Stage, statement: Statement, supplied: bytes | None, argument: bytes) -> Claims:
        """`supplied` is the digest of the request's corrections for this stage."""

    @abstractmethod
    def evaluate(self, stage: Stage, query: Query, witness: Blob) -> Evaluation: ...

    @abstractmethod
    def opened(self, stage: Stage) -> list[str]:
        """The tensors whose commitments a proof of this stage opens, in its order."""

    @abstractmethod
    def witness_size(self, stage: Stage, rows: int, choice: Choice | None = None) -> int:
        """No witness of this stage has more bytes."""
