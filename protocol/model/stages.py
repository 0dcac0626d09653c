"""The three kinds of stage, each written once over `Ops`.

embed   token ids (T, 1) → X_0 (T, d)
block   X_l → X_{l+1}
head    X_L → the token that follows each position from the prompt's last on (n, 1)
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gkr_hnd.crypto.errors import Overflow, malformed
from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.hashing import Blob

from ..registration import EMBED, HEAD, Stage
from ..wire import tensors
from ..wire.messages import Choice
from .decoding import choose, penalise
from .ops import Ops


def token_boundary(tokens: Sequence[int]) -> Blob:
    return tensors.encode([np.array(tokens, np.int64)[:, None]])


def input_width(stage: Stage) -> int:
    return 1 if stage.name == EMBED else stage.model.family.width


def run(stage: Stage, ops: Ops, x: Integers, choice: Choice | None = None) -> Integers:
    """`x` holds the rows from `ops.start` on."""
    with _naming(stage, ops):
        if stage.name == EMBED:
            return _embed(stage, ops, x[:, 0])
        if stage.name != HEAD:
            return stage.model.family.block(ops, x, int(stage.name))
        if choice is None or not ops.start < choice.prompt <= ops.start + len(x):
            raise malformed("the head has no position at which to choose a token")
        tokens = []
        for row in logits(stage, ops, x[choice.prompt - 1 - ops.start :])[:, : stage.model.choosable]:
            if choice.decoding.penalises:
                row = penalise(row, choice.decoding, choice.earlier, choice.answered, ops.fraction_bits)
            tokens.append(choose(row, choice.decoding, choice.prompt, ops.fraction_bits))
            choice = following(choice, tokens[-1])
        return np.array(tokens)[:, None]


def following(choice: Choice, token: int) -> Choice:
    """The choice after that of `token`."""
    if not choice.decoding.penalises:
        return replace(choice, prompt=choice.prompt + 1)
    return Choice(choice.prompt + 1, choice.decoding, (*choice.earlier, token), choice.answered + 1)


def logits(stage: Stage, ops: Ops, x: Integers) -> Integers:
    return ops.rescale(ops.linear(stage.model.family.final_norm(ops, x), "head"))


def _embed(stage: Stage, ops: Ops, tokens: Integers) -> Integers:
    x = stage.model.family.embed(ops, ops.lookup(tokens, "tokens"))
    if "positions" not in stage.shapes:
        return x
    return ops.add(x, ops.lookup(ops.start + np.arange(len(tokens)), "positions"))


@contextmanager
def _naming(stage: Stage, ops: Ops) -> Iterator[None]:
    try:
        yield
    except Overflow as error:
        raise Overflow(f"overflow in block {stage.name}, in {ops.operation}: {error}") from None
