"""What the verifier asks of the evaluator's response before it accepts."""

from dataclasses import replace

import pytest
from support.cheaters import BLOCKS, STRANGER, badly_signed, bumped, claiming, nudged, resigned, scene
from support.parties import dropped, rejected

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.keys import seal
from gkr_hnd.protocol.verdict import Pending
from gkr_hnd.protocol.wire.messages import MAX_DETAIL, Decision, Fault, Response
from gkr_hnd.protocol.wire.signed import Signed


class Exchange:
    """One block between `verify` and `settle`."""

    def __init__(self, s, block):
        self.s, self.block = s, block
        witness, self.asking = s.ask(block)
        self.response = Signed.decode(s.parties.evaluate(self.asking.query, witness))
        self.evaluation = Response.decode(self.response.body).evaluation

    def settle(self, answer, kept=None):
        return self.s.parties.verifier.settle(self.s.job, self.block, kept or self.asking.pending, answer)

    def answer(self, key=None, **changes):
        response = resigned(key or self.s.keys["evaluator"], Response, self.response, **changes)
        return self.s.compose(self.block, self.settle(response.encode()))

    def report(self, **changes):
        return self.answer(evaluation=replace(self.evaluation, **changes))


@pytest.fixture(scope="module")
def e():
    return Exchange(scene(), "1")


def test_a_response_delivered_twice_gives_one_decision(e):
    assert e.settle(e.response.encode()) == e.settle(e.response.encode()) == e.s.decisions[int(e.block)]


def test_missing_or_damaged_bytes_decide_nothing(e):
    data = e.response.encode()
    for answer in (b"", data[:-1], data + b"\0", Signed.by(e.s.keys["evaluator"], e.s.job.request).encode()):
        with dropped(Reason.MALFORMED):
            e.settle(answer)
    with dropped(Reason.SIGNATURE):
        e.settle(badly_signed(e.response).encode())


@pytest.mark.parametrize("role", ["prover", "verifier", "client", "stranger"])
def test_a_key_that_the_request_does_not_name(e, role):
    with dropped(Reason.WRONG_KEY):
        e.answer(e.s.keys.get(role, STRANGER))


def test_a_stranger_cannot_get_a_block_rejected(e):
    fault = Fault(Reason.WITNESS, "made up")
    with dropped(Reason.WRONG_KEY):
        e.settle(resigned(STRANGER, Response, e.response, evaluation=None, fault=fault).encode())


def test_a_spare_evaluator_may_answer_for_its_own_block_alone():
    first, *rest = scene().job.request.assignments
    s = scene().but(assignments=(replace(first, evaluators=(*first.evaluators, STRANGER.public)), *rest))
    assert Exchange(s, "0").answer(STRANGER).steps[0].response.key == STRANGER.public
    with dropped(Reason.WRONG_KEY):
        Exchange(s, "1").answer(STRANGER)


def test_a_response_replayed_from_another_job_or_block(e):
    for other in (Exchange(e.s.twin, e.block), Exchange(e.s, BLOCKS[int(e.block) - 1])):
        with dropped(Reason.BINDING):
            e.settle(other.response.encode())
        with dropped(Reason.BINDING):
            e.settle(other.response.encode(), kept=other.asking.pending)


def test_a_stale_response_to_an_earlier_proof(e):
    run = e.s.execute(e.block)
    sealed = e.s.parties.prove(claiming(run, output=nudged(run.execution.output)))[1]
    later = e.s.parties.verifier.verify(e.s.job, e.block, sealed)
    with dropped(Reason.BINDING):
        e.settle(e.response.encode(), kept=later.pending)


def test_anybody_can_seal_so_what_is_kept_must_be_signed(e):
    key = e.s.keys["verifier"]
    forged = resigned(e.s.keys["prover"], Pending, Signed.decode(key.unseal(e.asking.pending)))
    with dropped(Reason.WRONG_KEY):
        e.settle(e.response.encode(), kept=seal(key.public, forged.encode()))


def test_a_fault_outweighs_a_matching_evaluation(e):
    with rejected(Reason.RANGE, e.block, "settle"):
        e.answer(fault=Fault(Reason.RANGE, "é" * MAX_DETAIL))


def test_an_evaluator_can_blame_nothing_but_the_witness(e):
    for reason in (Reason.OPENING, Reason.SUMCHECK, Reason.REGISTRATION):
        with rejected(Reason.WITNESS, e.block, "settle"):
            e.answer(evaluation=None, fault=Fault(reason, ""))


def test_supplied_corrections_must_be_vouched_for():
    with rejected(Reason.CORRECTIONS, "1", "settle"):
        Exchange(scene("supplied"), "1").report(corrections=None)


def test_every_value_is_compared(e):
    values = e.evaluation.values
    for changed in ((), values[:-1], (*values, 0), *(bumped(values, i) for i in range(len(values)))):
        with rejected(Reason.EVALUATION, e.block, "settle"):
            e.report(values=changed)


def test_a_rejection_carries_its_evidence(e):
    response = resigned(e.s.keys["evaluator"], Response, e.response, evaluation=None)
    decision, honest = (Decision.decode(e.settle(r.encode()).body) for r in (response, e.response))
    assert (decision.proof, decision.response, decision.link) == (honest.proof, response, None)
