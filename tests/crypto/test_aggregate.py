import random

import numpy as np
import pytest

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import aggregate
from gkr_hnd.crypto.commitments.aggregate import Claim
from gkr_hnd.crypto.commitments.bases import Bases
from gkr_hnd.crypto.commitments.pedersen import Generators
from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.multilinear import evaluate

ROOT, PROOFS, TILES = b"root", [b"first", b"second", b"third"], 9


class Job:
    """Three true claims on nine tiles. The last weighs the first one's tiles again, as a tied head does."""

    def __init__(self, variables=5):
        self.random, self.generators = random.Random(variables), Generators(variables)
        tiles = np.random.default_rng(0).integers(-999, 999, (TILES, 1 << variables))
        tiles[4] = 0  # its commitment is the point at infinity
        self.tiles = field.from_integers(tiles)
        encoded = curve.compress(b"".join(self.generators.commit_integers(variables, t) for t in tiles))
        self.commitments = Bases(TILES, encoded, curve.decompress)
        self.claims = [self.claim(runs) for runs in ([(0, 3)], [(3, 2), (5, 3)], [(8, 1), (0, 3)])]
        self.hints = [field.to_bytes(self.table(claim.weights)) for claim in self.claims]

    def scalars(self, count):
        return field.vector(self.random.randrange(P) % P for _ in range(count))

    def table(self, runs):
        return sum(weights @ self.tiles[first : first + len(weights)] for first, weights in runs) % P

    def claim(self, runs):
        weights = [(first, self.scalars(count)) for first, count in runs]
        cell = tuple(self.scalars(self.generators.variables))
        return Claim(weights, cell, evaluate(self.table(weights), cell)[()])

    def open(self, carried=None):
        """What one segment hands to the next, checked."""
        argument, table = aggregate.prove(ROOT, PROOFS, self.claims, carried, self.hints)
        claim = aggregate.reduce(ROOT, PROOFS, self.claims, carried and carried[0], argument, TILES)
        aggregate.check(self.generators, self.commitments, claim, table)
        return claim, table


def rejected(match, reason=Reason.OPENING):
    return pytest.raises(Rejected, match=f"reason {reason}: .*{match}")


@pytest.mark.parametrize("variables", [0, 1, 2, 5, 10])
def test_true_claims_open_segment_after_segment(variables):
    job = Job(variables)
    claim, table = job.open(job.open(job.open()))
    assert [(first, len(weights)) for first, weights in claim.weights] == [(0, TILES)]
    assert table == field.to_bytes(job.table(claim.weights))


def test_errors_in_two_values_that_cancel():
    job = Job()
    for s, error in enumerate([1, -1]):
        job.claims[s] = job.claims[s]._replace(value=(job.claims[s].value + error) % P)
    with rejected("sum-check"):
        job.open()
