"""Each compiled operator against its plain definition, on operands that grow until it overflows."""

import numpy as np
import pytest
from support import plain_operators as plain

from gkr_hnd.crypto import kernels
from gkr_hnd.crypto.errors import Overflow
from gkr_hnd.crypto.exact.cores import all_cores
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.protocol.model import direct, fixedpoint
from gkr_hnd.protocol.model.attention import History
from gkr_hnd.protocol.model.ops import Execute, Parts

BITS = pytest.mark.parametrize("f", [8, 20, 24])


@pytest.fixture
def draw():
    rng = np.random.default_rng(0)

    def values(shape, bits=None):
        """Below 2^bits: of every size, or all at that edge, or near powers of two."""
        bits = bits or int(rng.choice([*range(1, 63), *[30, 31, 32, 33, 61, 62] * 4]))
        kinds = (
            rng.integers(0, 2**bits, shape) >> rng.integers(0, bits, shape),
            rng.integers(0, 2**bits, shape),
            2**bits - rng.integers(1, 3, shape),
            2 ** rng.integers(0, bits, shape) - rng.integers(0, 2, shape),
        )
        return kinds[rng.integers(4)] * rng.choice([-1, 1], shape)

    return values


def outcome(function, *operands):
    try:
        return function(*operands).tolist()
    except Overflow:
        return None


def agree(compiled, definition, cases, overflows=True):
    refused = set()
    for operands in cases:
        expected = outcome(definition, *operands)
        assert outcome(compiled, *operands) == expected, operands
        refused.add(expected is None)
    assert refused == {False, overflows}


@pytest.mark.parametrize("name", ["add", "multiply", "scaled"])
@pytest.mark.parametrize("shape", [(2, 2, 9), (9,), (1, 9), (1, 1), (2, 2, 1), (2, 1), (2, 1, 9)])
def test_exact_pointwise(draw, name, shape):
    cases = ((draw((9, 2, 2)).T, draw(shape), bits) for bits in [0, 1, 20, 30] * 40)
    agree(getattr(fixedpoint, name), getattr(plain, name), cases)


def test_exact_rescaling(draw):
    agree(fixedpoint.rescale, plain.rescale, ((draw((3, 19)), bits) for bits in range(62)), overflows=False)


@BITS
@pytest.mark.parametrize("epsilon", [0.0, 1e-5, 1.0])
def test_exact_norms(draw, f, epsilon):
    widths = [1, 2, 3, 37] * 40
    agree(direct.rms_norm, plain.rms_norm, ((draw((2, 2, d)), draw((1, d)), epsilon, f) for d in widths))
    cases = ((draw((2, d)), draw((1, d)), draw((1, d)), epsilon, f) for d in widths)
    agree(direct.layer_norm, plain.layer_norm, cases)


@pytest.mark.parametrize("epsilon", [0.0, 1.0])
def test_exact_norms_of_the_widest_rows(epsilon):
    x = np.array([[0], [BOUND], [-BOUND]]).repeat(2**16, 1)
    agree(fixedpoint.inverse_rms, plain.inverse_rms, [(x, epsilon, 24, 52)], overflows=False)
    agree(direct.layer_norm, plain.layer_norm, [(x, x[1], x[0], epsilon, 24)], overflows=False)


@BITS
@pytest.mark.parametrize("gap", [None, direct.SILU, direct.GELU_ERF])
def test_exact_activations(draw, f, gap):
    agree(direct.relu, plain.relu, ((draw((2, 50), bits), f, gap) for bits in range(1, 63)), overflows=False)
    agree(direct.gated, plain.gated, ((draw((2, 5)), draw((2, 5)), f, gap) for _ in range(100)))


def test_exact_turns(draw):
    cases = ((draw(shape), draw(shape[::2], 31)) for shape in [(1, 1, 2), (3, 2, 6)] * 300)
    agree(kernels.pointwise.turn, plain.turn, cases)


def test_exact_turns_whose_products_cancel_past_the_bound():
    cases = [(np.array([[[a, a]]]), np.array([[2**30, 2**30 - 1]])) for a in (2**31, 2**31 + 1, 2**32, 2**34)]
    agree(kernels.pointwise.turn, plain.turn, cases)


def test_turns_whose_sums_would_wrap_are_refused():
    cases = [
        (np.full((1, 1, 2), a), np.array([[2**30, sin]])) for a in (1, BOUND) for sin in (2**30, -(2**30))
    ]
    agree(kernels.pointwise.turn, plain.turn, cases)


def test_a_gain_plus_one_must_be_within_the_bound():
    def norm(weight):
        ops = Execute(Parts(20, {}, {"gain": np.array([[weight]])}), {})
        return ops.rms_norm(np.zeros((1, 1), np.int64), 0.0, "gain", plus_one=True)

    assert norm(BOUND - 2**20) == 0
    with pytest.raises(Overflow):
        norm(BOUND - 2**20 + 1)


def attend(q, k, v, scale, window, f):
    history = History()
    history.extend(k, v)
    return history.attend(q, scale, window, f)


@BITS
@pytest.mark.parametrize(("rows", "heads", "size"), [(1, 2, 9), (1, 10, 2), (7, 6, 5)])
def test_exact_attention(draw, f, rows, heads, size):
    sizes = [(f, f, f), (24, 25, 26), (26, 26, 9), (30, 30, 33), (31, 31, 5), (9, 53, 38), (62, 1, 39)]
    cases = (
        (draw((rows, heads, size), q), draw((11, 2, size), k), draw((11, 2, size), v), scale, window, f)
        for q, k, v in [*sizes, (62, 53, 1), (f, f, 53)]
        for scale in (0, 1, 2**f // 3, 2**30)
        for window in (0, 3)
    )
    agree(attend, plain.attend, cases)


@pytest.mark.parametrize("rows", [1, 9])
def test_exact_attention_on_any_number_of_threads(draw, rows):
    operands = draw((rows, 8, 16), 21), draw((600, 4, 16), 21), draw((600, 4, 16), 24), 2**18, 550, 20
    expected = plain.attend(*operands)
    for threads in (1, 3):
        with all_cores(threads):
            assert np.array_equal(attend(*operands), expected)
            with pytest.raises(Overflow):  # in the last chunk alone
                attend(operands[0] | (np.arange(8) == 7)[:, None] << 60, *operands[1:])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: fixedpoint.add(x, x[..., :3]),
        lambda x: direct.rms_norm(x, x[0, 0, :3], 0.0, 20),
        lambda x: direct.layer_norm(x, x[0, 0], x[0, 0, :3], 0.0, 20),
        lambda x: direct.gated(x, x[:1], 20, None),
        lambda x: kernels.pointwise.turn(x, x[:1, 0]),
        lambda x: attend(x[..., :3], x, x, 1, 0, 20),
        lambda x: attend(x[:, :1], x, x, 1, 0, 20),
        lambda x: attend(x, x[:1], x[:1], 1, 0, 20),
    ],
)
def test_shapes_are_checked_before_a_kernel(call):
    with pytest.raises(ValueError, match=r"shape|cannot"):
        call(np.ones((2, 2, 4), np.int64))


@pytest.mark.parametrize("shapes", [((2,), (1, 2)), ((3, 2, 2), (2, 1)), ((2, 1), (3,))])
def test_shapes_broadcast_as_in_numpy(shapes):
    a, b = (np.arange(np.prod(shape)).reshape(shape) + 1 for shape in shapes)
    assert fixedpoint.add(a, b).tolist() == (a + b).tolist()
