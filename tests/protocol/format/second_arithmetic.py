"""The operators of docs/arithmetic.md, in Python's own integers."""

import math
from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import accumulate

import gmpy2
import numpy as np
from second_encoding import hashed, le

CURVES = {
    "exp": (lambda x: math.exp(-x), 22),
    "gelu_new": (lambda x: x * (1 - math.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2, 8),
    "gelu": (lambda x: x * math.erfc(x / math.sqrt(2)) / 2, 8),
    "silu": (lambda x: x / (1 + math.exp(x)), 25),
}
SYNONYMS = {"gelu_pytorch_tanh": "gelu_new", "gelu_fast": "gelu_new"}


def near(x):
    return math.floor(abs(Fraction(x)) + Fraction(1, 2)) * (1 if x > 0 else -1)


def each(function, values):
    return np.frompyfunc(function, 1, 1)(values)


def by_row(function, rows):
    return np.array([function(row) for row in rows], dtype=object)


def rescale(values, bits):
    return each(lambda x: (abs(x) + 2 ** (bits - 1) >> bits) * (1 if x > 0 else -1), values)


@cache
def entries(name):
    function, end = CURVES[name]
    return [near(2**30 * function(k / 1024)) for k in range(1024 * end)] + [0]


@cache
def circle(t, frequency, gain):
    with gmpy2.context(precision=128):
        x = gmpy2.mpfr(t * frequency) / 2**60
        ratios = (g(x).as_integer_ratio() for g in (gmpy2.cos, gmpy2.sin))
        return tuple(near(Fraction(int(a) * gain, int(b) * 2**30)) for a, b in ratios)


def turn(point, by):
    (a, b), (x, y) = point, by
    return rescale(a * x - b * y, 30), rescale(b * x + a * y, 30)


def rotate(head, t, rotary):
    angles = (
        turn(circle(t // 128 * 128, theta, rotary.gain), circle(t % 128, theta, 2**60))
        for theta in rotary.frequencies
    )
    pairs = map(turn, zip(*np.split(head, 2), strict=True), angles)
    return np.array(list(pairs), dtype=object).T.ravel()


class Arithmetic:
    def __init__(self, model):
        self.shape, self.f, self.s = model.shape, model.fraction_bits, 2**model.fraction_bits

    def rs(self, values):
        return rescale(values, self.f)

    def times(self, *factors):
        *first, last = factors
        return self.rs(self.times(*first) * last) if first else last

    def inv_rms(self, x, epsilon, k):
        floor = max(1, near(Fraction(epsilon) * len(x) * self.s**2))
        return (math.isqrt(4 * len(x) * 4**k // (sum(x * x) + floor)) + 1) // 2

    def inv_l1(self, x):
        floor = max(1, near(Fraction(self.shape.attention_epsilon) * self.s))
        return near(Fraction(self.s**2, sum(abs(x)) + floor))

    def centre(self, x):
        return x - (2 * sum(x) + len(x)) // (2 * len(x))

    def normalise(self, x):
        y = self.centre(x)
        return rescale(y * self.inv_rms(y, self.shape.epsilon, 52), 52 - self.f)

    def rms(self, x, gain):
        return rescale(rescale(x * self.inv_rms(x, self.shape.epsilon, 52), 22) * gain, 30)

    def soft(self, n):
        kappa = (math.isqrt(4 * self.s**2 // n) + 1) // 2
        return lambda d: self.softmax(self.times(self.rs(d), kappa))

    def curve(self, name, x):
        u, e = min(x, CURVES[name][1] * self.s) * 2 ** (24 - self.f), entries(name)
        k, rest = divmod(u, 2**14)
        return e[k] + (rest * (e[k + 1] - e[k]) // 2**14 if rest else 0)

    def softmax(self, x):
        w = each(lambda gap: self.curve("exp", gap), max(x) - x)
        return rescale(w * (2**61 // sum(w)), 61 - self.f)

    def act(self, x):
        name = SYNONYMS.get(self.shape.activation, self.shape.activation)
        return max(x, 0) - (0 if name == "relu" else rescale(self.curve(name, abs(x)), 30 - self.f))

    def penalise(self, z, decoding, earlier, new):
        z, r, counts = list(z), near(2**30 * Fraction(decoding.repetition_penalty)), Counter(new)
        presence, frequency = (
            near(self.s * Fraction(x)) for x in (decoding.presence_penalty, decoding.frequency_penalty)
        )
        for i in set(earlier) & set(range(len(z))):
            z[i] = z[i] * 2**30 // r if z[i] > 0 else z[i] * r // 2**30
            z[i] -= presence + counts[i] * frequency if counts[i] else 0
        return z

    def choose(self, z, decoding, position):
        ids = sorted(range(len(z)), key=lambda i: (-z[i], i))[: decoding.top_k or None]
        if decoding.temperature == 0:
            return ids[0]
        c = min(near(2**30 / Fraction(decoding.temperature)), 2**60)
        w = [self.curve("exp", rescale((z[ids[0]] - z[i]) * c, 30)) for i in ids]
        totals = list(accumulate(w))
        nucleus = next(total for total in totals if total >= Fraction(decoding.top_p) * totals[-1])
        nucleus = min(nucleus, sum(x for x in w if x >= Fraction(decoding.min_p) * w[0]))
        draw = int.from_bytes(hashed("draw", le(decoding.seed, 8), le(position, 4)), "little") % nucleus
        return next(i for i, total in zip(ids, totals, strict=True) if total > draw)
