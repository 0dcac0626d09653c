import random

import numpy as np
import pytest

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import aggregate
from gkr_hnd.crypto.commitments.aggregate import Argument, Claim
from gkr_hnd.crypto.commitments.bases import Bases
from gkr_hnd.crypto.commitments.pedersen import Generators
from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.multilinear import eq, eq_table, evaluate
from gkr_hnd.crypto.sumcheck import verify_sumcheck
from gkr_hnd.crypto.transcript import Transcript

ROOT, PROOFS, TILES = b"root", [b"first", b"second", b"third"], 9


class Job:
    """Three true claims on nine tiles. The last weighs the first one's tiles again, as a tied head does."""

    def __init__(self, variables=5):
        self.random, self.generators = random.Random(variables), Generators(variables)
        tiles = np.random.default_rng(0).integers(-999, 999, (TILES, 1 << variables))
        tiles[4] = 0  # its commitment is the point at infinity
        self.tiles = field.from_integers(tiles)
        encoded = curve.compress(b"".join(self.generators.commit_integers(variables, t) for t in tiles))
        self.commitments = Bases(TILES, encoded, curve.decompress, shifted=False)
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

    def faults(self):
        pairs = zip(self.claims, self.hints, strict=True)
        return [aggregate.fault(self.generators, self.commitments, *pair) for pair in pairs]


def rejected(match, reason=Reason.OPENING):
    return pytest.raises(Rejected, match=f"reason {reason}: .*{match}")


@pytest.mark.parametrize("variables", [0, 1, 2, 5, 10])
def test_true_claims_open_segment_after_segment(variables):
    job = Job(variables)
    claim, table = job.open(job.open(job.open()))
    assert [(first, len(weights)) for first, weights in claim.weights] == [(0, TILES)]
    assert table == field.to_bytes(job.table(claim.weights))


def off(claim, error=1):
    return claim._replace(value=(claim.value + error) % P)


def shifted(hint, change):
    return field.to_bytes((field.from_bytes(hint) + change) % P)


def unseen(cell):
    """A table that is not zero, though its extension is zero at `cell`."""
    weights = eq_table(cell)
    return field.vector([weights[1], -weights[0], *[0] * (len(weights) - 2)])


def forget(monkeypatch, forgotten):
    absorb = Transcript.absorb
    monkeypatch.setattr(
        Transcript, "absorb", lambda self, label, data: label == forgotten or absorb(self, label, data)
    )


def test_errors_in_two_values_that_cancel_under_gamma(monkeypatch):
    def cheat():
        job = Job()
        gamma = aggregate._begin(ROOT, PROOFS, job.claims, None)[2][1]
        job.claims[:2] = off(job.claims[0], gamma), off(job.claims[1], -1)
        job.open()

    with rejected("sum-check"):
        cheat()
    forget(monkeypatch, "value")
    cheat()


def test_errors_in_two_evaluations_that_cancel_under_delta(monkeypatch):
    def cheat():
        job = Job()
        claims = [off(job.claims[0]), *job.claims[1:]]
        (messages, true), table = aggregate.prove(ROOT, PROOFS, claims, None, job.hints)
        transcript, _, gamma = aggregate._begin(ROOT, PROOFS, claims, None)
        sigma, end = verify_sumcheck(transcript, field.dot(gamma, [c.value for c in claims]), messages, 5, 2)
        delta = aggregate._delta(transcript, true)[1]
        factors = gamma * [eq(claim.cell, sigma) for claim in claims]
        error = (end - field.dot(factors, true)) * field.inverse(factors[1] - delta * factors[0])
        false = ((true[0] - delta * error) % P, (true[1] + error) % P, true[2])
        claim = aggregate.reduce(ROOT, PROOFS, claims, None, Argument(messages, false), TILES)
        aggregate.check(job.generators, job.commitments, claim, table)

    with rejected("claimed value"):
        cheat()
    forget(monkeypatch, "evaluations")
    cheat()


def test_errors_in_two_hints_that_cancel():
    job = Job()
    for s, sign in enumerate([1, -1]):
        job.hints[s] = shifted(job.hints[s], sign)
        job.claims[s] = off(job.claims[s], sign)
    with rejected("registered weights"):
        job.open()


def test_a_hint_that_has_the_value_and_misses_its_commitment():
    job = Job()
    job.hints[1] = shifted(job.hints[1], unseen(job.claims[1].cell))
    with rejected("registered weights"):
        job.open()
    assert job.faults() == [None, "the combined tile does not open the registered weights", None]


def test_a_true_hint_with_the_value_of_another_cell():
    job = Job()
    job.claims[2] = job.claims[2]._replace(cell=job.claims[0].cell)
    with rejected("sum-check"):
        job.open()
    assert job.faults() == [None, None, "the combined tile does not have the claimed value"]


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (lambda hint: b"", "0 bytes"),
        (lambda hint: hint[:-1], "1023 bytes"),
        (lambda hint: hint + bytes(32), "1056 bytes"),
        (lambda hint: hint[:-32] + int(P).to_bytes(32, "little"), "not reduced"),
        (lambda hint: int(field.from_bytes(hint)[0] + P).to_bytes(32, "little") + hint[32:], "not reduced"),
    ],
)
def test_a_malformed_hint_or_table(damage, problem):
    job = Job()
    claim, table = job.open()
    with rejected(problem):
        aggregate.check(job.generators, job.commitments, claim, damage(table))
    with rejected(problem, Reason.MALFORMED):
        job.open((claim, damage(table)))
    job.hints[0] = memoryview(damage(job.hints[0]))
    with rejected(problem, Reason.MALFORMED):
        job.open()
    assert problem in job.faults()[0]


