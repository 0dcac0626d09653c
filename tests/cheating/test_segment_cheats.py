"""Lies about which segments make a job. Each stage of each segment is proved, and its evaluator is honest.

The client's verifier must refuse them, and so must an auditor when that verifier signs them all the same.
"""

from dataclasses import replace

import pytest
from support.cheaters import STRANGER, flipped, resigned
from support.generating import draft
from support.parties import dropped, rejected
from support.segments import END, PIECES, SAMPLED, VOCABULARY, World, believing, parties_for

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.protocol.job import SegmentJob
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.messages import Head, Receipt, Segment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester

PROMPT, OTHER = (1, 2, 3, 4, 5, 6), (7, 8, 3, 4, 5, 6)
CUT = (2, 2, (2, 2), (1, 2))  # of PROMPT and four new tokens


@pytest.fixture(params=["pedersen", "kzg"])
def either(request):
    return World(parties_for(commitment=request.param))


@pytest.fixture
def world():
    return World()


def refused(world, job, pieces, reason, words):
    receipt, output = world.forge(job, pieces), token_boundary([0])
    for check in (
        lambda: world.compose(job, pieces),
        lambda: world.audit(receipt),
        lambda: requester.accept(job, receipt, output),
    ):
        with pytest.raises(Rejected, match=words) as caught:
            check()
        assert caught.value.reason == reason


def test_the_forger_signs_what_the_verifier_does_if_nothing_is_false(either):
    pieces = either.cut(job := either.job(PROMPT, 4), *CUT)
    receipt = either.verifier.receipt(job, either.compose(job, pieces))
    assert either.forge(job, pieces) == receipt
    assert either.audit(receipt).chain.tokens == pieces[-1].known[len(PROMPT) :]


@pytest.mark.parametrize(
    "order", [(1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 0, 1, 2, 3), (0, 1, 2, 2), (1, 0, 2, 3), (0, 1, 3, 2)]
)
def test_a_segment_dropped_repeated_or_reordered(world, order):
    pieces = world.cut(job := world.job(PROMPT, 4), *CUT)
    refused(world, job, [pieces[at] for at in order], Reason.CHAIN, "does not start at the next row")


def test_a_segment_shifted_in_position(world):
    """The prompt repeats itself, so the tokens fit at either place."""
    job = world.job((1, 1, 1, 1, 1), 1)
    first, skipped = world.cut(job, 2, 1)
    shifted = world.piece(world.following(job, [first, skipped], (2, 1)))
    refused(world, job, [first, shifted], Reason.CHAIN, "does not start at the next row")


@pytest.mark.parametrize(("kind", "stage"), [("gpt2", "embed"), ("mistral", "0")])
def test_a_prover_who_works_at_another_position(kind, stage):
    world = World(parties_for(kind))
    job = world.job((1, 1, 1, 1, 1), 1)
    first, second = world.cut(job, 2, 1)
    unit, later = world.following(job, [first], 1), world.following(job, [first, second], 1)
    with pytest.raises(Rejected) as caught:
        world.piece(unit, world.executed(believing(later, root=unit.root), unit.given))
    assert (caught.value.block, caught.value.step) == (stage, "settle")


@pytest.mark.parametrize("kind", ["mistral", "hnd"])
def test_a_prover_who_attends_to_another_past(kind):
    world = World(parties_for(kind))
    job, other = world.job(PROMPT, 1), world.job(OTHER, 1)
    unit, false = (world.following(j, world.cut(j, 2), 2) for j in (job, other))
    with rejected(Reason.OUTPUT, "0", "settle"):
        world.piece(unit, world.executed(believing(false, root=unit.root), unit.given))


@pytest.mark.parametrize(
    ("stage", "memory", "reason", "step"),
    [
        ("1", b"m" * 32, Reason.OUTPUT, "settle"),
        ("1", None, Reason.MALFORMED, "verify"),
        ("embed", b"m" * 32, Reason.MALFORMED, "verify"),
    ],
)
def test_a_prover_who_leaves_a_false_memory(world, stage, memory, reason, step):
    unit = world.following(world.job(PROMPT, 1), [], 2)
    runs = [replace(run, memory=memory) if run.stage.name == stage else run for run in world.runs(unit)]
    with rejected(reason, stage, step):
        world.piece(unit, runs)


def test_a_memory_that_is_not_the_one_named(world):
    job, other = world.job(PROMPT, 1), world.job(OTHER, 1)
    unit, false = (world.following(j, world.cut(j, 2), 2) for j in (job, other))
    held = world.memories["evaluator"]
    held[unit.segment.pasts[0]] = held[false.segment.pasts[0]]
    with pytest.raises(Rejected, match="does not have the digest that names it"):
        world.piece(unit)


