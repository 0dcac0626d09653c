"""False weights and false hints under Pedersen commitments, where every stage passes before the opening."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import pytest
from support.cheaters import challenges, flipped, resigned
from support.generating import draft
from support.parties import rejected
from support.segments import World, parties_for

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.multilinear import eq_table
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.opening import FalseWeights
from gkr_hnd.protocol.relations.base import Opening
from gkr_hnd.protocol.wire.messages import Receipt
from gkr_hnd.workers import requester

PROMPT = (1, 2, 3, 4)
STAGES = ("embed", "0", "1", "head")


@pytest.fixture
def world():
    return World()


@contextmanager
def hinting(world, lie, *stages):
    """These stages hand over `lie(opening, hint)`, where that hint is of the registered weights."""
    honest = Opening.prove

    def prove(opening, stage, held, hand):
        if stage.name not in stages:
            return honest(opening, stage, held, hand)
        honest(opening, stage, world.weights(stage), (hints := []).append)
        hand(hint := Blob(lie(opening, bytes(hints[0].data))))
        return hint.digest

    with patch.object(Opening, "prove", prove):
        yield


def blamed(world, job, pieces, stage, words):
    with pytest.raises(FalseWeights, match=words) as caught:
        world.compose(job, pieces)
    error = caught.value
    assert (error.reason, error.block, error.step) == (Reason.OPENING, stage, "compose")
    hints = {
        checked.hint for piece in pieces for checked in piece.stages if checked.pending.query.stage == stage
    }
    assert error.evidence.digest in hints


def refused(world, job, receipt, reason=Reason.OPENING):
    """The auditor blames the signer, and no block."""
    tokens = [token for part in Receipt.decode(receipt.body).parts for token in part.tokens]
    with rejected(reason):
        requester.accept(job, receipt, token_boundary(tokens))
    with pytest.raises(Rejected, match="The receipt's signer") as caught:
        world.audit(receipt)
    assert caught.value.reason == reason
    assert reason != Reason.OPENING or caught.value.block is None


def edited(world, receipt, at=-1, **changes):
    parts = list(Receipt.decode(receipt.body).parts)
    parts[at] = replace(parts[at], **changes)
    return resigned(world.keys["verifier"], Receipt, receipt, parts=tuple(parts))


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("kind", ["mistral", "hnd"])
def test_a_false_weight_is_blamed_on_its_block(kind, stage):
    world = World(parties_for(kind))
    world.falsify(stage)
    pieces = world.cut(job := world.job(PROMPT, 2), (4, 2))
    blamed(world, job, pieces, stage, "does not open the registered weights")
    refused(world, job, world.forge(job, pieces))


def test_a_false_weight_that_changes_the_text_is_not_blamed_on_the_drafter(world):
    job = world.job(PROMPT, 6)
    new, unit = draft(world.model, world.weights, job.request.generation), world.following(job, [], (4, 6))
    world.falsify("1", by=1 << 28)
    piece = world.piece(unit, world.executed(unit, [*PROMPT, *new[:-1]]))
    assert piece.tokens[:-1] != tuple(new[:-1])
    blamed(world, job, [piece], "1", "does not open the registered weights")


def test_a_false_weight_in_a_job_with_no_segments(world):
    world.falsify("0")
    with rejected(Reason.OPENING, "0", "compose", FalseWeights):
        world.run(world.parties.order([[0.5] * world.model.family.width]))


def test_a_false_weight_behind_the_true_hint(world):
    world.falsify("1")
    with hinting(world, lambda opening, hint: hint, "1"):
        pieces = world.cut(job := world.job(PROMPT, 1), (4, 1))
    blamed(world, job, pieces, "1", "does not have the claimed value")
    refused(world, job, world.forge(job, pieces))


def off_the_commitment(opening, hint):
    """Two entries move, and the value at the cell stays."""
    table, weights = field.from_bytes(hint), eq_table(opening.cell)
    table[0], table[1] = (table[0] + weights[1]) % P, (table[1] - weights[0]) % P
    return field.to_bytes(table)


HINTS = {
    "does not open the registered weights": off_the_commitment,
    "has 0 bytes": lambda opening, hint: b"",
    "bytes, not": lambda opening, hint: hint[:-1],
    "not reduced": lambda opening, hint: int(P).to_bytes(32, "little") + hint[32:],
}


@pytest.mark.parametrize("words", HINTS)
def test_a_hint_that_misses_its_commitment_or_is_malformed(world, words):
    with hinting(world, HINTS[words], "1"):
        pieces = world.cut(job := world.job(PROMPT, 1), (4, 1))
    blamed(world, job, pieces, "1", words)


def test_a_true_hint_for_another_cell(world):
    (other,) = world.cut(world.job(PROMPT, 1), (4, 1))
    with hinting(world, lambda *_: world.blobs[other.stages[2].hint].data, "1"):
        pieces = world.cut(job := world.job(PROMPT, 1), (4, 1))
    blamed(world, job, pieces, "1", "does not have the claimed value")


def test_a_proof_that_names_its_hint_by_no_digest(world):
    with patch.object(Opening, "prove", lambda *_: bytes(31)), rejected(Reason.MALFORMED, "embed", "verify"):
        world.cut(world.job(PROMPT, 1), (4, 1))


def test_errors_in_two_stages_that_cancel(world):
    """They cancel for one γ, which the cheaters can compute. It passes only if γ ignores the proofs."""
    world.falsify("0", "1")
    with hinting(world, lambda opening, hint: hint, "0", "1"):
        (piece,) = world.cut(job := world.job(PROMPT, 1), (4, 1))

    def error(checked):
        true = field.from_bytes(bytes(world.blobs[checked.hint].data))
        return checked.opening.value - field.dot(true, eq_table(checked.opening.cell))

    first, second = map(error, piece.stages[1:3])
    with challenges(gamma=-first * pow(second, -1, P) % P):
        receipt = world.verifier.receipt(job, world.compose(job, [piece]))
        world.audit(receipt)
    refused(world, job, receipt)
    blamed(world, job, [piece], "0", "does not have the claimed value")


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (0, 1, 3), (0, 1, 1, 3), (0, 1, 2, 2, 3)])
def test_stages_reordered_or_left_out(world, order):
    (piece,) = world.cut(job := world.job(PROMPT, 1), (4, 1))
    false = piece._replace(decisions=[piece.decisions[at] for at in order])
    with pytest.raises(Rejected) as caught:
        world.compose(job, [false])
    assert caught.value.reason == Reason.CHAIN
    with pytest.raises(Rejected) as caught:
        world.audit(world.forge(job, [false]))
    assert caught.value.reason == Reason.CHAIN


@pytest.mark.parametrize(("order", "reason"), [((0, 1, 3), Reason.MALFORMED), ((0, 1, 1, 3), Reason.OPENING)])
def test_a_false_stage_left_out_of_the_opening_alone(world, order, reason):
    world.falsify("1")
    (piece,) = world.cut(job := world.job(PROMPT, 1), (4, 1))
    argument, carried = world.aggregate(piece._replace(decisions=[piece.decisions[at] for at in order]), None)
    receipt = world.forge(job, [piece])
    aggregation = replace(Receipt.decode(receipt.body).parts[0].aggregation, **argument._asdict())
    receipt = resigned(world.keys["verifier"], Receipt, receipt, table=carried.table)
    refused(world, job, edited(world, receipt, aggregation=aggregation), reason)


def test_a_changed_table(world):
    pieces = world.cut(job := world.job(PROMPT, 2), 2, (2, 2))
    progress = world.compose(job, pieces)
    receipt, (claim, table) = world.verifier.receipt(job, progress), progress.carried
    earlier = world.compose(job, pieces[:1]).carried.table
    for false in flipped(table), off_the_commitment(claim, table), table[:-32], earlier:
        refused(world, job, resigned(world.keys["verifier"], Receipt, receipt, table=false))


def test_a_receipt_without_its_opening(world):
    world.falsify("1")
    receipt = world.forge(job := world.job(PROMPT, 1), world.cut(job, 2, (2, 1)))
    first, last = edited(world, receipt, 0, aggregation=None), edited(world, receipt, aggregation=None)
    bare = resigned(world.keys["verifier"], Receipt, edited(world, first, aggregation=None), table=b"")
    for false in first, last, bare:
        refused(world, job, false, Reason.MALFORMED)


def test_a_receipt_in_the_format_that_has_no_opening(world):
    world.falsify("1")
    (piece,) = world.cut(job := world.job(PROMPT, 1), (4, 1))
    old = {"decisions": tuple(piece.decisions), "tokens": piece.tokens, "parts": (), "table": b""}
    with pytest.raises(Rejected, match="not of its model's format"):
        world.audit(resigned(world.keys["verifier"], Receipt, world.forge(job, [piece]), **old))


@pytest.mark.parametrize("carrying", ["the false claim", "a true claim", "nothing"])
def test_a_false_weight_in_an_early_segment(world, carrying):
    job = world.job(PROMPT, 2)
    true = world.compose(job, world.cut(job, 2)).carried
    world.falsify("1")
    first = world.cut(job, 2)
    world.falsify()
    pieces = world.cut(job, (2, 1), (1, 1), after=first)
    blamed(world, job, pieces, "1", "does not open the registered weights")

    def aggregate(piece, carried):
        swapped = {"the false claim": carried, "a true claim": true, "nothing": None}[carrying]
        return World.aggregate(world, piece, swapped if piece is pieces[1] else carried)

    world.aggregate = aggregate
    refused(
        world, job, world.forge(job, pieces), Reason.MALFORMED if carrying == "nothing" else Reason.OPENING
    )


def test_a_damaged_carried_table_is_nobodys_fault_but_ours(world):
    first, second = world.cut(job := world.job(PROMPT, 1), 2, (2, 1))
    progress = world.compose(job, [first])
    damaged = replace(progress, opening=replace(progress.opening, table=flipped(progress.opening.table)))
    with pytest.raises(BadInput, match="our own fault"):
        world.verifier.compose(second.unit, damaged, second.decisions, world.fetch)
