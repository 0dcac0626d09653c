"""No changed byte of a receipt passes an audit, and nothing does that its verifier should have refused."""

import pytest
from support.cheaters import KINDS, Scene, claiming, flipped, nudged, resigned, scene, signing
from support.parties import Parties, random_input, rejected, small_hnd

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.protocol import audit
from gkr_hnd.protocol.wire.messages import Decision, Fault, Receipt, Response


@pytest.fixture(scope="module")
def small():
    family = small_hnd(width=2, heads=1, d_ff=2, blocks=1)
    parties = Parties.random(family, tile=2)
    return Scene(parties, parties.order(random_input(family, rows=2)))


def reasons(data, attack):
    """Why the attack fails with each byte changed in turn. The bit that is flipped moves along."""
    found = set()
    for at in range(len(data)):
        with pytest.raises(Rejected) as caught:
            attack(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        found.add(caught.value.reason)
    return found - {Reason.MALFORMED, Reason.VERSION}


def test_no_changed_byte_of_a_receipt_file_passes(small):
    data = audit.write_receipt(small.receipt)
    header, body = data.split(b"\n", 1)
    assert small.parties.audit(audit.read_receipt(data)).job.root == small.job.root
    for at in range(len(header) + 1):
        with pytest.raises(BadInput, match="receipt file"):
            audit.read_receipt(flipped(data, at))
    found = reasons(body, lambda body: small.parties.audit(audit.read_receipt(header + b"\n" + body)))
    assert found == {Reason.SIGNATURE}


def test_nor_if_the_verifier_signs_the_receipt_again(small):
    found = reasons(
        small.receipt.body, lambda body: small.parties.audit(signing(small.keys["verifier"], body))
    )
    assert found == {Reason.SIGNATURE, Reason.WRONG_KEY, Reason.CHAIN}


def test_nor_if_the_verifier_signs_the_decision_again(small):
    def attack(body):
        key = small.keys["verifier"]
        small.parties.audit(resigned(key, Receipt, small.receipt, decisions=(signing(key, body),)))

    assert reasons(small.decisions[0].body, attack) == {Reason.SIGNATURE, Reason.WRONG_KEY, Reason.CHAIN}


@pytest.mark.parametrize("kind", KINDS)
def test_a_verifier_that_signs_a_proof_with_other_weights(kind):
    s = scene(kind)
    stage = s.job.stages[-1]
    cheat = s.prover_with_other("head" if kind == "generation" else "w2")
    run = claiming(s.execute(stage, cheat), output=s.boundaries[-1])
    with rejected(Reason.OPENING, stage, "audit"):
        s.parties.audit(s.vouched_for(stage, proof=s.prove(run, cheat)[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_verifier_that_signs_a_replayed_response(kind):
    s = scene(kind)
    for stage in s.job.stages:
        with rejected(Reason.BINDING, stage, "audit"):
            s.parties.audit(s.vouched_for(stage, response=s.twin.decision(stage).response))


@pytest.mark.parametrize("kind", ["derived", "field"])
def test_a_verifier_that_overrules_the_evaluator(kind):
    s = scene(kind)
    stage = s.job.stages[-1]
    run = claiming(s.execute(stage), output=nudged(s.boundaries[-1]))
    refusal = Decision.decode(s.decide(stage, *s.prove(run)).body)
    with rejected(Reason.OUTPUT, stage, "audit"):
        s.parties.audit(s.vouched_for(stage, proof=refusal.proof, response=refusal.response))


def refusal(s, receipt, **trust):
    with pytest.raises(Rejected) as caught:
        audit.audit(receipt, lambda _: s.job.model, s.parties.trust._replace(**trust))
    assert f"signer, key {key_id(receipt.key)}, answers" in caught.value.detail
    return caught.value


@pytest.mark.parametrize("trust", [{}, {"clients": set(), "evaluators": set()}])
def test_an_invented_fault_is_its_signers_and_not_the_audits_finding(small, trust):
    key, fault = small.keys["verifier"], Fault(Reason.OPENING, "the prover used other weights")
    decision = resigned(key, Decision, small.decisions[0], response=None, link=None, fault=fault)
    error = refusal(small, resigned(key, Receipt, small.receipt, decisions=(decision,)), **trust)
    assert (error.reason, error.block, "weights" in str(error)) == (Reason.MALFORMED, None, False)


def test_an_evaluators_words_are_quoted_and_the_signer_answers_for_passing_them(small):
    fault = Fault(Reason.OPENING, "no\naccepted")
    response = resigned(small.keys["evaluator"], Response, small.decision("0").response, fault=fault)
    assert "'no\\naccepted'" in refusal(small, small.vouched_for("0", response=response)).detail
