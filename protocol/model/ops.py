"""The operations that a family is written over.

Everything is ordinary integer arithmetic except the matrix products. The prover's `Execute` multiplies;
the evaluator's `Scan` reads each accumulator from the witness. Both note the products that the proof
must then justify, so rounding, masks and residuals hold because the evaluator did them itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from gkr_hnd.crypto.errors import malformed
from gkr_hnd.crypto.exact.matrix import Integers, Matrix, matmul
from gkr_hnd.crypto.exact.tables import Piece, Table
from gkr_hnd.crypto.kernels.scales import UNIT

from ..wire.tensors import Reader
from . import direct, fixedpoint
from .attention import History, Mask, softmax_weights, visible
from .rotary import Rotary, rotate

BAND = 128  # rows of attention scores that are computed together
_CACHED = 1 << 15  # entries

Corrections = Mapping[str, Integers] | None
Weigh = Callable[[Integers, Mask], Integers]


class Product(NamedTuple):
    """Y_i = A_i·B_i for each matrix of the stacks. `right` may name a registered matrix."""

    left: Table
    right: Table | str
    result: Table


class Parts(NamedTuple):
    """What both sides know of a stage before it runs."""

    fraction_bits: int
    shapes: Mapping[str, tuple[int, int]]
    vectors: Mapping[str, Integers]
    direct: bool = False  # softmax attention is a direct operator, and not proved


class Ops(ABC):
    """`start` is the position of the first row, and `history` holds the keys and values before it."""

    def __init__(
        self, parts: Parts, corrections: Corrections = None, start: int = 0, history: History | None = None
    ):
        self.fraction_bits, self._shapes, self._vectors, self._direct = parts
        self._corrections = corrections
        self.start, self.history = start, history or History(start)
        self.products: list[Product] = []
        self.operation = "the input"  # the one under way, for error messages
        self._after = "the input"
        self._left: tuple[Integers, Table] | None = None

    @abstractmethod
    def _accumulate(self, left: Integers, right: Integers | str) -> Integers:
        """left @ right"""

    @abstractmethod
    def _select(self, indices: Integers, name: str) -> Integers:
        """Those rows of a registered matrix."""

    def vector(self, name: str) -> Integers:
        """A small registered tensor, as one row."""
        return self._vectors[name]

    def correction(self, name: str, derive: Callable[[], Integers]) -> Integers:
        """The client's table of that name if the request supplies corrections, else the derived one."""
        return derive() if self._corrections is None else self._corrections[name]

    def rescale(self, accumulator: Integers) -> Integers:
        return fixedpoint.rescale(accumulator, self.fraction_bits)

    def _apply(self, what: str, function: Callable[..., Integers], x: Integers, *rest: object) -> Integers:
        """function(x, *rest), which has the shape of x. Every direct operator goes through here."""
        self.operation = f"{what} after {self._after}"
        return function(x, *rest)

    def times(self, a: Integers, b: Integers) -> Integers:
        """RS(a ⊙ b), where b is broadcast over a."""
        return self._apply("a pointwise product", fixedpoint.multiply, a, b, self.fraction_bits)

    def add(self, a: Integers, b: Integers) -> Integers:
        return self._apply("an addition", fixedpoint.add, a, b)

    def layer_norm(self, x: Integers, epsilon: float, weight: str, bias: str) -> Integers:
        gain, shift, f = self.vector(weight), self.vector(bias), self.fraction_bits
        return self._apply("the norm", direct.layer_norm, x, gain, shift, epsilon, f)

    def rms_norm(self, x: Integers, epsilon: float, weight: str, plus_one: bool = False) -> Integers:
        """The gain is the registered vector, or s more than that."""
        f, gain = self.fraction_bits, self.vector(weight)
        if plus_one:
            gain = self._apply("the norm", fixedpoint.add, gain, np.array([1 << f]))
        return self._apply("the norm", direct.rms_norm, x, gain, epsilon, f)

    def scale(self, x: Integers, factor: int) -> Integers:
        """RS₃₀(x·factor)"""
        return self._apply("a scaling", fixedpoint.scaled, x, np.array([factor]), UNIT)

    def rotate(self, x: Integers, rotary: Rotary) -> Integers:
        return self._apply("the rotation", rotate, x, rotary, self.start)

    def gate(self, gate: Integers, up: Integers, gap: direct.Curve | None) -> Integers:
        return self._apply("the gate", direct.gated, gate, up, self.fraction_bits, gap)

    def activate(self, x: Integers, gap: direct.Curve | None) -> Integers:
        return self._apply("the activation", direct.relu, x, self.fraction_bits, gap)

    def rowwise(self, function: Callable[..., Integers], *tables: Integers) -> Integers:
        """function(*tables), which treats each row alone, a few rows at a time so that they stay in cache."""
        rows = len(tables[0])
        step = max(1, _CACHED * rows // tables[0].size)
        first = function(*(table[:step] for table in tables))
        if step >= rows:
            return first
        result = np.empty((rows, *first.shape[1:]), np.int64)
        result[:step] = first
        for top in range(step, rows, step):
            result[top : top + step] = function(*(table[top : top + step] for table in tables))
        return result

    def lookup(self, indices: Integers, name: str) -> Integers:
        """Rows of a registered matrix, as its product with a one-hot table that is built here."""
        self.operation = self._after = f"the lookup in {name}"
        height = self._shapes[name][0]
        if indices.min() < 0 or indices.max() >= height:
            raise malformed(f"an index is outside the {height:,} rows of `{name}`")
        y, one_hot = self._select(indices, name), []
        for top in range(0, len(y), BAND):  # in pieces, or T distinct indices would take T² entries
            rows = slice(top, min(top + BAND, len(y)))
            used = np.unique(indices[rows])
            one_hot.append(Piece(rows, used, (indices[None, rows, None] == used).astype(np.int64)))
        self.products.append(Product(Table(len(y), height, one_hot), name, Table.dense(y)))
        return y

    def linear(self, x: Integers, name: str) -> Integers:
        """The accumulator x·W, for the registered matrix `name`."""
        self.operation = self._after = f"the product with {name}"
        y = self._accumulate(x, name)
        self._note(x, name, y)
        return y

    def _note(self, x: Integers, name: str, y: Integers) -> None:
        """Successive products of one x share its table, so that it is folded once."""
        if self._left is None or self._left[0] is not x:
            self._left = x, Table.dense(x)
        self.products.append(Product(self._left[1], name, Table.dense(y)))

    def dense(self, x: Integers, weight: str, bias: str | None = None) -> Integers:
        """RS(x·W), plus the registered vector `bias` if there is one."""
        y = self.linear(x, weight)
        if bias is None:
            return self.rescale(y)
        return self._apply("an addition", fixedpoint.add, y, self.vector(bias), self.fraction_bits)

    def softmax_attention(
        self, q: Integers, k: Integers, v: Integers, scale: int, window: int = 0
    ) -> Integers:
        """RS(softmax(RS(RS(q·kᵀ)·scale))·v), where a row sees the last `window` keys, or all if that is 0.

        q and the result are (T, H, d_h); k and v are (T, G, d_h). Proved or direct, it has the same bits.
        """
        f = self.fraction_bits
        if not self._direct:
            return self.rescale(
                self.attention(q, k, v, partial(softmax_weights, scale=scale, fraction_bits=f), window)
            )
        self._remember(k, v)
        mixed = self._apply("the attention", self.history.attend, q, scale, window, f)
        self._after = "the attention"
        return mixed

    def attention(self, q: Integers, k: Integers, v: Integers, weigh: Weigh, window: int = 0) -> Integers:
        """The accumulator weigh(q·kᵀ, M)·v of causal attention, proved: T queries over start + T keys.

        `weigh` works row by row, and must give zero wherever M hides a key.

        Band b of the rows sees only the keys before its end, so the rest of the masked half is never
        computed or published. The scores are still one product a head: Σ_b (q, zero outside band b)·
        (k, zero past band b)ᵀ, whose inner index is (b, j).
        """
        self._remember(k, v)
        length, heads, size = q.shape
        q, total = q.swapaxes(0, 1), self.start + length
        k, v = self.history.between(0, total).astype(np.int64)
        if len(k) < heads:
            k, v = (x.repeat(heads // len(x), axis=0) for x in (k, v))
        queries, keys, scores, weights, mixed = [], [], [], [], []
        for band, top in enumerate(range(0, length, BAND)):
            end = min(top + BAND, length)
            rows, seen, inner = (
                slice(top, end),
                slice(self.start + end),
                slice(band * size, (band + 1) * size),
            )
            score, weight, mix = self._attend(q[:, rows], k[:, seen], v[:, seen], weigh, window)
            queries.append(Piece(rows, inner, q[:, rows]))
            keys.append(Piece(inner, seen, k[:, seen].mT))
            scores.append(Piece(rows, seen, score))
            weights.append(Piece(rows, seen, weight))
            mixed.append(Piece(rows, slice(size), mix))
        depth, values = len(queries) * size, [Piece(slice(total), slice(size), v)]
        self.products += [
            Product(Table(length, depth, queries), Table(depth, total, keys), Table(length, total, scores)),
            Product(Table(length, total, weights), Table(total, size, values), Table(length, size, mixed)),
        ]
        return np.concatenate([piece.values.swapaxes(0, 1) for piece in mixed])

    def _remember(self, k: Integers, v: Integers) -> None:
        if self.history.end != self.start:
            raise ValueError(
                f"the history ends at row {self.history.end}, and the rows begin at {self.start}"
            )
        self.operation = "the keys and values"
        self.history.extend(k, v)

    def _attend(
        self, q: Integers, k: Integers, v: Integers, weigh: Weigh, window: int
    ) -> tuple[Integers, Integers, Integers]:
        """Scores, weights and mixed values of the last rows of a sequence, heads first."""
        self.operation = self._after = "the attention scores"
        scores = self._accumulate(q, k.mT)
        mask = visible(scores.shape[1], scores.shape[2], window)
        weights = self.rowwise(lambda heads: weigh(heads, mask), scores)
        self.operation = self._after = "the product of attention weights and values"
        return scores, weights, self._accumulate(weights, v)

    def _result_shape(self, left: Integers, right: Integers | str) -> tuple[int, ...]:
        return *left.shape[:-1], (self._shapes[right] if isinstance(right, str) else right.shape)[-1]


class Execute(Ops):
    def __init__(
        self,
        parts: Parts,
        matrices: Mapping[str, Matrix],
        corrections: Corrections = None,
        start: int = 0,
        history: History | None = None,
    ):
        super().__init__(parts, corrections, start, history)
        self._matrices = matrices
        self.accumulators: list[Integers] = []

    def _accumulate(self, left: Integers, right: Integers | str) -> Integers:
        self.accumulators.append(matmul(left, self._matrices[right] if isinstance(right, str) else right))
        return self.accumulators[-1]

    def _select(self, indices: Integers, name: str) -> Integers:
        self.accumulators.append(self._matrices[name].rows(indices))
        return self.accumulators[-1]


class Scan(Ops):
    def __init__(
        self,
        parts: Parts,
        witness: Reader,
        corrections: Corrections = None,
        start: int = 0,
        history: History | None = None,
    ):
        super().__init__(parts, corrections, start, history)
        self._witness = witness

    def _accumulate(self, left: Integers, right: Integers | str) -> Integers:
        return self._witness.integers(*self._result_shape(left, right))

    def _select(self, indices: Integers, name: str) -> Integers:
        return self._witness.integers(len(indices), self._shapes[name][1])


class Shape(NamedTuple):
    """`count` products with this inner and result width. `name` is the registered matrix, if there is one."""

    name: str | None
    count: int  # type: ignore[assignment]
    inner: int
    width: int


class Outline(Ops):
    """Runs a stage on one row of zeros, to learn which products it has at `rows` rows. It needs no kernel."""

    def __init__(self, parts: Parts, rows: int, start: int = 0):
        super().__init__(parts, start=start)
        self._rows = rows
        self.shapes: list[Shape] = []

    def _accumulate(self, left: Integers, right: Integers | str) -> Integers:
        if isinstance(right, str):
            self.shapes.append(Shape(right, 1, *self._shapes[right]))
        return np.zeros(self._result_shape(left, right), np.int64)

    def _select(self, indices: Integers, name: str) -> Integers:
        return self._accumulate(indices[:, None], name)

    def _apply(self, what: str, function: Callable[..., Integers], x: Integers, *rest: object) -> Integers:
        return np.zeros(x.shape, np.int64)

    def rescale(self, accumulator: Integers) -> Integers:
        return accumulator

    def correction(self, name: str, derive: Callable[[], Integers]) -> Integers:
        return np.zeros((1, 1), np.int64)

    def _remember(self, k: Integers, v: Integers) -> None:
        pass

    def attention(self, q: Integers, k: Integers, v: Integers, weigh: Weigh, window: int = 0) -> Integers:
        _, heads, size = q.shape
        bands, total = -(-self._rows // BAND), self.start + self._rows
        self.shapes += [Shape(None, heads, bands * size, total), Shape(None, heads, total, size)]
        return np.zeros_like(q)
