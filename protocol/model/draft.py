"""How a prover finds the tokens that it will then prove in one pass.

It runs the exact stages a token at a time, with a key-value cache. Attention is causal and every other
operation works row by row, so the pass over the whole sequence gives the same bits: a draft cannot
disagree with its proof. A float draft would, at most sampled tokens of a flat distribution.
"""

from collections.abc import Callable

import numpy as np

from gkr_hnd.crypto.exact.matrix import Integers

from ..registration import HEAD, Model, Stage, Weights
from ..wire.messages import Choice, Generation
from . import stages
from .attention import History
from .decoding import finished
from .ops import BAND, Execute


class _Cached(Execute):
    """One stage, fed successive rows of a sequence of at most `length`."""

    def __init__(self, stage: Stage, weights: Weights, length: int):
        # Nothing here is proved, and direct attention gives the bits of proved attention.
        super().__init__(
            stage.parts._replace(direct=True), weights.matrices, history=History(capacity=length)
        )
        self._stage = stage

    def feed(self, x: Integers, start: int, choice: Choice | None = None) -> Integers:
        self.start = start
        y = stages.run(self._stage, self, x, choice)
        self.products.clear()
        self.accumulators.clear()
        return y


def draft(model: Model, weights: Callable[[Stage], Weights], generation: Generation) -> list[int]:
    """The new tokens. It takes the weights of every stage."""
    prompt = generation.prompt
    length, choice = len(prompt) + generation.max_new_tokens, Choice(len(prompt), generation.decoding)
    body = {name: _Cached(stage, weights(stage), length) for name, stage in model.stages.items()}
    head, sequence, done = body.pop(HEAD), list(prompt), 0
    while not finished(generation, model.registration.end_of_text, sequence[len(prompt) :]):
        for start in range(done, len(sequence), BAND):
            x = np.array(sequence[start : start + BAND])[:, None]
            for ops in body.values():
                x = ops.feed(x, start)
        done = len(sequence)
        sequence.append(head.feed(x[-1:], done - 1, choice).item())
    return sequence[len(prompt) :]
