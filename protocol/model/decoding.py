"""From logits to a token, with nothing left for the prover to choose."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.hashing import digest

from ..wire.messages import Decoding, Generation
from .direct import EXP
from .fixedpoint import near, rescale


def choose(logits: Integers, decoding: Decoding, position: int, fraction_bits: int) -> int:
    """The token at `position` of the sequence. Ties go to the lowest id."""
    if not decoding.temperature:
        return int(logits.argmax())
    order = np.argsort(-logits, kind="stable")[: decoding.top_k or None]
    # w = e^−((max − z)/temperature). A gap is cut where its weight is zero anyway, so the product fits.
    coldness = min(near(2**30 / Fraction(decoding.temperature)), 1 << 60)
    gaps = np.minimum(logits[order[0]] - logits[order], (EXP.end << fraction_bits + 30) // coldness + 1)
    totals = np.cumsum(EXP(rescale(gaps * coldness, 30), fraction_bits))
    # The nucleus is the shortest prefix that has top_p of the weight.
    wanted = -(-Fraction(decoding.top_p) * int(totals[-1]) // 1)
    nucleus = int(totals[np.searchsorted(totals, wanted)])
    draw = digest("draw", decoding.seed.to_bytes(8, "little"), position.to_bytes(4, "little"))
    return int(order[np.searchsorted(totals, int.from_bytes(draw, "little") % nucleus, side="right")])


def finished(generation: Generation, end_of_text: int | None, tokens: Sequence[int]) -> bool:
    return len(tokens) >= generation.max_new_tokens or (bool(tokens) and tokens[-1] == end_of_text)
