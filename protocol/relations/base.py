"""What a relation provides. The roles, and so the pipeline, see nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gkr_hnd.crypto.commitments.aggregate import Claim
from gkr_hnd.crypto.errors import malformed
from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.field import Scalar, Vector
from gkr_hnd.crypto.hashing import DIGEST_BYTES, Blob
from gkr_hnd.crypto.multilinear import variables
from gkr_hnd.crypto.transcript import Point

from ..model.memory import Past
from ..registration import Model, Stage, Weights
from ..wire.messages import Choice, Evaluation, Query, Request, Statement

Hand = Callable[[Blob], None]  # takes a blob that a proof names, for the client to fetch


class Opening(NamedTuple):
    """The tiles of the tensors `names`, summed with `weights`, take `value` at `cell`."""

    names: list[str]
    weights: list[Vector]
    cell: Point
    value: Scalar

    def prove(self, stage: Stage, held: Weights, hand: Hand | None) -> bytes:
        """An ML-KZG opening, or else the digest of that sum, the hint g_s, which takes no curve work."""
        matrices = [stage.as_committed(held.matrices[name]) for name in self.names]
        if held.parameters:
            return stage.tiling.open(held.parameters, stage.tiling.combine(matrices, self.weights), self.cell)
        hint = Blob(stage.tiling.combine_bytes(matrices, self.weights))
        if hand:
            hand(hint)
        return hint.digest

    def verify(self, stage: Stage, opening: bytes) -> None:
        if not stage.model.deferred:
            commitments, key = stage.commitments(*self.names), stage.model.verifying_key
            stage.tiling.verify(key, commitments, self.weights, self.cell, self.value, opening)
        elif len(opening) != DIGEST_BYTES:
            raise malformed("the proof does not name its hint by a digest")

    def claim(self, stage: Stage) -> Claim:
        """As a claim on the model's one list of tiles."""
        firsts = map(stage.first_tile, self.names)
        return Claim(list(zip(firsts, self.weights, strict=True)), self.cell, self.value)


class Claims(NamedTuple):
    """What a valid proof leaves open: that the witness evaluates to `values` at `point`.

    Under Pedersen commitments `opening` is left open too, and `hint` is the digest of its g_s.
    """

    point: Point
    values: tuple[Scalar, ...]
    opening: Opening
    hint: bytes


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
        past: Past,
    ) -> Execution: ...

    @abstractmethod
    def prove(
        self,
        stage: Stage,
        weights: Weights,
        statement: Statement,
        notes: bytes,
        start: int,
        hand: Hand | None,
    ) -> bytes: ...

    @abstractmethod
    def verify(
        self, stage: Stage, statement: Statement, supplied: bytes | None, argument: bytes, start: int
    ) -> Claims:
        """`supplied` is the digest of the request's corrections for this stage, and `start` its first row."""

    @abstractmethod
    def evaluate(self, stage: Stage, query: Query, witness: Blob, past: Past) -> Evaluation: ...

    @abstractmethod
    def opened(self, stage: Stage) -> list[str]:
        """The tensors whose commitments a proof of this stage opens, in its order."""

    @abstractmethod
    def witness_size(self, stage: Stage, rows: int, choice: Choice | None = None, start: int = 0) -> int:
        """No witness of this stage has more bytes."""
