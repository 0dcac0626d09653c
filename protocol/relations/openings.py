"""One opening for claims on registered tensors that end at different points.

The paper opens each of the eight alone. Here the high bits of claim i weigh its tiles into one table g_i,
a sum-check moves every claim to one cell σ, and powers of β batch them there.
"""

from collections.abc import Sequence

import numpy as np

from gkr_hnd.crypto import field
from gkr_hnd.crypto.commitments.tiles import Weighted
from gkr_hnd.crypto.field import ONE, ZERO, P, Scalar
from gkr_hnd.crypto.multilinear import eq, eq_table
from gkr_hnd.crypto.sumcheck import Term, prove_sumcheck
from gkr_hnd.crypto.transcript import Transcript

from ..registration import Stage
from .base import Opening
from .channel import Channel
from .reduction import Claim
from .trace import Trace


def batch(channel: Channel, stage: Stage, claims: Sequence[Claim]) -> Opening:
    tiling, names = stage.tiling, [claim.name for claim in claims]
    # A tensor smaller than a tile lies in its corner, where the tile's further variables are 0.
    points = [
        [
            (*axis, *[ZERO] * (low - len(axis)))
            for axis, low in zip((c.row, c.column), tiling.low, strict=True)
        ]
        for c in claims
    ]
    weights = [
        tiling.weights(Weighted(stage.shapes[n], ONE, *point)) for n, point in zip(names, points, strict=True)
    ]
    cells = [tiling.cell(*point) for point in points]
    alpha = field.powers(channel.transcript.challenge("alpha"), len(claims))

    def prove(transcript: Transcript, trace: Trace) -> list[Scalar]:
        tables = [
            tiling.combine([trace.weights.matrices[n]], [w]) for n, w in zip(names, weights, strict=True)
        ]
        term = Term(alpha, [np.stack(tables), np.stack([eq_table(cell) for cell in cells])])
        proved = prove_sumcheck(transcript, [term], tiling.variables, degree=2)
        return [*proved.messages, *proved.evaluations[0][0]]

    # Σ_i α^i·v_i = Σ_x Σ_i α^i·eq(cell_i, x)·g̃_i(x)
    total = field.dot(alpha, (claim.value for claim in claims))
    (sigma, value), at_sigma = channel.sumcheck(total, tiling.variables, 2, len(claims), prove)
    channel.expect(
        value, field.dot(alpha * field.vector(at_sigma), (eq(cell, sigma) for cell in cells)), "the weights"
    )
    beta = field.powers(channel.transcript.challenge("beta"), len(claims))
    return Opening(
        names, [w * x % P for w, x in zip(weights, beta, strict=True)], sigma, field.dot(beta, at_sigma)
    )
