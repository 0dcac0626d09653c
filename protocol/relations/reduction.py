"""The paper's backward reduction of one block, from a claim on X_{l+1} to a claim on X_l.

It has 9 + 4H operator sum-checks, of the paper's degrees, and six folds. Padding is zero by construction:
the evaluator pads the boundaries, the registrar the weights and the verifier the corrections, and every
identity here holds over the whole padded cube, so the prover has no cell of its own to fill.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.exact.folds import fold_matrix
from gkr_hnd.crypto.exact.limbs import to_limbs
from gkr_hnd.crypto.field import ONE, ZERO, P, Scalar, Vector
from gkr_hnd.crypto.grid import Causal, LowRank, Table, at_column, at_row, padded
from gkr_hnd.crypto.multilinear import eq, eq_table, variables
from gkr_hnd.crypto.transcript import Point

from .channel import Channel
from .trace import Public, Trace


class Claim(NamedTuple):
    """The multilinear extension of the tensor `name` takes `value` at (row, column)."""

    name: str
    row: Point
    column: Point
    value: Scalar


class Weighed(NamedTuple):
    """Σ_j columns[j]·Ã(row, j) = value. Such weights wire up heads of any width."""

    row: Point
    columns: Vector
    value: Scalar


class Reduction:
    def __init__(self, channel: Channel, public: Public):
        self.channel, self.public = channel, public
        self.opened: list[Claim] = []  # on registered tensors
        self._t, self._d = variables(public.rows), variables(public.family.width)

    def block(self) -> tuple[Claim, Claim]:
        """The claims that are left for the evaluator: on X_{l+1}, and on X_l."""
        row = self.channel.transcript.point("row", self._t)
        column = self.channel.transcript.point("column", self._d)
        output = self.evaluation("X+", row, column)
        u, f = self.split(output, "U", "F")  # X+ = U + F
        g = self.quadratic(self.linear(f, "P", "w2"))  # F = P·W_2,  P = a·G² + b·G
        normed = self.norm(self.linear(g, "H2", "w1"), "U", self.public.c2, "gamma2")  # G = H2·W_1
        x, y = self.split(self.fold("U", [u, normed]), "X", "Y")  # U = X + Y
        heads = [self.head(h, z) for h, z in enumerate(self.concatenation(self.linear(y, "Z", "wo")))]
        q, k, v = (
            self.fold(name, claims) for name, claims in zip("QKV", zip(*heads, strict=True), strict=True)
        )
        h1 = self.fold("H1", [self.linear(claim, "H1", f"w{claim.name.lower()}") for claim in (q, k, v)])
        return output, self.fold("X", [x, self.norm(h1, "X", self.public.c1, "gamma1")])

    def head(self, h: int, z: Weighed) -> tuple[Weighed, Weighed, Weighed]:
        """From a claim on Z_h to claims on Q, K and V."""
        s, v = self.aggregate(h, z)  # Z_h = S_h·V_h
        q, k = self.scores(h, self.correct(h, self.mask(h, s)))  # S_h = M ⊙ (C_q·C_k·D_h),  D_h = Q_h·K_hᵀ
        return q, k, v

    def evaluation(self, name: str, row: Point, column: Point) -> Claim:
        (value,) = self.channel.receive("claim", 1, lambda trace: at_column(_row(trace[name], row), column))
        return Claim(name, row, column, value)

    def split(self, total: Claim, first: str, second: str) -> tuple[Claim, Claim]:
        """A residual addition, by linearity."""
        claim = self.evaluation(first, total.row, total.column)
        return claim, claim._replace(name=second, value=(total.value - claim.value) % P)

    def linear(self, y: Claim, name: str, weight: str) -> Claim:
        """Ỹ(r_x, r_y) = Σ_j X̃(r_x, j)·W̃(j, r_y)"""

        def factors(trace: Trace) -> list[Table]:
            w = trace.weights.matrices[weight]
            folded = fold_matrix(w, to_limbs(eq_table(y.column, w.shape[1])))
            return [_row(trace[name], y.row), folded[None]]

        inner = variables(self.public.stage.shapes[weight][0])
        _, rho, value, (x, w) = self.channel.grid(y.value, (0, inner), 2, 2, factors)
        self.channel.expect(value, x * w % P, y.name)
        self.opened.append(Claim(weight, rho, y.column, w))
        return Claim(name, y.row, rho, x)

    def quadratic(self, p: Claim) -> Claim:
        """P̃(r) = Σ_i eq(r, i)·G̃(i)·(a·G̃(i) + b)"""
        a, b = self.public.a, self.public.b
        row, column, value, (g,) = self.channel.grid(
            p.value,
            _shape(p),
            3,
            1,
            lambda trace: [trace["G"], (a * padded(trace["G"]) + b) % P, *_eq_factors(p)],
        )
        self.channel.expect(value, _eq(p, row, column) * g * (a * g + b) % P, p.name)
        return Claim("G", row, column, g)

    def norm(self, h: Claim, name: str, c: Vector, gamma: str) -> Claim:
        """H̃(r) = Σ_{t,j} eq(r, (t, j))·X̃(t, j)·C̃(t)·γ̃(j)"""
        row, column, value, (x, gain) = self.channel.grid(
            h.value, _shape(h), 4, 2, lambda trace: [trace[name], trace.gain(gamma), c, *_eq_factors(h)]
        )
        self.channel.expect(value, _eq(h, row, column) * x * _at(c, row) * gain % P, h.name)
        self.opened.append(Claim(gamma, (), column, gain))
        return Claim(name, row, column, x)

    def concatenation(self, z: Claim) -> list[Weighed]:
        """Z̃(r_t, r_c) = Σ_h Σ_j eq(r_c, h·d_h + j)·Z̃_h(r_t, j)"""
        table = eq_table(z.column, self.public.family.width)
        parts = [table[self.public.head(h)] for h in range(self.public.family.heads)]
        values = self.channel.receive(
            "heads",
            len(parts),
            lambda trace: (field.dot(at_row(trace[f"Z{h}"], z.row), part) for h, part in enumerate(parts)),
        )
        self.channel.expect(z.value, sum(values) % P, z.name)
        return [Weighed(z.row, part, value) for part, value in zip(parts, values, strict=True)]

    def aggregate(self, h: int, z: Weighed) -> tuple[Claim, Weighed]:
        """Σ_j w_j·Z̃_h(r_t, j) = Σ_u S̃_h(r_t, u)·Σ_j w_j·Ṽ_h(u, j)"""

        def factors(trace: Trace) -> list[Table]:
            weighed = trace["V"][:, self.public.head(h)] @ z.columns % P
            return [_row(trace[f"S{h}"], z.row), weighed[None]]

        _, rho, value, (s, v) = self.channel.grid(z.value, (0, self._t), 2, 2, factors)
        self.channel.expect(value, s * v % P, f"Z{h}")
        return Claim(f"S{h}", z.row, rho, s), self._select(h, rho, z.columns, v)

    def mask(self, h: int, s: Claim) -> Claim:
        """S̃_h(r) = Σ_{t,u} eq(r, (t, u))·M̃(t, u)·Ẽ_h(t, u)"""
        row, column, value, (e,) = self.channel.grid(
            s.value, _shape(s), 3, 1, lambda trace: [trace[f"E{h}"], _mask(1 << self._t), *_eq_factors(s)]
        )
        self.channel.expect(value, _eq(s, row, column) * _mask_at(row, column) * e % P, s.name)
        return Claim(f"E{h}", row, column, e)

    def correct(self, h: int, e: Claim) -> Claim:
        """Ẽ_h(r) = Σ_{t,u} eq(r, (t, u))·D̃_h(t, u)·C̃_q(t, h)·C̃_k(u, h)"""
        cq, ck = self.public.cq[h], self.public.ck[h]
        row, column, value, (d,) = self.channel.grid(
            e.value, _shape(e), 4, 1, lambda trace: [trace[f"D{h}"], cq, ck.T, *_eq_factors(e)]
        )
        self.channel.expect(value, _eq(e, row, column) * d * _at(cq, row) * _at(ck, column) % P, e.name)
        return Claim(f"D{h}", row, column, d)

    def scores(self, h: int, d: Claim) -> tuple[Weighed, Weighed]:
        """D̃_h(r_t, r_u) = Σ_j Q̃_h(r_t, j)·K̃_h(r_u, j)"""
        head, size = self.public.head(h), self.public.size

        def factors(trace: Trace) -> list[Table]:
            return [_row(trace["Q"][:, head], d.row), _row(trace["K"][:, head], d.column)]

        _, rho, value, (q, k) = self.channel.grid(d.value, (0, variables(size)), 2, 2, factors)
        self.channel.expect(value, q * k % P, d.name)
        columns = eq_table(rho, size)
        return self._select(h, d.row, columns, q), self._select(h, d.column, columns, k)

    def fold(self, name: str, claims: Sequence[Claim | Weighed]) -> Claim:
        """Σ_k η^k·a_k = Σ_u Ã(u)·λ(u), where λ = Σ_k η^k·(the weights of claim k)."""
        self.channel.transcript.absorb("fold counter", b"\0")  # always 0: the prover gets no retry to grind
        eta = field.powers(self.channel.transcript.challenge("eta"), len(claims))
        columns = np.stack(
            [padded(c.columns) if isinstance(c, Weighed) else eq_table(c.column) for c in claims]
        )

        def factors(trace: Trace) -> list[Table]:
            rows = np.stack([eq_table(claim.row, scale=x) for claim, x in zip(claims, eta, strict=True)])
            return [trace[name], LowRank(rows.T, columns)]

        total = field.dot(eta, (claim.value for claim in claims))
        row, column, value, _ = self.channel.grid(total, (self._t, self._d), 2, 0, factors)
        coefficient = field.dot(eta * at_column(columns, column), (eq(claim.row, row) for claim in claims))
        if coefficient == 0:
            raise Rejected(Reason.SUMCHECK, f"the folding coefficient of {name} is zero")
        return Claim(name, row, column, value * field.inverse(coefficient) % P)

    def _select(self, h: int, row: Point, columns: Vector, value: Scalar) -> Weighed:
        """A claim on head h's columns, as a claim on the whole tensor."""
        spread = np.full(self.public.family.width, ZERO, dtype=object)
        spread[self.public.head(h)] = columns
        return Weighed(row, spread, value)


def _shape(claim: Claim) -> tuple[int, int]:
    return len(claim.row), len(claim.column)


def _eq(claim: Claim, row: Point, column: Point) -> Scalar:
    return eq(claim.row + claim.column, row + column)


def _eq_factors(claim: Claim) -> list[Vector]:
    return [eq_table(claim.row)[:, None], eq_table(claim.column)[None]]


def _row(tensor: Table, row: Point) -> Vector:
    """Ã(row, ·), as a table of one row."""
    return at_row(tensor, row)[None]


def _at(column: Vector, point: Point) -> Scalar:
    return field.dot(column[:, 0], eq_table(point, len(column)))


def _mask(size: int) -> Causal:
    ones = np.full((size, 1), ONE, dtype=object)
    return Causal(ones, ones.T)


def _mask_at(row: Point, column: Point) -> Scalar:
    """M̃ of u ≤ t: each higher bit either decides, or ties and defers to the lower ones."""
    result = ONE
    for t, u in zip(row, column, strict=True):
        result = (t * (1 - u) + eq([t], [u]) * result) % P
    return result
