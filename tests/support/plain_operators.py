"""The direct operators as NumPy passes, with Python's integers wherever int64 could wrap.

These define the compiled ones: the same integers, and `Overflow` for the same operands.
"""

import math
from fractions import Fraction

import numpy as np

from gkr_hnd.crypto.exact.matrix import BOUND, narrow
from gkr_hnd.protocol.model.attention import visible
from gkr_hnd.protocol.model.direct import EXP


def rescale(a, bits):
    return (a - (a < 0).astype(a.dtype) + (1 << bits - 1)) >> bits if bits else a


def multiply(a, b, bits=0):
    return rescale(narrow(a.astype(object) * b), bits)


def scaled(a, b, bits):
    return narrow(rescale(a.astype(object) * b, bits))


def add(a, b, bits=0):
    return narrow(rescale(a, bits) + b)


def inverse_rms(x, epsilon, f, bits):
    d = x.shape[-1]
    floor = max(1, math.floor(Fraction(epsilon) * d * 4**f + Fraction(1, 2)))
    totals = (x.astype(object) ** 2).sum(-1).ravel()
    roots = [(math.isqrt((4 * d << 2 * bits) // (total + floor)) + 1) // 2 for total in totals]
    return np.array(roots, np.int64).reshape(*x.shape[:-1], 1)


def rms_norm(x, gain, epsilon, f):
    return scaled(multiply(x, inverse_rms(x, epsilon, f, 52), 22), gain, 30)


def layer_norm(x, gain, shift, epsilon, f):
    d = x.shape[-1]
    x = narrow(x - (2 * x.sum(-1, keepdims=True, dtype=object) + d) // (2 * d))
    return add(multiply(multiply(x, inverse_rms(x, epsilon, f, 52), 52 - f), gain, f), shift)


def read(curve, x, f):
    index, rest = np.divmod(np.minimum(x, curve.end << f) << 24 - f, 1 << 14)
    return curve.entries[index] + (np.diff(curve.entries, append=0)[index] * rest >> 14)


def relu(x, f, gap):
    return np.maximum(x, 0) - (rescale(read(gap, np.abs(x), f), 30 - f) if gap else 0)


def gated(gate, up, f, gap):
    return multiply(relu(gate, f, gap), up, f)


def turn(x, circle):
    (a, b), (cos, sin) = np.split(x, 2, -1), np.split(circle[:, None], 2, -1)
    halves = add(multiply(a, cos), -multiply(b, sin)), add(multiply(b, cos), multiply(a, sin))
    return rescale(np.concatenate(halves, -1), 30)


def softmax(scores, mask, f):
    top = scores.max(-1, keepdims=True, where=mask, initial=-BOUND)
    weights = read(EXP, np.where(mask, top - scores, BOUND), f)
    return rescale(weights * ((1 << 61) // weights.sum(-1, keepdims=True)), 61 - f)


def attend(q, k, v, scale, window, f):
    """q belongs to the last rows of k and v."""
    k, v = (x.repeat(q.shape[1] // x.shape[1], 1).swapaxes(0, 1).astype(object) for x in (k, v))
    mask = visible(len(q), k.shape[1], window)
    scores = narrow(q.swapaxes(0, 1) @ k.mT * mask)
    weights = softmax(multiply(rescale(scores, f), np.array([scale]), f), mask, f)
    return rescale(narrow(weights @ v), f).swapaxes(0, 1)
