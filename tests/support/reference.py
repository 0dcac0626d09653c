"""The paper's fixed-point schedule and our derived corrections, restated in Python's unbounded integers.

It shares no code with the product. Arrays have dtype object, so NumPy only does the indexing.
"""

from fractions import Fraction
from functools import cache
from math import isqrt

import numpy as np

LIMIT = 2**62 - 1


class TooWide(Exception):
    """The first value or accumulator of the schedule that lies outside ±LIMIT."""

    def __init__(self, block, operation):
        self.block, self.operation = block, operation


def nearest(numerator, denominator):
    """Halves go away from zero."""
    quotient, remainder = divmod(abs(numerator), denominator)
    magnitude = quotient + (2 * remainder >= denominator)
    return -magnitude if numerator < 0 else magnitude


def near(x):
    return nearest(x.numerator, x.denominator)


def each(function, values):
    return np.asarray(np.frompyfunc(function, 1, 1)(values), dtype=object)


def quantise(values, s):
    return each(cache(lambda x: near(Fraction(x) * s)), np.asarray(values, np.float64))


def rms_correction(row, epsilon, s):
    d = len(row)
    floor = max(1, near(Fraction(epsilon) * d * s**2))
    return (isqrt(4 * d * s**4 // (sum(x * x for x in row) + floor)) + 1) // 2


def l1_correction(row, epsilon, s):
    return nearest(s**2, sum(abs(x) for x in row) + max(1, near(Fraction(epsilon) * s)))


def block(config, checkpoint, index, s, x, supplied):
    """X⁺, and the four corrections that led to it."""
    length, used = len(x), {}

    def weight(key):
        return quantise(checkpoint[f"blocks.{index}.{key}"], s).T  # stored as (out, in)

    def fits(values, operation):
        if max(map(abs, values.flat)) > LIMIT:
            raise TooWide(index, operation)
        return values

    def rs(accumulator, operation="pointwise"):
        return each(lambda a: nearest(a, s), fits(accumulator, operation))

    def corrected(name, values, derive, epsilon):
        rows = values.reshape(-1, values.shape[-1])
        derived = np.array([derive(row, epsilon, s) for row in rows], object).reshape(values.shape[:-1])
        used[name] = derived if supplied is None else quantise(supplied[name][index], s)
        return rs(values * used[name][..., None])

    t1 = corrected("c1", x, rms_correction, config.rms_epsilon)
    h1 = rs(t1 * weight("norm1.weight"))
    q, k, v = (rs(h1 @ weight(f"attn.{n}.weight"), f"w{n}").reshape(length, config.heads, -1) for n in "qkv")
    q = corrected("cq", q, l1_correction, config.attention_epsilon)
    k = corrected("ck", k, l1_correction, config.attention_epsilon)
    mask = np.array([[int(j <= t) for j in range(length)] for t in range(length)], object)
    scores = [mask * rs(q[:, h] @ k[:, h].T, "scores") for h in range(config.heads)]
    z = np.concatenate([rs(scores[h] @ v[:, h], "values") for h in range(config.heads)], axis=1)
    u = fits(x + rs(z @ weight("attn.o.weight"), "wo"), "addition")
    t2 = corrected("c2", u, rms_correction, config.rms_epsilon)
    h2 = rs(t2 * weight("norm2.weight"))
    g = rs(h2 @ weight("mlp.up.weight"), "w1")
    p = fits(rs(rs(weight("mlp.a") * g) * g) + rs(weight("mlp.b") * g), "addition")
    return fits(u + rs(p @ weight("mlp.down.weight"), "w2"), "addition"), used


def forward(config, checkpoint, fraction_bits, x, supplied=None):
    """X_0 … X_L as lists, and each correction's (L, T, …) integers. `x` and `supplied` are real numbers."""
    s = 2**fraction_bits
    boundaries, corrections = [quantise(x, s)], {}
    for index in range(config.blocks):
        output, used = block(config, checkpoint, index, s, boundaries[-1], supplied)
        boundaries.append(output)
        for name, table in used.items():
            corrections.setdefault(name, []).append(table.tolist())
    return [boundary.tolist() for boundary in boundaries], corrections


def chi(point, index, p):
    """The paper's χ_b(point), where b is `index`, lowest bit first."""
    result = 1
    for k, r in enumerate(point):
        result = result * (r if index >> k & 1 else 1 - r) % p
    return result


def extension(table, point, p):
    """The multilinear extension of a zero-padded list."""
    return sum(int(value) * chi(point, index, p) for index, value in enumerate(table)) % p


def matrix_extension(matrix, row, column, p):
    weights = [chi(column, j, p) for j in range(len(matrix[0]))]
    return extension([sum(int(x) * w for x, w in zip(r, weights, strict=True)) for r in matrix], row, p)
