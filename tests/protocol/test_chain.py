"""From decisions to a receipt, and the client's check of it."""

from dataclasses import replace
from itertools import product
from unittest.mock import patch

import pytest
from support.cheaters import BLOCKS, STRANGER, badly_signed, nudged, resigned, scene, tables_of
from support.generating import prove_pass
from support.parties import dropped, rejected

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.protocol import chain, verdict
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.messages import Decision, Proof, Receipt, Response
from gkr_hnd.workers import requester

every_block = pytest.mark.parametrize("block", BLOCKS)


@pytest.fixture(scope="module")
def s():
    return scene()


def compose_with(s, block, key=None, **changes):
    return s.compose(block, resigned(key or s.keys["verifier"], Decision, s.decisions[int(block)], **changes))


def accept(s, key=None, **changes):
    receipt = resigned(key or s.keys["verifier"], Receipt, s.receipt, **changes)
    return requester.accept(s.job, receipt, s.boundaries[-1])


def test_the_history_folds_every_link(s):
    history = digest("history", s.job.root)
    for index, block in enumerate(BLOCKS):
        decision, ends = s.decision(block), [b.digest for b in s.boundaries[index : index + 2]]
        proof, signature = Proof.decode(decision.proof.body).digest(), decision.response.signature
        assert decision.link == digest("link", s.job.root, block.encode(), *ends, proof, signature)
        history = digest("history", history, decision.link)
    assert Receipt.decode(s.receipt.body).history == chain.compose(s.job, s.decisions).history == history


def test_every_step_is_deterministic(s):
    assert s.parties.run(s.order)[0] == s.receipt


@pytest.mark.parametrize("order", [(), (0, 1), (0, 2), (1, 2), (0, 1, 2, 2), (0, 0, 1, 2)])
def test_blocks_dropped_or_added(s, order):
    with rejected(Reason.CHAIN, step="compose"):
        s.parties.verifier.conclude(s.job, [s.decisions[i] for i in order])


@pytest.mark.parametrize("order", [order for order in product(range(3), repeat=3) if order != (0, 1, 2)])
def test_blocks_swapped_or_repeated(s, order):
    with dropped(Reason.CHAIN):
        s.parties.verifier.conclude(s.job, [s.decisions[i] for i in order])


@every_block
def test_a_block_of_another_job_with_the_same_boundaries(s, block):
    with dropped(Reason.CHAIN):
        s.compose(block, s.twin.decisions[int(block)])
    with dropped(Reason.BINDING):
        s.compose(block, resigned(s.keys["verifier"], Decision, s.twin.decisions[int(block)], job=s.job.root))


@every_block
def test_only_the_requests_verifier_decides(s, block):
    with dropped(Reason.WRONG_KEY):
        compose_with(s, block, s.keys["prover"])
    with dropped(Reason.SIGNATURE):
        s.compose(block, badly_signed(s.decisions[int(block)]))


@every_block
def test_an_acceptance_needs_a_response(s, block):
    with rejected(Reason.MALFORMED):
        compose_with(s, block, response=None)


@every_block
def test_links_are_computed_again(s, block):
    for changes in ({"link": None}, {"link": bytes(32)}, {"response": s.twin.decision(block).response}):
        with rejected(Reason.CHAIN, block, "compose"):
            compose_with(s, block, **changes)


@every_block
def test_evidence_must_be_signed_by_the_named_parties(s, block):
    decision = s.decision(block)
    for response, reason in (
        (resigned(STRANGER, Response, decision.response), Reason.WRONG_KEY),
        (badly_signed(decision.response), Reason.SIGNATURE),
    ):
        link = verdict.link(s.job, Proof.decode(decision.proof.body), response)
        with dropped(reason):
            compose_with(s, block, response=response, link=link)
    with dropped(Reason.WRONG_KEY):
        compose_with(s, block, proof=resigned(STRANGER, Proof, decision.proof))


def test_the_client_believes_only_its_verifier(s):
    assert accept(s).shape == (3, 6)
    with dropped(Reason.WRONG_KEY):
        accept(s, s.keys["prover"])
    with dropped(Reason.SIGNATURE):
        requester.accept(s.job, replace(s.receipt, body=s.twin.receipt.body), s.boundaries[-1])


def test_a_strangers_receipt_is_dropped_unread(s):
    with dropped(Reason.WRONG_KEY):
        accept(s, STRANGER, request=s.twin.job.signed)


def test_a_receipt_for_another_request(s):
    with rejected(Reason.BINDING):
        requester.accept(s.job, s.twin.receipt, s.boundaries[-1])


def test_the_client_composes_again(s):
    for changes in ({"history": bytes(32)}, {"decisions": tuple(s.decisions[:-1])}):
        with rejected(Reason.CHAIN):
            accept(s, **changes)


def test_the_output_must_be_the_last_boundary(s):
    for output in (nudged(s.boundaries[-1]), s.boundaries[-2]):
        with rejected(Reason.OUTPUT):
            requester.accept(s.job, s.receipt, output)


def test_a_text_past_its_limit_is_refused_even_if_each_stage_was_accepted():
    s = scene("generation")
    job = s.job_with(generation=replace(s.job.request.generation, max_new_tokens=len(s.tokens) - 1))
    with patch.object(Job, "rows", s.job.rows):
        decisions = prove_pass(s.parties, job, tables_of(s.boundaries[0])[0].ravel().tolist())[0]
    with rejected(Reason.STOPPING, step="compose"):
        chain.compose(job, decisions, s.tokens)
