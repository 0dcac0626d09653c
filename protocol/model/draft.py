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


class _Fed(Execute):
    """One stage, fed successive rows. With `records` it keeps each feed's rows of every table."""

    def __init__(self, stage: Stage, weights: Weights, past: Past, records: bool):
        # Direct attention gives the bits of proved attention, sooner.
        super().__init__(stage.parts._replace(direct=True), weights.matrices, None, past.start, past.history)
        self._stage, self._records = stage, records
        self._ends: list[tuple[Integers, Integers]] = []
        self._noted: list[list[tuple[Integers, str, Integers]]] = []

    def feed(self, x: Integers, start: int, choice: Choice | None = None) -> Integers:
        self.start, self.products, self.accumulators = start, [], []
        if self._records:
            self._noted.append([])
        y = stages.run(self._stage, self, x, choice)
        if self._records:
            self._ends.append((x, y))
        return y

    def _note(self, x: Integers, name: str, y: Integers) -> None:
        if self._records:
            self._noted[-1].append((x, name, y))

    def take(self) -> Drafted:
        ends, noted, self._ends, self._noted = self._ends, self._noted, [], []
        products: list[Product] = []
        last = None
        for feeds in zip(*noted, strict=True):
            lefts, names, results = zip(*feeds, strict=True)
            left = products[-1].left if lefts[0] is last else Table.dense(np.concatenate(lefts))
            products.append(Product(left, names[0], Table.dense(np.concatenate(results))))
            last = lefts[0]
        inputs, outputs = zip(*ends, strict=True)
        return Drafted(np.concatenate(inputs), np.concatenate(outputs), products)


class Draft:
    """It takes the weights of every stage. With `records`, `take` spares each stage a second run.

    That needs direct attention, since every product is then one of rows with a registered matrix.
    """

    def __init__(
        self,
        model: Model,
        weights: Callable[[Stage], Weights],
        pasts: Mapping[str, Past],
        records: bool = False,
    ):
        self._body = {
            name: _Fed(stage, weights(stage), pasts[name], records and name != EMBED)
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
