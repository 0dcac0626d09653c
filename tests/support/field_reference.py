"""The field relation and a second verifier of it, as docs/field-relation.md gives them.

Everything is a Python integer or a list. It shares no code with the product.
"""

import hashlib
from math import prod
from types import SimpleNamespace

from support.reference import chi, extension, matrix_extension, quantise

P = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
KEYS = {
    **{f"w{x}": f"attn.{x}.weight" for x in "qkvo"},
    **{f"gamma{k}": f"norm{k}.weight" for k in "12"},
    "w1": "mlp.up.weight",
    "w2": "mlp.down.weight",
    "a": "mlp.a",
    "b": "mlp.b",
}


def integers(values):
    return quantise(values, 2**20).tolist()


def block_weights(checkpoint, index):
    return {name: integers(checkpoint[f"blocks.{index}.{key}"].T) for name, key in KEYS.items()}


def block_corrections(corrections, index):
    return {name: integers(table[index]) for name, table in corrections.items()}


def dot(left, right):
    return sum(x * y for x, y in zip(left, right, strict=True)) % P


def product(left, right):
    return [[dot(row, column) for column in zip(*right, strict=True)] for row in left]


def plus(left, right):
    return [[(x + y) % P for x, y in zip(*rows, strict=True)] for rows in zip(left, right, strict=True)]


def norm(x, c, gamma):
    return [[value * c[t] * gamma[j] % P for j, value in enumerate(row)] for t, row in enumerate(x)]


def block(x, w, c, heads):
    """Every tensor, by name."""
    tokens, size = range(len(x)), len(x[0]) // heads
    n = {"X": [[value % P for value in row] for row in x], "H1": norm(x, c["c1"], w["gamma1"])}
    n |= {name: product(n["H1"], w[f"w{name.lower()}"]) for name in "QKV"}
    for h in range(heads):
        q, k, v = ([row[h * size : (h + 1) * size] for row in n[name]] for name in "QKV")
        d = [[dot(q[t], k[u]) for u in tokens] for t in tokens]
        e = [[d[t][u] * c["cq"][t][h] * c["ck"][u][h] % P for u in tokens] for t in tokens]
        s = [[e[t][u] * (u <= t) for u in tokens] for t in tokens]
        n |= {f"D{h}": d, f"E{h}": e, f"S{h}": s, f"Z{h}": product(s, v)}
    n["Z"] = [[value for h in range(heads) for value in n[f"Z{h}"][t]] for t in tokens]
    n["Y"] = product(n["Z"], w["wo"])
    n["U"] = plus(x, n["Y"])
    n["H2"] = norm(n["U"], c["c2"], w["gamma2"])
    n["G"] = product(n["H2"], w["w1"])
    n["P"] = [[(w["a"] * g * g + w["b"] * g) % P for g in row] for row in n["G"]]
    n["F"] = product(n["P"], w["w2"])
    n["X+"] = plus(n["U"], n["F"])
    return n


def bits(length):
    return (length - 1).bit_length()


def eq(left, right):
    return prod(x * y + (1 - x) * (1 - y) for x, y in zip(left, right, strict=True)) % P


def chis(point, length):
    return [chi(point, index, P) for index in range(length)]


class Stream:
    """The transcript, and the proof's messages as they are read into it."""

    def __init__(self, statement, messages):
        self.data, self.messages = b"", [int(x) for x in messages]
        self.entry(b"M", "gkr-hnd/1/transcript", statement)

    def entry(self, kind, label, message):
        self.data += kind + b"".join(len(x).to_bytes(8, "little") + x for x in (label.encode(), message))
        return hashlib.sha256(self.data).digest()

    def challenge(self, label):
        return int.from_bytes(self.entry(b"C", label, b"\0") + self.entry(b"C", label, b"\1"), "little") % P

    def powers(self, label, count):
        x = self.challenge(label)
        return [pow(x, k, P) for k in range(count)]

    def read(self, label, count):
        values = [self.messages.pop(0) for _ in range(count)]
        self.entry(b"M", label, b"".join(x.to_bytes(32, "little") for x in values))
        return values

    def sumcheck(self, value, rounds, degree, count):
        point, nodes = [], range(degree + 1)
        for _ in range(rounds):
            first, *rest = self.read("round", degree)
            point.append(r := self.challenge("r"))
            lagrange = [prod((r - j) * pow(i - j, -1, P) for j in nodes if j != i) for i in nodes]
            value = dot([first, value - first, *rest], lagrange)
        return point, value, self.read("evaluations", count)


