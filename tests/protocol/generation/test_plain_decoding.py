"""Min-p, the penalties and stopping, against their plain definitions."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
from support import plain_decoding as plain
from support.generating import draft, exact_logits
from support.segments import END, PIECES, World, source_of

from gkr_hnd.protocol.model.decoding import choose, penalise
from gkr_hnd.protocol.model.stopping import Stopping
from gkr_hnd.protocol.wire.messages import Decoding, Generation

F = 20
S = 2**F


def test_the_penalties():
    rng = random.Random(0)
    for _ in range(300):
        logits = [rng.choice([0, rng.randint(-20 * S, 20 * S)]) for _ in range(8)]
        prompt, new = (rng.choices(range(10), k=rng.randint(least, 6)) for least in (1, 0))  # padding too
        decoding = Decoding(
            repetition_penalty=rng.choice([0.02, 0.7, 1.0, 1.3, 50.0]),
            presence_penalty=rng.choice([0.0, rng.uniform(-2, 2)]),
            frequency_penalty=rng.choice([0.0, rng.uniform(-2, 2)]),
        )
        ours = penalise(np.array(logits), decoding, prompt + new, len(new), F) / S
        assert ours == pytest.approx(
            plain.penalised([z / S for z in logits], decoding, prompt, new), 1e-7, 5 / S
        )


def test_the_widest_logits_do_not_wrap_under_the_largest_penalty():
    logits = np.array([2**54, -(2**54)])
    for penalty, expected in (0.02, [50, -0.02]), (50.0, [0.02, -50]):
        ours = penalise(logits, Decoding(repetition_penalty=penalty), [0, 1], 0, 8)
        assert ours / 2**54 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("decoding", "kept"),
    [
        (Decoding(1.0, min_p=0.3), 3),
        (Decoding(1.0, min_p=1.0), 1),
        (Decoding(2.0, min_p=0.3), 5),  # temperature comes before min-p,
        (Decoding(1.0, top_p=0.6, min_p=0.5), 2),  # and so does top-p, which would else keep one
        (Decoding(1.0, top_k=2, min_p=0.1), 2),
    ],
)
def test_min_p(decoding, kept):
    logits = np.log([0.05, 0.4, 0.02, 0.25, 0.1, 0.03, 0.15])
    expected = plain.distribution(logits.tolist(), decoding)
    drawn = [choose(np.rint(logits * S).astype(np.int64), decoding, position, F) for position in range(600)]
    assert len(expected) == kept
    assert {token: drawn.count(token) / 600 for token in set(drawn)} == pytest.approx(expected, abs=0.06)


def test_a_token_at_exactly_min_p_is_kept():
    assert {choose(np.array([5, 4, 5]), Decoding(1.0, min_p=1.0), at, F) for at in range(30)} == {0, 2}


def test_a_greedy_text_under_every_penalty():
    """The repetition penalty comes first, and the other two count only the new tokens."""
    world, prompt = World(), [1, 2, 3, 1]
    decoding = Decoding(repetition_penalty=1.5, presence_penalty=0.5, frequency_penalty=0.7)
    new = draft(world.model, world.weights, Generation(tuple(prompt), 20, decoding))
    (logits,) = exact_logits(source_of("mistral"), [prompt + new[:-1]])
    rows = (logits[len(prompt) - 1 :, : len(PIECES)] / S).tolist()
    assert new == [np.argmax(plain.penalised(row, decoding, prompt, new[:at])) for at, row in enumerate(rows)]
    assert new != np.argmax(rows, axis=1).tolist()


def test_stopping():
    rng, model, reasons = random.Random(0), SimpleNamespace(ends=(10, END), pieces=PIECES), set()
    for _ in range(1000):
        stops = ["".join(rng.choices("abcé", k=rng.randint(1, 3))) for _ in range(rng.randint(0, 3))]
        new, limit = rng.choices(range(len(PIECES)), [5] * 10 + [1, 1], k=12), rng.randint(1, 12)
        stopping = Stopping(model, Generation((0,), limit, Decoding(), tuple(stops)))
        count, why, text = plain.ending(new, PIECES, model.ends, [stop.encode() for stop in stops], limit)
        assert stopping.ending(new) == stopping.ending(new[:count]) == (count, why)
        assert stopping.text(new[:count]) == text
        for sooner in range(count):  # and what a stream has shown is never taken back
            assert stopping.ending(new[:sooner]) is None
            assert text.startswith(stopping.text(new[:sooner]))
        reasons.add(why)
    assert len(reasons) == 3
