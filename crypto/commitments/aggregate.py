"""One opening of Pedersen tiles for the claims of every stage of a job.

Claim s says that g_s = Σ_u w_s[u]·tile_u has g̃_s(cell_s) = value_s. `reduce` turns all of them into one
such claim, and `check` decides that one from its table G, given in clear:

1. The transcript absorbs every claim. Only then is γ drawn.
2. A sum-check of Σ_s γ^s·Σ_x eq(cell_s, x)·g̃_s(x) = Σ_s γ^s·value_s ends at one cell σ, with e_s = g̃_s(σ).
3. The e_s are absorbed, and δ is drawn. That leaves w = Σ_s δ^s·w_s, the cell σ and the value Σ_s δ^s·e_s.
4. G = Σ_s δ^s·g_s must have the commitment Σ_u w[u]·C_u, and G̃(σ) must be that value.

Nothing is proved until `check` has passed, on the claim that `reduce` left or on a later one that carries it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import curve, field
from ..errors import Reason, Rejected, malformed
from ..exact.folds import fold
from ..exact.limbs import LIMBS, to_limbs, weigh_rows
from ..exact.matrix import Floats
from ..field import SCALAR_BYTES, ZERO, P, Scalar, Vector
from ..hashing import Buffer
from ..multilinear import eq, eq_table
from ..sumcheck import Proved, Term, prove_sumcheck, verify_sumcheck
from ..transcript import Point, Transcript
from .bases import Bases
from .pedersen import SCHEME, Generators

_DEGREE = 2

Table = NDArray[np.uint16]  # (cell, limb)


class Claim(NamedTuple):
    weights: Sequence[tuple[int, Vector]]  # runs in the model's list of tiles: (first tile, weights)
    cell: Point
    value: Scalar


class Argument(NamedTuple):
    sumcheck: tuple[Scalar, ...]
    evaluations: tuple[Scalar, ...]  # e_s, the carried claim's last


def reduce(
    root: bytes,
    proofs: Sequence[bytes],
    claims: Sequence[Claim],
    carried: Claim | None,
    argument: Argument,
    tiles: int,
) -> Claim:
    """Steps 1 to 3. If any of the claims is false, so is the result, which has one run over all `tiles`."""
    transcript, claims, gamma = _begin(root, proofs, claims, carried)
    if len(argument.evaluations) != len(claims):
        raise malformed(f"an opening has {len(argument.evaluations)} evaluations, not {len(claims)}")
    total = field.dot(gamma, (claim.value for claim in claims))
    sigma, value = verify_sumcheck(transcript, total, argument.sumcheck, len(claims[0].cell), _DEGREE)
    # Σ_s γ^s·eq(cell_s, σ)·e_s
    if value != field.dot(gamma * [eq(claim.cell, sigma) for claim in claims], argument.evaluations):
        raise Rejected(Reason.OPENING, "the opening's sum-check does not hold")
    delta = _delta(transcript, argument.evaluations)
    return Claim([(0, _weights(claims, delta, tiles))], sigma, field.dot(delta, argument.evaluations))


def check(generators: Generators, commitments: Bases, claim: Claim, table: Buffer) -> None:
    """Step 4."""
    if problem := fault(generators, commitments, claim, table):
        raise Rejected(Reason.OPENING, problem)


def fault(generators: Generators, commitments: Bases, claim: Claim, hint: Buffer) -> str | None:
    """Why `hint` does not show that `claim` is true, or None if it does."""
    if len(claim.cell) != generators.variables:
        return f"the claim has {len(claim.cell)} variables, not {generators.variables}"
    try:
        table = _table(hint, generators.variables)
    except Rejected as error:
        return error.detail
    low, high = _halves(claim.cell)
    if field.dot(_bind_high(table, high), eq_table(low)) != claim.value:
        return "the combined tile does not have the claimed value"
    # Σ_i G[i]·G_i − Σ_u w[u]·C_u = 0, where a tile of weight 0 costs nothing
    weights = _weights([claim], [-1], commitments.count)
    points = curve.G1(generators.bases.points + commitments.points)
    if curve.packed_msm(points, table.tobytes() + field.to_bytes(weights)) != curve.INFINITY:
        return "the combined tile does not open the registered weights"
    return None


def prove(
    root: bytes,
    proofs: Sequence[bytes],
    claims: Sequence[Claim],
    carried: tuple[Claim, bytes] | None,
    hints: Sequence[Buffer],
) -> tuple[Argument, bytes]:
    """The argument and G. A malformed hint is rejected here; a false one makes `reduce` or `check` fail."""
    transcript, claims, gamma = _begin(root, proofs, claims, carried[0] if carried else None)
    hints = [*hints, carried[1]] if carried else hints
    tables = [_table(hint, len(claim.cell)) for claim, hint in zip(claims, hints, strict=True)]
    lows, highs = zip(*(_halves(claim.cell) for claim in claims), strict=True)

    def rounds(weights: Vector, cells: Sequence[Point], rows: list[Vector]) -> Proved:
        term = Term(weights, [np.stack(rows), np.stack([eq_table(cell) for cell in cells])])
        return prove_sumcheck(transcript, [term], len(cells[0]), _DEGREE)

    # eq(cell, x) = eq(low, x_low)·eq(high, x_high), so each half of the rounds reads √cells values a table.
    first = rounds(gamma, lows, [_bind_high(table, high) for table, high in zip(tables, highs, strict=True)])
    second = rounds(gamma * first.evaluations[0][1] % P, highs, _bind_low(tables, first.point))
    evaluations = tuple(second.evaluations[0][0])
    delta = _delta(transcript, evaluations)
    return Argument(first.messages + second.messages, evaluations), _sum(tables, delta)


def _begin(
    root: bytes, proofs: Sequence[bytes], claims: Sequence[Claim], carried: Claim | None
) -> tuple[Transcript, list[Claim], Vector]:
    """Step 1: the transcript, all the claims, and their powers of γ."""
    every = [*claims, carried] if carried else list(claims)
    if len(proofs) != len(claims):
        raise malformed(f"an opening has {len(proofs)} proofs for {len(claims)} claims")
    if len({len(claim.cell) for claim in every}) != 1:
        raise malformed("an opening needs claims on tiles of one size")
    transcript = Transcript(root)
    transcript.absorb(SCHEME, _number(len(claims)) + bytes([carried is not None]))
    for proof in proofs:
        transcript.absorb("proof", proof)
    # A stage's proof already fixes its claim. The claim goes in too, so that nothing here depends on that.
    for claim in every:
        for first, weights in claim.weights:
            transcript.absorb("weights", _number(first) + field.to_bytes(weights))
        transcript.absorb_scalars("cell", claim.cell)
        transcript.absorb_scalars("value", [claim.value])
    return transcript, every, field.powers(transcript.challenge("gamma"), len(every))


def _delta(transcript: Transcript, evaluations: Sequence[Scalar]) -> Vector:
    transcript.absorb_scalars("evaluations", evaluations)
    return field.powers(transcript.challenge("delta"), len(evaluations))


def _weights(claims: Sequence[Claim], scales: Sequence[Scalar] | Vector, tiles: int) -> Vector:
    """Σ_s scale_s·w_s, over all tiles."""
    total = np.full(tiles, ZERO, dtype=object)
    for claim, scale in zip(claims, scales, strict=True):
        for first, weights in claim.weights:
            if not 0 <= first <= tiles - len(weights):
                raise malformed("a claim weighs a tile that the model does not have")
            total[first : first + len(weights)] += weights * scale
    return np.asarray(total % P)


def _number(value: int) -> bytes:
    return value.to_bytes(8, "little", signed=True)


def _halves(cell: Point) -> tuple[Point, Point]:
    return cell[: len(cell) // 2], cell[len(cell) // 2 :]


def _table(data: Buffer, variables: int) -> Table:
    size = memoryview(data).nbytes
    if size != SCALAR_BYTES << variables:
        raise malformed(f"the combined tile has {size} bytes, not {SCALAR_BYTES << variables}")
    return field.packed(data).view("<u2")


def _bind_high(table: Table, high: Point) -> Vector:
    """g̃(·, high)"""
    return weigh_rows(eq_table(high), table.reshape(1 << len(high), -1, LIMBS).astype(np.float64))


def _bind_low(tables: Sequence[Table], low: Point) -> list[Vector]:
    """Each g̃(low, ·)"""
    limbs = _by_limb(eq_table(low))
    return [fold(table.reshape(-1, len(limbs)).astype(np.float32), 16, limbs).scalars() for table in tables]


def _sum(tables: Sequence[Table], scales: Vector) -> bytes:
    """Σ_s scale_s·g_s"""
    return fold(np.hstack(tables, dtype=np.float32), 16, _by_limb(scales)).to_bytes()


def _by_limb(scales: Vector) -> Floats:
    """A scale for each limb of each entry, so that `fold` can take a table's limbs as its integers."""
    return to_limbs(np.outer(scales, field.powers(1 << 16, LIMBS)).ravel() % P)
