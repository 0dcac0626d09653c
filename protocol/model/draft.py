"""How a prover finds the tokens that it will then prove in one pass.

It runs the exact stages a token at a time, over each block's keys and values. Attention is causal and every
other operation works row by row, so the pass over all the rows gives the same bits: a draft cannot
disagree with its proof. A float draft would, at most sampled tokens of a flat distribution.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.exact.tables import Table

from ..registration import EMBED, HEAD, Model, Stage, Weights
from ..wire.messages import Choice
from . import stages
from .memory import Past
from .ops import Execute, Product

_FED = 256  # rows of a prompt at a time


class Drafted(NamedTuple):
    """What a pass over all of a stage's rows would have made."""

    input: Integers
    output: Integers
    products: list[Product]


class _Record:
    """Tables that grow by rows, up to `room` of them.

    They share one allocation, which is then large enough for huge pages. Keeping each token's own small
    arrays would cost more in page faults than the token's direct operators do.
    """

    def __init__(self, widths: Sequence[int], room: int):
        parts = np.split(np.empty(room * sum(widths), np.int64), room * np.cumsum(widths)[:-1])
        self._tables, self._heights = [part.reshape(room, -1) for part in parts], [0] * len(widths)

    def extend(self, tables: Sequence[Integers]) -> None:
        for k, (table, rows) in enumerate(zip(self._tables, tables, strict=True)):
            top = self._heights[k]
            self._heights[k] = end = top + len(rows)
            if end > len(table):
                raise ValueError(f"a draft has room for {len(table)} rows, not {end}")
            table[top:end] = rows

    def tables(self) -> list[Integers]:
        return [table[:height] for table, height in zip(self._tables, self._heights, strict=True)]


class _Fed(Execute):
    """One stage, fed successive rows. It records up to `room` of them, or none if that is 0."""

    def __init__(self, stage: Stage, weights: Weights, past: Past, room: int):
        # Direct attention gives the bits of proved attention, sooner.
        super().__init__(stage.parts._replace(direct=True), weights.matrices, None, past.start, past.history)
        self._stage, self._room = stage, room
        self._record: _Record | None = None
        self._lefts: list[Integers] = []  # of this feed, each once
        self._noted: list[tuple[int, str]] = []  # for each product, which left table, and which matrix

    def feed(self, x: Integers, start: int, choice: Choice | None = None) -> Integers:
        self.start, self._noted = start, []
        y = stages.run(self._stage, self, x, choice)
        tables = [x, y, *self.accumulators, *self._lefts]
        self.products, self.accumulators, self._lefts = [], [], []
        if self._room:
            self._record = self._record or _Record([table.shape[1] for table in tables], self._room)
            self._record.extend(tables)
        return y

    def _note(self, x: Integers, name: str, y: Integers) -> None:
        if not self._lefts or self._lefts[-1] is not x:
            self._lefts.append(x)
        self._noted.append((len(self._lefts) - 1, name))

    def take(self) -> Drafted:
        if not self._record:
            raise ValueError(f"no rows of stage {self._stage.name} are recorded")
        (x, y, *rest), self._record = self._record.tables(), None
        tables = list(map(Table.dense, rest))
        results, lefts = tables[: len(self._noted)], tables[len(self._noted) :]
        noted = zip(self._noted, results, strict=True)
        return Drafted(x, y, [Product(lefts[left], name, result) for (left, name), result in noted])


class Draft:
    """It takes the weights of every stage. With `room` for all its rows, `take` spares each a second run.

    That needs direct attention, since every product is then one of rows with a registered matrix.
    """

    def __init__(
        self,
        model: Model,
        weights: Callable[[Stage], Weights],
        pasts: Mapping[str, Past],
        room: int = 0,
    ):
        self._body = {
            name: _Fed(stage, weights(stage), pasts[name], 0 if name == EMBED else room)
            for name, stage in model.stages.items()
        }
        self._head, self._rows = self._body.pop(HEAD), pasts[EMBED].start

    def read(self, tokens: Sequence[int]) -> Integers:
        """Feeds these tokens to every block, and gives the last one's output."""
        outputs = []
        for at in range(0, len(tokens), _FED):
            x = np.array(tokens[at : at + _FED])[:, None]
            for stage in self._body.values():
                x = stage.feed(x, self._rows)
            self._rows += len(x)
            outputs.append(x)
        return np.concatenate(outputs)

    def write(self, given: Sequence[int], choice: Choice, done: Callable[[list[int]], bool]) -> list[int]:
        """The tokens that follow `given`, until they are `done`."""
        new: list[int] = []
        while not done(new):
            x = self.read(new[-1:] or given)
            new.append(self._head.feed(x, self._rows - len(x), choice).item())
            choice = stages.following(choice, new[-1])
        return new

    def take(self, name: str) -> Drafted:
        return (self._head if name == HEAD else self._body[name]).take()
