"""From logits to a token, with nothing left for the prover to choose."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.hashing import digest

from ..wire.messages import Decoding
from .direct import EXP
from .fixedpoint import near, rescale


def penalise(
    logits: Integers, decoding: Decoding, earlier: Sequence[int], answered: int, fraction_bits: int
) -> Integers:
    """`earlier` is every token so far, and the last `answered` of them are new ones.

    Repetition counts the prompt too, as in transformers. Presence and frequency do not, as in OpenAI's API.
    A logit has at most 54 bits and the repetition penalty is within 1/50 and 50, so nothing wraps.
    """
    logits, tokens = logits.copy(), np.array(earlier, np.int64)
    if decoding.repetition_penalty != 1:
        seen, factor = (
            np.unique(tokens[tokens < len(logits)]),
            near(2**30 * Fraction(decoding.repetition_penalty)),
        )
        logits[seen] = [(z << 30) // factor if z > 0 else z * factor >> 30 for z in logits[seen].tolist()]
    new = tokens[len(tokens) - answered :]
    seen, counts = np.unique(new[new < len(logits)], return_counts=True)
    presence, frequency = (
        _fixed(x, fraction_bits) for x in (decoding.presence_penalty, decoding.frequency_penalty)
    )
    logits[seen] -= presence + frequency * counts
    return logits


def choose(logits: Integers, decoding: Decoding, position: int, fraction_bits: int) -> int:
    """The token at `position` of the sequence. Ties go to the lowest id."""
    if not decoding.temperature:
        return int(logits.argmax())
    # w = e^−((max − z)/temperature). Past `reach` it is zero, so those tokens need no place in the order.
    coldness = min(near(2**30 / Fraction(decoding.temperature)), 1 << 60)
    gaps, reach = logits.max() - logits, (EXP.end << fraction_bits + 30) // coldness
    if 0 < decoding.top_k < len(gaps):
        reach = min(reach, int(np.partition(gaps, decoding.top_k - 1)[decoding.top_k - 1]))
    order = np.flatnonzero(gaps <= reach)
    order = order[np.argsort(gaps[order], kind="stable")][: decoding.top_k or None]
    weights = EXP(rescale(gaps[order] * coldness, 30), fraction_bits)
    totals = np.cumsum(weights)
    # The nucleus is the shortest prefix that has top_p of the weight, less what has under min_p of the first.
    last = min(
        int(np.searchsorted(totals, _ceiling(decoding.top_p, totals[-1]))),
        int(np.count_nonzero(weights >= _ceiling(decoding.min_p, weights[0]))) - 1,
    )
    draw = digest("draw", decoding.seed.to_bytes(8, "little"), position.to_bytes(4, "little"))
    return int(
        order[np.searchsorted(totals, int.from_bytes(draw, "little") % int(totals[last]), side="right")]
    )


def _ceiling(share: float, whole: int) -> int:
    return -(-Fraction(share) * int(whole) // 1)


def _fixed(x: float, fraction_bits: int) -> int:
    """q_s(x), halves away from zero."""
    size = near(abs(Fraction(x)) * 2**fraction_bits)
    return -size if x < 0 else size