@pytest.mark.parametrize("lie", ["another conversation's", "another model's", "swapped between blocks"])
def test_a_segment_that_names_a_false_past(world, lie):
    job, other = world.job(PROMPT, 1), World(parties_for(seed=int(lie == "another model's")))
    first = world.cut(job, 2)
    elsewhere = other.job(OTHER if lie == "another conversation's" else PROMPT, 1)
    pasts = other.following(elsewhere, other.cut(elsewhere, 2), 1).segment.pasts
    for role, held in other.memories.items():
        world.memories[role].update(held)
    unit = world.following(job, first, (4, 1), pasts=pasts[::-1] if "swapped" in lie else pasts)
    refused(world, job, [*first, world.piece(unit)], Reason.CHAIN, "past is not what the segment before")


@pytest.mark.parametrize("own", [True, False])
def test_a_segment_of_other_tokens(world, own):
    job = world.job(PROMPT, 1)
    first = world.piece(world.following(job if own else world.job(OTHER, 1), [], 2, tokens=OTHER[:2]))
    pieces = world.cut(job, (4, 1), after=[first])
    refused(world, job, pieces, Reason.CHAIN, "reads other tokens than the job's")


def test_a_segment_of_another_model(either):
    """Its parties are the same, and no segment names its model."""
    other = World(parties_for(commitment="pedersen" if either.model.deferred else "kzg", seed=1))
    first = other.cut(other.job(PROMPT, 2), 2)
    either.blobs, job = other.blobs, either.job(PROMPT, 1)
    for role, held in other.memories.items():
        either.memories[role].update(held)
    pieces = either.cut(job, (4, 1), after=first)
    refused(either, job, pieces, Reason.REGISTRATION, "another model")


def test_a_segment_of_another_client(world):
    job, client = world.job(PROMPT, 1), world.keys["client"]
    world.keys["client"] = STRANGER
    first = world.cut(world.job(PROMPT, 1), 2)
    world.keys["client"] = client
    refused(world, job, world.cut(job, (4, 1), after=first), Reason.WRONG_KEY, "a segment is signed by")


def test_a_token_after_the_prompt_that_no_head_chose(world):
    job = world.job(PROMPT, 2)
    read = world.piece(world.following(job, [], 6))
    refused(world, job, [read], Reason.CHAIN, "may read the prompt's end")
    slipped = world.piece(world.following(job, [], (7, 1), tokens=(*PROMPT, 0)))
    refused(world, job, [slipped], Reason.CHAIN, "reads other tokens")
    (first,) = world.cut(job, (6, 1))
    swapped = world.following(job, [first], (1, 1), tokens=(first.tokens[0] ^ 1,))
    refused(world, job, [first, world.piece(swapped)], Reason.CHAIN, "reads other tokens")


def test_a_head_that_chooses_within_the_prompt(world):
    job = world.job(PROMPT, 1)
    refused(world, job, world.cut(job, (3, 1)), Reason.CHAIN, "a token that is known already")


@pytest.mark.parametrize(
    "head", [Head(2, 0, replace(SAMPLED, seed=2)), Head(2, 0, replace(SAMPLED, top_k=2)), Head(2, 1, SAMPLED)]
)
def test_tokens_chosen_under_another_seed_or_other_options(world, head):
    job = world.job(PROMPT, 4)
    piece = world.piece(world.following(job, [], 6, head=head))
    refused(world, job, [piece], Reason.CHAIN, "under other options than the request's")


def test_the_answer_of_another_job_to_the_same_prompt(world):
    job, other = world.job(PROMPT, 2), world.job(PROMPT, 2, replace(SAMPLED, seed=2))
    refused(world, job, world.cut(other, (6, 2)), Reason.CHAIN, "only a segment of this job")


@pytest.mark.parametrize("kept", ["other tokens", "all but the last"])
def test_a_reused_head_that_chose_what_the_prompt_does_not_have(world, kept):
    (first,) = world.cut(world.job(PROMPT, 3), (6, 3))
    tail = (first.tokens[-1] ^ 1, 1) if kept == "other tokens" else ()
    job = world.job((*first.known[:-1], *tail), 1)
    refused(world, job, [first], Reason.CHAIN, "chose other tokens than the prompt's")


def test_a_text_that_stops_at_an_edge_where_the_rule_does_not(either):
    pieces = either.cut(job := either.job(PROMPT, 4), *CUT[:-1])
    assert not either.compose(job, pieces).course.done(job)
    receipt = either.forge(job, pieces)
    with rejected(Reason.STOPPING):
        either.audit(receipt)
    with rejected(Reason.STOPPING):
        requester.accept(job, receipt, token_boundary(pieces[-1].tokens))