class Verifier:
    """A claim is (row, column, value). In a fold, and for heads, `column` is a list of weights instead."""

    def __init__(self, statement, messages, family, a, b, corrections):
        self.stream, self.a, self.b, self.c = Stream(statement, messages), a, b, corrections
        self.width, self.heads = family.width, family.heads
        self.t, self.d, self.f = bits(len(self.c["c1"])), bits(self.width), bits(family.d_ff)
        self.opened = {}

    def block(self):
        """The claims on X⁺ and on X."""
        row = [self.stream.challenge("row") for _ in range(self.t)]
        column = [self.stream.challenge("column") for _ in range(self.d)]
        output = row, column, *self.stream.read("claim", 1)
        u, f = self.split(output)
        h2 = self.linear(self.quadratic(self.linear(f, "w2", self.f)), "w1", self.d)
        x, y = self.split(self.fold([self.weighed(u), self.weighed(self.norm(h2, "c2", "gamma2"))]))
        row, weights, z = self.weighed(self.linear(y, "wo", self.d))
        values = self.stream.read("heads", self.heads)
        assert sum(values) % P == z
        heads = [self.head(h, row, weights, value) for h, value in enumerate(values)]
        folded = [self.fold(claims) for claims in zip(*heads, strict=True)]
        h1 = [self.linear(claim, w, self.d) for claim, w in zip(folded, ["wq", "wk", "wv"], strict=True)]
        normed = self.norm(self.fold([self.weighed(claim) for claim in h1]), "c1", "gamma1")
        return output, self.fold([self.weighed(x), self.weighed(normed)])

    def split(self, claim):
        row, column, value = claim
        (first,) = self.stream.read("claim", 1)
        return (row, column, first), (row, column, (value - first) % P)

    def linear(self, claim, weight, rounds):
        row, column, value = claim
        rho, end, (x, w) = self.stream.sumcheck(value, rounds, 2, 2)
        assert end == x * w % P
        self.opened[weight] = rho, column, w
        return row, rho, x

    def pointwise(self, claim, degree, count, summand):
        row, column, value = claim
        rho, end, values = self.stream.sumcheck(value, len(row + column), degree, count)
        down, across = rho[len(column) :], rho[: len(column)]
        assert end == eq(column + row, rho) * summand(down, across, *values) % P
        return down, across, *values

    def quadratic(self, claim):
        return self.pointwise(claim, 3, 1, lambda row, column, g: g * (self.a * g + self.b))

    def norm(self, claim, c, gamma):
        row, column, x, gain = self.pointwise(
            claim, 4, 2, lambda row, column, x, gain: x * gain * extension(self.c[c], row, P)
        )
        self.opened[gamma] = [], column, gain
        return row, column, x

    def head(self, h, row, weights, value):
        size, cube = self.width // self.heads, range(1 << self.t)
        mask = [[u <= t for u in cube] for t in cube]
        cq, ck = ([token[h] for token in self.c[name]] for name in ("cq", "ck"))
        key, end, (s, v) = self.stream.sumcheck(value, self.t, 2, 2)
        assert end == s * v % P
        e = self.pointwise((row, key, s), 3, 1, lambda t, u, e: e * matrix_extension(mask, t, u, P))
        t, u, d = self.pointwise(e, 4, 1, lambda t, u, d: d * extension(cq, t, P) * extension(ck, u, P))
        rho, end, (q, k) = self.stream.sumcheck(d, bits(size), 2, 2)
        assert end == q * k % P
        inner = [chi(rho, j % size, P) * (j // size == h) for j in range(self.width)]
        return (t, inner, q), (u, inner, k), (key, [w * (j // size == h) for j, w in enumerate(weights)], v)

    def weighed(self, claim):
        return claim[0], chis(claim[1], 1 << self.d), claim[2]

    def fold(self, claims):
        self.stream.entry(b"M", "fold counter", b"\0")
        eta = self.stream.powers("eta", len(claims))
        rho, end, _ = self.stream.sumcheck(dot(eta, [value for *_, value in claims]), self.d + self.t, 2, 0)
        row, column = rho[self.d :], rho[: self.d]
        coefficient = dot(eta, [eq(r, row) * extension(weights, column, P) for r, weights, _ in claims])
        return row, column, end * pow(coefficient, -1, P) % P

    def opening(self, tile, shapes):
        """The tiles' commitments, in order and summed with `weights`, must open to `value` at `cell`."""
        down, across = tile // 2, (tile + 1) // 2
        claims = list(self.opened.values())
        cells = [(c + [0] * across)[:across] + (r + [0] * down)[:down] for r, c, _ in claims]
        alpha = self.stream.powers("alpha", 8)
        cell, end, values = self.stream.sumcheck(dot(alpha, [value for *_, value in claims]), tile, 2, 8)
        assert end == dot(alpha, [eq(z, cell) * value for z, value in zip(cells, values, strict=True)])
        assert not self.stream.messages
        beta = self.stream.powers("beta", 8)
        weights = [
            scale * u * v % P
            for scale, (name, (row, column, _)) in zip(beta, self.opened.items(), strict=True)
            for u in chis(row[down:], -(-shapes[name][0] // 2**down))
            for v in chis(column[across:], -(-shapes[name][1] // 2**across))
        ]
        return SimpleNamespace(weights=weights, cell=cell, value=dot(beta, values))