def test_a_table_of_the_largest_scalars():
    job = Job()
    job.tiles[0] = P - 1
    job.commitments.points = job.generators.commit(job.tiles[0]) + job.commitments.points[curve.G1_BYTES :]
    job.claims = [Claim([(0, field.vector([1]))], claim.cell, P - 1) for claim in job.claims]
    job.hints = [field.to_bytes(job.tiles[0])] * 3
    assert job.faults() == [None] * 3
    job.open()


def test_a_changed_table():
    job = Job()
    claim, table = job.open()
    with rejected("claimed value"):
        aggregate.check(job.generators, job.commitments, claim, shifted(table, 1))
    with rejected("registered weights"):
        aggregate.check(job.generators, job.commitments, claim, shifted(table, unseen(claim.cell)))


def test_generators_of_another_size():
    job = Job()
    with rejected("5 variables, not 4"):
        aggregate.check(Generators(4), job.commitments, *job.open())


@pytest.mark.parametrize("order", [(1, 0, 2), (0, 1), (1, 2), (0, 1, 1)])
def test_claims_reordered_or_left_out(order):
    job = Job()
    (messages, evaluations), _ = aggregate.prove(ROOT, PROOFS, job.claims, None, job.hints)
    proofs, claims, evaluations = ([items[s] for s in order] for items in (PROOFS, job.claims, evaluations))
    with rejected("sum-check"):
        aggregate.reduce(ROOT, proofs, claims, None, Argument(messages, tuple(evaluations)), TILES)


def test_a_false_carried_claim_fails_every_later_opening():
    job = Job()
    claim, table = job.open()
    with rejected("sum-check"):
        job.open((off(claim), table))
    carried = off(claim), shifted(table, 1)  # these agree with each other, but not with the weights
    for _ in range(2):
        argument, table = aggregate.prove(ROOT, PROOFS, job.claims, carried, job.hints)
        carried = aggregate.reduce(ROOT, PROOFS, job.claims, carried[0], argument, TILES), table
        with rejected("registered weights"):
            aggregate.check(job.generators, job.commitments, *carried)


def test_an_argument_that_leaves_out_the_carried_claim():
    job = Job()
    (messages, evaluations), _ = aggregate.prove(ROOT, PROOFS, job.claims, None, job.hints)
    carried, _ = job.open()
    with rejected("3 evaluations, not 4", Reason.MALFORMED):
        aggregate.reduce(ROOT, PROOFS, job.claims, carried, Argument(messages, evaluations), TILES)
    with rejected("sum-check"):
        aggregate.reduce(ROOT, PROOFS, job.claims, carried, Argument(messages, (*evaluations, 0)), TILES)


def test_openings_of_the_wrong_shape():
    job = Job()
    argument, _ = aggregate.prove(ROOT, PROOFS, job.claims, None, job.hints)
    short = [job.claims[0]._replace(cell=job.claims[0].cell[1:]), *job.claims[1:]]
    for problem, proofs, claims, given, tiles in [
        ("2 proofs for 3", PROOFS[1:], job.claims, argument, TILES),
        ("one size", [], [], argument, TILES),
        ("one size", PROOFS, short, argument, TILES),
        ("8 values", PROOFS, job.claims, argument._replace(sumcheck=argument.sumcheck[2:]), TILES),
        ("does not have", PROOFS, job.claims, argument, TILES - 1),
    ]:
        with rejected(problem, Reason.MALFORMED):
            aggregate.reduce(ROOT, proofs, claims, None, given, tiles)
    before = job.claim([(0, 1)])
    table = field.to_bytes(job.table(before.weights))
    with rejected("does not have", Reason.MALFORMED):
        aggregate.check(
            job.generators, job.commitments, before._replace(weights=[(-TILES, before.weights[0][1])]), table
        )


@pytest.mark.parametrize("carrying", [False, True])
def test_the_transcript_holds_everything_in_order(carrying):
    job = Job()
    carried = job.open() if carrying else None
    claims = job.claims + ([carried[0]] if carrying else [])
    argument, _ = aggregate.prove(ROOT, PROOFS, job.claims, carried, job.hints)

    transcript = Transcript(ROOT)
    transcript.absorb("pedersen-tiles/1", bytes([3, 0, 0, 0, 0, 0, 0, 0, carrying]))
    for proof in PROOFS:
        transcript.absorb("proof", proof)
    for claim in claims:
        for first, weights in claim.weights:
            transcript.absorb("weights", first.to_bytes(8, "little") + field.to_bytes(weights))
        transcript.absorb_scalars("cell", claim.cell)
        transcript.absorb_scalars("value", [claim.value])
    transcript.challenge("gamma")
    sigma = verify_sumcheck(transcript, 0, argument.sumcheck, 5, 2).point
    transcript.absorb_scalars("evaluations", argument.evaluations)
    value = field.dot(field.powers(transcript.challenge("delta"), len(claims)), argument.evaluations)

    assert job.open(carried)[0][1:] == (sigma, value)