@pytest.mark.parametrize("rule", ["length", "stop string", "end token"])
def test_a_text_that_goes_on_past_an_edge_where_the_rule_holds(world, rule):
    decoding = replace(SAMPLED, seed=3)
    new = draft(world.model, world.weights, world.job(PROMPT, 2, decoding).request.generation)
    assert len({END, *new}) == 3
    stop = [b"".join(PIECES[token] for token in new).decode()] if rule == "stop string" else []
    if rule == "end token":
        world = World(parties_for(ends=tuple(sorted({new[1], END}))))
    job = world.job(PROMPT, 2 if rule == "length" else 4, decoding, stop)
    pieces = world.cut(job, (6, 1), (1, 1), (1, 1))
    assert world.audit(world.forge(job, pieces[:2])).chain.tokens == tuple(new)
    refused(world, job, pieces, Reason.STOPPING, "goes on after the job's end")


def test_a_head_that_is_allowed_more_than_the_request_is(world):
    job = world.job(PROMPT, 2)
    unit = world.following(job, [], (6, 3))
    longer = believing(unit, stopping=world.job(PROMPT, 3).stopping)
    refused(world, job, [world.piece(unit, world.runs(longer))], Reason.STOPPING, "goes on past its end")


def test_a_head_that_chooses_more_than_its_segment_allows():
    """The verifier of its stages let that pass, and under ML-KZG `compose` reads no proof again."""
    world = World(parties_for(commitment="kzg"))
    unit = world.following(job := world.job(PROMPT, 3), [], (6, 2))
    piece = world.piece(believing(unit, head=replace(unit.head, limit=3)))
    refused(world, job, [piece], Reason.STOPPING, "goes on past its end")


def test_a_reused_head_may_have_stopped_by_a_rule_that_this_job_lacks(world):
    (first,) = world.cut(world.job(PROMPT, 1), (6, 3))
    pieces = world.cut(job := world.job(first.known, 1), (1, 1), after=[first])
    assert world.audit(world.forge(job, pieces)).chain.tokens == pieces[-1].tokens


def test_a_reused_head_may_have_stopped_before_its_limit(world):
    new = draft(world.model, world.weights, world.job(PROMPT, 1).request.generation)
    (first,) = world.cut(world.job(PROMPT, 3, stop=[PIECES[new[0]].decode()]), (6, 3))
    assert first.tokens == tuple(new)
    pieces = world.cut(job := world.job(first.known, 1), (1, 1), after=[first])
    assert world.audit(world.forge(job, pieces)).chain.tokens == pieces[-1].tokens


@pytest.mark.parametrize(
    "changes",
    [
        {"start": 1},
        {"start": 1, "pasts": (bytes(32),) * 2},
        {"pasts": (bytes(32),) * 2},
        {"tokens": (VOCABULARY,)},
        {"tokens": (1,) * 41},
        {"head": Head(41, 0, SAMPLED)},
        {"head": Head(1, 1, SAMPLED)},
    ],
    ids=repr,
)
def test_a_segment_that_cannot_be_run(world, changes):
    job = world.job(PROMPT, 1)
    signed = resigned(world.keys["client"], Segment, world.following(job, [], 1).signed_segment, **changes)
    with rejected(Reason.CHAIN):
        SegmentJob(job, signed, ())


def test_only_a_generation_has_segments_and_it_always_does(world):
    job, run = world.job(PROMPT, 1), world.parties.order([[0.5] * world.model.family.width])
    (piece,) = world.cut(job, (6, 1))
    for signed, segment in (world.forge(job, [piece]), None), (world.run(run)[0], piece.unit.signed_segment):
        part = replace(Receipt.decode(signed.body).parts[0], segment=segment)
        with pytest.raises(Rejected, match="a generation runs as segments, and nothing else does"):
            world.audit(resigned(world.keys["verifier"], Receipt, signed, parts=(part,)))
    with rejected(Reason.CHAIN):
        SegmentJob(run.job, Signed.by(world.keys["client"], replace(piece.unit.segment, job=run.job.id)), ())


def test_a_segment_that_only_reads_has_no_head_to_decide_on(world):
    with dropped(Reason.BINDING):
        world.following(world.job(PROMPT, 1), [], 2).assignment("head")


def test_a_history_does_not_serve_another_request(world):
    """Every segment but the last may be another job's, so the last link of the history names the job."""
    pieces = world.cut(job := world.job(PROMPT, 1), (6, 1))
    course, other = world.compose(job, pieces).course, believing(job, id=flipped(job.id))
    assert course.seal(job) != course.seal(other)
