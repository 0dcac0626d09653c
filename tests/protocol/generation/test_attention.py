"""Attention, direct and proved: bit for bit against Python integers, however the rows are grouped."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from test_direct_operators import away, plain_softmax

from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.protocol.model.attention import History
from gkr_hnd.protocol.model.ops import BAND, Execute, Outline, Parts, Scan
from gkr_hnd.protocol.wire import tensors

F, SCALE = 20, 370_728
DIRECT, PROVED = Parts(F, {}, {}, direct=True), Parts(F, {}, {})
BOTH = pytest.mark.parametrize("parts", [DIRECT, PROVED], ids=["direct", "proved"])


def operands(rows, bits=(21, 21, 21), heads=4, groups=2, size=3):
    rng = np.random.default_rng(rows)
    counts = (heads, groups, groups)
    return [rng.integers(-(2**b), 2**b, (rows, n, size)) for b, n in zip(bits, counts, strict=True)]


def plain(q, k, v, scale, window):
    result, shared = np.zeros_like(q), q.shape[1] // k.shape[1]
    q, k, v = (x.astype(object) for x in (q, k, v))
    for t, h in np.ndindex(q.shape[:2]):
        seen = slice(max(0, t + 1 - window) if window else 0, t + 1), h // shared
        scores = [away(away(a, 2**F) * scale, 2**F) for a in k[seen] @ q[t, h]]
        result[t, h] = [away(a, 2**F) for a in np.array(plain_softmax(scores, len(scores), F)) @ v[seen]]
    return result


def in_pieces(parts, q, k, v, cuts=(), scale=SCALE, window=0):
    ops, mixed = Execute(parts, {}), []
    for ops.start, end in pairwise([0, *cuts, len(q)]):
        mixed.append(ops.softmax_attention(*(x[ops.start : end] for x in (q, k, v)), scale, window))
    return np.concatenate(mixed)


@BOTH
@pytest.mark.parametrize("window", [0, 1, 5, 70])
def test_it_is_exact_however_the_rows_are_cut(parts, window):
    q, k, v = operands(BAND + 5)
    expected = plain(q, k, v, SCALE, window)
    for cuts in ((), (1, 2, 67), (3,), range(1, len(q))):
        assert np.array_equal(in_pieces(parts, q, k, v, cuts, window=window), expected)


@BOTH
@pytest.mark.parametrize("bits", [(28, 28, 21), (30, 30, 21), (21, 21, 41), (4, 52, 33)])
def test_it_is_exact_past_float64(parts, bits):
    q, k, v = operands(9, bits)
    k = k[:1] + (k >> bits[0] + bits[1] - 41)  # huge scores that differ little, so every bit counts
    assert np.array_equal(in_pieces(parts, q, k, v, (4,), 2**F, 6), plain(q, k, v, 2**F, 6))


@pytest.mark.parametrize("cuts", [(), (1,), (1, 2)])
@pytest.mark.parametrize(("bits", "scale"), [(40, SCALE), (29, 2**30)])
def test_only_a_visible_score_overflows(cuts, bits, scale):
    v = operands(3, heads=1, groups=1, size=1)[2]

    def attend(query, key, window):
        q, k = np.ones((2, 3, 1, 1), np.int64)
        q[query], k[key] = 2**bits, 2**bits
        return in_pieces(DIRECT, q, k, v, cuts, scale, window), plain(q, k, v, scale, window)

    assert np.array_equal(*attend(0, 2, 0))
    assert np.array_equal(*attend(2, 0, 2))
    with pytest.raises(Overflow):
        attend(2, 0, 3)


def test_direct_attention_publishes_and_reads_nothing():
    q, k, v = operands(5)
    execute, scan = Execute(DIRECT, {}), Scan(DIRECT, tensors.Reader(tensors.encode([])))
    assert np.array_equal(execute.softmax_attention(q, k, v, SCALE), scan.softmax_attention(q, k, v, SCALE))
    assert execute.accumulators == execute.products == scan.products == []


def test_proved_attention_over_a_past_has_true_products_of_the_outlined_shapes():
    q, k, v = operands(BAND + 9)
    ops, outline = Execute(PROVED, {}, start=7, history=History()), Outline(PROVED, BAND + 2, start=7)
    ops.history.extend(k[:7], v[:7])
    ops.softmax_attention(q[7:], k[7:], v[7:], SCALE)
    outline.softmax_attention(q[:1], k[:1], v[:1], SCALE)

    def whole(table):
        values = np.zeros((table.count, table.height, table.width), np.int64)
        for rows, columns, piece in table.pieces:
            values[:, rows, columns] += piece
        return values

    assert [(None, p.left.count, p.left.width, p.result.width) for p in ops.products] == outline.shapes
    for left, right, result in ops.products:
        assert np.array_equal(whole(left) @ whole(right), whole(result))


def test_a_window_needs_only_its_last_rows():
    q, k, v = operands(12)

    def from_row(first, window, start=9):
        history = History(first)
        history.extend(k[first:9], v[first:9])
        return Execute(DIRECT, {}, start=start, history=history).softmax_attention(
            q[9:], k[9:], v[9:], SCALE, window
        )

    assert np.array_equal(from_row(6, 4), plain(q, k, v, SCALE, 4)[9:])
    for arguments in ((7, 4), (1, 0), (0, 0, 10)):
        with pytest.raises(ValueError, match="history"):
            from_row(*arguments)


def test_a_history_returns_what_it_was_given_and_refuses_what_float64_would_round():
    _, k, v = operands(20, (1, 53, 53))
    history = History(first=5)
    for t in range(20):
        history.extend(k[t : t + 1], v[t : t + 1])
    for large in ((k[:1], np.full_like(v[:1], -(2**53))), (np.full_like(k[:1], 2**53), v[:1])):
        with pytest.raises(Overflow, match="53 is the limit"):
            history.extend(*large)
    for other in (k[:, :1], v[:, :1]), (k, v[:-1]):
        with pytest.raises(ValueError, match="one shape"):
            history.extend(*other)
    with pytest.raises(ValueError, match="rows 4:25 are wanted"):
        history.since(4)
    assert history.end == 25
    assert np.array_equal(history.since(8), (k[3:], v[3:]))


def test_memory_stays_bounded_at_the_longest_context():
    q, k, v = operands(16_384, heads=8, groups=1, size=2)
    ops = Execute(DIRECT, {}, start=16_384 - 40, history=History())
    ops.history.extend(k[:-40], v[:-40])
    tracemalloc.start()
    ops.softmax_attention(q[-40:], k[-40:], v[-40:], SCALE)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 40 * 8 * 16_384 * 8  # less than one table of all the scores


def test_an_outline_does_not_depend_on_values():
    huge = np.full((1, 4), BOUND)
    outline = Outline(Parts(F, {"w": (4, 4)}, {"b": huge}), 3)
    y = outline.dense(outline.layer_norm(huge, 0.0, "b", "b"), "w", "b")
    assert not outline.times(outline.add(y, huge), huge).any()
    assert outline.shapes == [("w", 1, 4, 4)]
