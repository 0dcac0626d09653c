"""Commitments, the transcript, sum-check and the opening of a job, as docs/format.md defines them."""

import hashlib
import math
import re
from functools import cache, reduce
from types import SimpleNamespace

from gmpy2 import invert, mpz
from py_ecc import optimized_bls12_381 as bls
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2, subgroup_check
from py_ecc.bls.hash_to_curve import hash_to_G1
from second_encoding import PAGE, P, Refused, cut, frame, le, need, packed, read

Q = mpz(bls.field_modulus)
PEDERSEN = "pedersen-tiles/1"
DOMAIN = re.search(r"The domain is `(\S+)`", PAGE)[1].encode()


def variables(n):
    return (n - 1).bit_length()


def eq(point, index):
    return reduce(lambda x, k: x * (point[k] if index >> k & 1 else 1 - point[k]) % P, range(len(point)), 1)


# A point of G₁ is (x, y), or None for infinity: py_ecc's own sums would make these tests slow.


def plain(value):
    return None if bls.is_inf(value) else tuple(mpz(int(x)) for x in bls.normalize(value))


def for_py_ecc(value):
    return tuple(bls.FQ(int(x)) for x in (*value, 1)) if value else bls.Z1


def add(one, other):
    if not one or not other:
        return one or other
    (x, y), (u, w) = one, other
    if x == u and (y + w) % Q == 0:
        return None
    slope = (3 * x * x * invert(2 * y, Q) if x == u else (w - y) * invert(u - x, Q)) % Q
    return (z := (slope * slope - x - u) % Q), (slope * (x - z) - y) % Q


def combination(terms):
    """Σ scalar·base, with one chain of doublings. No scalar is reduced."""
    terms, total = [(abs(k), base if k > 0 else (base[0], Q - base[1])) for k, base in terms if base], None
    for bit in reversed(range(max((k.bit_length() for k, _ in terms), default=0))):
        total = reduce(add, (base for k, base in terms if k >> bit & 1), add(total, total))
    return total


@cache
def point(data):
    try:
        value = plain(pubkey_to_G1(data)) if len(data) == 48 else signature_to_G2(data)
    except ValueError:
        raise Refused("point") from None
    need(not combination([(P, value)]) if len(data) == 48 else subgroup_check(value), "point")
    need(len(data) == 48 or not bls.is_inf(value), "point")
    return value


@cache
def generator(n):
    return plain(hash_to_G1(n.to_bytes(4, "big"), DOMAIN, hashlib.sha256))


def commit(cells):
    return combination((x, generator(n)) for n, x in enumerate(cells) if x)


def check_opening(g2, commitment, cell, value, opening):
    need(len(opening) == 48 * len(cell), "lengths")
    quotients, sigma = [point(q) for q in cut(opening, 48)], cut(g2, 96)[-len(cell) :]
    left = combination([(1, commitment), (-value, plain(bls.G1)), *zip(cell, quotients, strict=True)])
    pairs = [(bls.G2, combination([(-1, left)])), *zip(map(point, sigma), quotients, strict=True)]
    loops = (bls.pairing(q, for_py_ecc(p), final_exponentiate=False) for q, p in pairs)
    need(
        (product := reduce(lambda x, y: x * y, loops)) == (one := bls.FQ12.one())
        or bls.final_exponentiate(product) == one,
        "opening",
    )


class Transcript:
    def __init__(self, message):
        self.string = b""
        self.absorb("gkr-hnd/1/transcript", message)

    def absorb(self, label, message):
        self.string += b"M" + frame(label.encode()) + frame(message)

    def challenge(self, label):
        halves = b""
        for counter in (b"\0", b"\1"):
            self.string += b"C" + frame(label.encode()) + frame(counter)
            halves += hashlib.sha256(self.string).digest()
        return int.from_bytes(halves, "little") % P

    def sumcheck(self, total, scalars):
        """The point, and the last sum."""
        rho = []
        for g0, g2 in cut(scalars, 2):
            self.absorb("round", packed([g0, g2]))
            rho.append(x := self.challenge("r"))
            total = ((g0 * (x - 2) + g2 * x) * (x - 1) * pow(2, -1, P) - (total - g0) * x * (x - 2)) % P
        return rho, total


def batched(challenge, values):
    return sum(pow(challenge, i, P) * value for i, value in enumerate(values)) % P


# The opening of a job. A claim has `runs`, a `cell` and a `value`.


def begin_aggregation(root, proofs, claims):
    transcript = Transcript(root)
    transcript.absorb(PEDERSEN, le(len(proofs), 8) + le(len(claims) - len(proofs), 1))
    for proof in proofs:
        transcript.absorb("proof", proof)
    for claim in claims:
        for first, weights in claim.runs:
            transcript.absorb("weights", le(first, 8) + packed(weights))
        transcript.absorb("cell", packed(claim.cell))
        transcript.absorb("value", packed([claim.value]))
    return transcript


def aggregate(root, proofs, claims, aggregation, count):
    """`claims` ends with the carried one, if there is one. The model has `count` tiles."""
    e = aggregation.evaluations
    need((len(aggregation.sumcheck), len(e)) == (2 * len(claims[0].cell), len(claims)), "aggregation lengths")
    transcript = begin_aggregation(root, proofs, claims)
    gamma = transcript.challenge("gamma")
    z, last = transcript.sumcheck(batched(gamma, (claim.value for claim in claims)), aggregation.sumcheck)
    near = [math.prod(x * y + (1 - x) * (1 - y) for x, y in zip(c.cell, z, strict=True)) for c in claims]
    need(last == batched(gamma, map(int.__mul__, e, near)), "aggregation")
    transcript.absorb("evaluations", packed(e))
    delta, total = transcript.challenge("delta"), [0] * count
    for i, claim in enumerate(claims):
        for first, weights in claim.runs:
            for u, weight in enumerate(weights, first):
                total[u] = (total[u] + pow(delta, i, P) * weight) % P
    return SimpleNamespace(runs=[(0, total)], cell=z, value=batched(delta, e), gamma=gamma, delta=delta)


def open_claim(claim, table, commitments):
    need(len(table) == 32 << len(claim.cell), "table length")
    g, ((_, weights),) = read("scalars", table), claim.runs
    need(sum(eq(claim.cell, n) * x for n, x in enumerate(g) if x) % P == claim.value, "table value")
    need(commit(g) == combination(zip(weights, commitments, strict=True)), "table commitment")
