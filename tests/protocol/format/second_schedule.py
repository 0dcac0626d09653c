"""The stages, their witness and their products, as docs/format.md defines them, in Python's own integers."""

import math
from fractions import Fraction
from functools import cache
from itertools import accumulate

import numpy as np
from second_encoding import P, hashed, le, table
from second_proof import BAND, eq

CURVES = {
    "exp": (lambda x: math.exp(-x), 22),
    "gelu_new": (lambda x: x * (1 - math.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2, 8),
    "gelu": (lambda x: x * math.erfc(x / math.sqrt(2)) / 2, 8),
}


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


def extension(matrix, row, column):
    rows, columns = (
        by_row(lambda i, at=at: eq(at, i), range(n))
        for at, n in zip((row, column), matrix.shape, strict=True)
    )
    return rows @ matrix @ columns % P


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

    def curve(self, name, x):
        u, e = min(x, CURVES[name][1] * self.s) * 2 ** (24 - self.f), entries(name)
        k, rest = divmod(u, 2**14)
        return e[k] + (rest * (e[k + 1] - e[k]) // 2**14 if rest else 0)

    def softmax(self, x):
        w = each(lambda gap: self.curve("exp", gap), max(x) - x)
        return rescale(w * (2**61 // sum(w)), 61 - self.f)

    def gelu(self, x):
        return max(x, 0) - rescale(self.curve(self.shape.activation, abs(x)), 30 - self.f)

    def choose(self, z, decoding, position):
        ids = sorted(range(len(z)), key=lambda i: (-z[i], i))[: decoding.top_k or None]
        if decoding.temperature == 0:
            return ids[0]
        c = min(near(2**30 / Fraction(decoding.temperature)), 2**60)
        totals = list(accumulate(self.curve("exp", rescale((max(z) - z[i]) * c, 30)) for i in ids))
        nucleus = next(total for total in totals if total >= Fraction(decoding.top_p) * totals[-1])
        draw = int.from_bytes(hashed("draw", le(decoding.seed, 8), le(position, 4)), "little") % nucleus
        return next(i for i, total in zip(ids, totals, strict=True) if total > draw)


class Stage(Arithmetic):
    """One run of one stage. `tensors` are its quantised weights, and `supplied` its table of corrections."""

    def __init__(self, model, name, tensors, x, supplied=None, generation=None):
        super().__init__(model)
        self.family, self.tensors, self.supplied = model.family, tensors, supplied
        self.tables = [x] if supplied is None else [x, supplied]
        self.products = []  # (A, B, Y, whether B is registered)
        if name == "embed":
            self.output = self.embed(x[:, 0])
        elif name == "head":
            self.output = self.head(x, len(generation.prompt), generation.decoding)
        else:
            self.output = self.hnd(x) if model.family == "hnd" else self.gpt2(x, int(name))

    def witness(self):
        return b"".join(table(values.tolist()) for values in self.tables)

    def values(self, r, rho, c):
        return [
            *(extension(y, r, c) for _, _, y, _ in self.products),
            *(extension(a, r, rho) for a, _, _, _ in self.products),
            *(extension(b, rho, c) for _, b, _, registered in self.products if not registered),
        ]

    # Accumulators

    def linear(self, a, name):
        self.tables.append(y := a @ self.tensors[name])
        self.products.append((a, self.tensors[name], y, True))
        return y

    def attend(self, q, k, v, weigh):
        q, k, v = (np.stack(np.hsplit(x, self.shape.heads)) for x in (q, k, v))
        heads, rows, size = q.shape
        inner = -(-rows // BAND) * size
        shapes = (rows, inner), (inner, rows), (rows, rows), (rows, rows), (rows, size)
        a, b, d, s, z = (np.zeros((heads, *shape), dtype=object) for shape in shapes)
        for number, top in enumerate(range(0, rows, BAND)):
            end, own = min(top + BAND, rows), slice(number * size, (number + 1) * size)
            a[:, top:end, own], b[:, own, :end] = q[:, top:end], k[:, :end].mT
            d[:, top:end, :end] = q[:, top:end] @ k[:, :end].mT
            for h, t in ((h, t) for h in range(heads) for t in range(top, end)):
                s[h, t, : t + 1] = weigh(d[h, t, : t + 1])
            z[:, top:end] = s[:, top:end, :end] @ v[:, :end]
            self.tables += [np.vstack(d[:, top:end, :end]), np.vstack(z[:, top:end])]
        assert (a @ b == d).all()
        self.products += [(a[h], b[h], d[h], False) for h in range(heads)]
        self.products += [(s[h], v[h], z[h], False) for h in range(heads)]
        return np.hstack(z)

    # Stages

    def rms_norm(self, x, gamma, column=None):
        c = by_row(lambda row: [self.inv_rms(row, self.shape.rms_epsilon, 2 * self.f)], x)
        return self.times(x, c if self.supplied is None else self.supplied[:, [column]], self.tensors[gamma])

    def l1_norm(self, x, first):
        heads = self.shape.heads
        c = by_row(lambda row: [self.inv_l1(head) for head in np.split(row, heads)], x)
        c = c if self.supplied is None else self.supplied[:, first : first + heads]
        return self.times(x, np.repeat(c, x.shape[1] // heads, axis=1))

    def hnd(self, x):
        h1 = self.rms_norm(x, "gamma1", 0)
        q, k, v = (self.rs(self.linear(h1, name)) for name in ("wq", "wk", "wv"))
        z = self.rs(self.attend(self.l1_norm(q, 2), self.l1_norm(k, 2 + self.shape.heads), v, self.rs))
        u = x + self.rs(self.linear(z, "wo"))
        g = self.rs(self.linear(self.rms_norm(u, "gamma2", 1), "w1"))
        p = self.times(self.tensors["a"], g, g) + self.times(self.tensors["b"], g)
        return u + self.rs(self.linear(p, "w2"))

    def norm(self, x, name):
        return (
            self.times(by_row(self.normalise, x), self.tensors[f"{name}.weight"])
            + self.tensors[f"{name}.bias"]
        )

    def dense(self, x, name):
        return self.rs(self.linear(x, f"{name}.weight")) + self.tensors[f"{name}.bias"]

    def gpt2(self, x, index):
        n = self.shape.width // self.shape.heads if self.shape.scale_by_size else 1
        n *= (index + 1) ** 2 if self.shape.scale_by_layer else 1
        kappa = (math.isqrt(4 * self.s**2 // n) + 1) // 2
        q, k, v = np.hsplit(self.dense(self.norm(x, "ln_1"), "attn.c_attn"), 3)
        z = self.rs(self.attend(q, k, v, lambda d: self.softmax(self.times(self.rs(d), kappa))))
        u = x + self.dense(z, "attn.c_proj")
        return u + self.dense(each(self.gelu, self.dense(self.norm(u, "ln_2"), "mlp.c_fc")), "mlp.c_proj")

    def embed(self, ids):
        def one_hot(indices, width):
            return by_row(lambda index: [int(index == j) for j in range(width)], indices)

        tokens = self.linear(one_hot(ids, self.shape.vocabulary), "tokens")
        return tokens + self.linear(one_hot(range(len(ids)), self.shape.context), "positions")

    def head(self, x, prompt, decoding):
        x = x[prompt - 1 :]
        normal = self.rms_norm(x, "gamma") if self.family == "hnd" else self.norm(x, "ln_f")
        logits = self.rs(self.linear(normal, "head"))
        return by_row(lambda i: [self.choose(logits[i], decoding, prompt + i)], range(len(x)))
