"""An evaluator that lies beside an honest prover, and one that colludes, which we do not stop."""

from dataclasses import replace

import pytest
from support.cheaters import KINDS, blob_of, claiming, nudged, scene, tables_of
from support.parties import rejected

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.protocol import audit, chain, verdict
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.messages import Decision, Evaluation, Fault, Proof, Response
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester
from gkr_hnd.workers.verifier import Asking

both_relations = pytest.mark.parametrize("kind", ["supplied", "field"])


def honest_answer(s, stage, decision, witness):
    """What any honest evaluator says to the query that the decision's proof leads to."""
    query = verdict.check_proof(s.job, stage, Decision.decode(decision.body).proof).pending.query
    return Signed.decode(s.parties.evaluate(Signed.by(s.keys["verifier"], query).encode(), witness))


def settled(s, stage, asking, response):
    answer = Signed.by(s.keys["evaluator"], response).encode()
    return s.parties.verifier.settle(s.job, stage, asking.pending, answer)


@pytest.mark.parametrize("kind", KINDS)
def test_a_lying_evaluator_cannot_put_in_another_output(kind):
    """It answers truly, but from the witness of another input."""
    s, other = scene(kind), scene(kind, seed=1)
    stage = s.job.stages[-1]
    asking = s.ask(stage)[1]
    theirs, ours = (Response.decode(job.decision(stage).response.body) for job in (other, s))
    for evaluation, reason in (
        (theirs.evaluation, Reason.INPUT),
        (replace(ours.evaluation, output=theirs.evaluation.output), Reason.OUTPUT),
    ):
        decision = settled(s, stage, asking, replace(ours, evaluation=evaluation))
        with rejected(reason, stage, "settle"):
            s.compose(stage, decision)


@both_relations
def test_a_lying_evaluator_can_sink_a_job_but_signs_the_evidence(kind):
    s = scene(kind)
    witness, asking = s.ask("1")
    query = Response.decode(s.decision("1").response.body).query
    decision = settled(s, "1", asking, Response(query, None, Fault(Reason.WITNESS, "a lie")))
    with rejected(Reason.WITNESS, "1", "settle"):
        s.compose("1", decision)
    lie = Decision.decode(decision.body).response.open(Response, [s.keys["evaluator"].public])
    truth = Response.decode(honest_answer(s, "1", decision, witness).body)
    assert (truth.query, truth.fault) == (lie.query, None)


def colluding(s, run, prover=None):
    """The decision, if the evaluator is shown the proof and signs whatever the verifier expects."""
    stage, proof = run.stage.name, s.prove(run, prover)[1]
    asking = s.parties.verifier.verify(s.job, stage, s.seal(proof))
    if not isinstance(asking, Asking):
        return asking
    pending, stated = verdict.check_proof(s.job, stage, proof).pending, Proof.decode(proof.body).statement
    evaluation = Evaluation(stated.input, stated.output, s.job.corrections(stage), pending.expected)
    return settled(s, stage, asking, Response(pending.query.digest(), evaluation, None))


@both_relations
def test_collusion_passes_off_any_output_but_both_have_signed_it(kind):
    s = scene(kind)
    stage, false = s.job.stages[-1], scene(kind, seed=1).boundaries[-1]
    run = claiming(s.execute(stage), output=false)
    decision = colluding(s, run)
    receipt = s.parties.verifier.conclude(s.job, [*s.decisions[:-1], decision])
    requester.accept(s.job, receipt, false)
    step = s.parties.audit(receipt).chain.steps[-1]
    assert step.statement.output == false.digest
    assert (step.proof.key, step.response.key) == (s.keys["prover"].public, s.keys["evaluator"].public)

    # An auditor who trusts neither that evaluator nor the client is not taken in.
    with rejected(Reason.UNTRUSTED):
        audit.audit(receipt, lambda _: s.job.model, s.parties.trust._replace(clients=set(), evaluators=set()))
    # And one honest evaluator with the witness shows that both lied.
    second_opinion = honest_answer(s, stage, decision, run.execution.witness())
    with rejected(Reason.OUTPUT):
        verdict.check_response(s.job, verdict.check_proof(s.job, stage, step.proof).pending, second_opinion)


@both_relations
def test_collusion_cannot_open_other_weights(kind):
    s = scene(kind)
    cheat = s.prover_with_other("w2")
    with rejected(Reason.OPENING, "1", "verify"):
        s.compose("1", colluding(s, s.execute("1", cheat), cheat))


@both_relations
@pytest.mark.parametrize(("stage", "reason"), [("0", Reason.INPUT), ("1", Reason.CHAIN)])
def test_collusion_cannot_break_the_chain_of_stated_boundaries(kind, stage, reason):
    s = scene(kind)
    run = s.execute(stage, boundary=nudged(s.boundaries[s.index(stage)]))
    with rejected(reason, stage, "compose"):
        s.compose(stage, colluding(s, run))


def test_collusion_cannot_change_the_corrections_of_the_field_relation():
    s = scene("field")
    with rejected(Reason.CORRECTIONS, "1", "verify"):
        s.compose("1", colluding(s, s.execute("1", supplied=nudged(s.supplied("1")))))


def test_collusion_cannot_make_a_token_outside_the_vocabulary():
    s = scene("generation")
    for token in (s.job.model.family.vocabulary, -1):
        tokens = (*s.tokens[:-1], token)
        decision = colluding(s, claiming(s.execute("head"), output=token_boundary(tokens)))
        with rejected(Reason.OUTPUT, "head", "compose"):
            chain.compose(s.job, [*s.decisions[:-1], decision], tokens)


def test_collusion_cannot_prove_a_stage_at_another_length():
    s = scene("generation")
    (x,), honest = tables_of(s.boundaries[1]), s.execute("0")
    shorter = s.execute("0", rows=s.rows - 1, boundary=blob_of([x[:-1]]))
    run = replace(claiming(shorter, output=honest.execution.output), input=honest.input)
    with rejected(Reason.INPUT, "0", "compose"):
        s.compose("0", colluding(s, run))
