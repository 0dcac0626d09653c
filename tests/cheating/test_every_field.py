"""Every field of every message is changed, dropped, lengthened and swapped with its twins, then signed again.

`REASONS` says which checks refuse the mutations that still fit the schema, over all kinds of job. It must
name every field, so a new field fails here until somebody has seen what refuses it.
"""

from dataclasses import replace
from functools import cache

import pytest
from support.cheaters import argument_of, blob_of, claiming, parties_of, resigned, scene, signing, tables_of
from support.parties import rejected
from support.tampering import mutations, paths, well_formed

import gkr_hnd.protocol
from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.protocol import audit
from gkr_hnd.protocol.families.base import Family
from gkr_hnd.protocol.families.gpt2 import Gpt2
from gkr_hnd.protocol.families.hnd import Hnd
from gkr_hnd.protocol.families.llama import Llama
from gkr_hnd.protocol.registration import Model, Registration
from gkr_hnd.protocol.relations.field import GkrArgument
from gkr_hnd.protocol.relations.products import ProductArgument
from gkr_hnd.protocol.verdict import Pending
from gkr_hnd.protocol.wire.encoding import Record
from gkr_hnd.protocol.wire.messages import (
    Decision,
    Proof,
    Query,
    Receipt,
    Request,
    Response,
    Segment,
    Statement,
)
from gkr_hnd.protocol.wire.signed import Signed

REASONS = {
    Registration: {
        "registrar": "registration",
        "family": "version",
        "architecture": "binding malformed",
        "source": "binding",
        "relation": "version",
        "fraction_bits": "binding",
        "numeric_rules": "version",
        "scheme": "version",
        "parameters": "binding",
        "g2": "binding registration",
        "stages": "binding registration",
        "stages.name": "registration",
        "stages.tile": "registration",
        "stages.tensors": "binding registration",
        "stages.tensors.name": "registration",
        "stages.tensors.tiles": "binding registration",
        "stages.tensors.clear": "binding registration",
        "tokenizer": "binding",
        "end_of_text": "binding",
    },
    Hnd: {
        "width": "registration",
        "blocks": "registration",
        "vocabulary": "registration",
        "context": "registration",
        "heads": "binding",
        "hidden": "binding",
        "rms_epsilon": "binding",
        "attention_epsilon": "binding",
    },
    Gpt2: {
        "width": "registration",
        "blocks": "registration",
        "vocabulary": "binding",
        "context": "binding registration",
        "heads": "binding",
        "hidden": "binding registration",
        "epsilon": "binding",
        "activation": "registration",
        "scale_by_size": "binding",
        "scale_by_layer": "binding",
        "tied": "binding",
    },
    Request: {
        "model": "binding",
        "client": "binding",
        "verifier": "wrong-key",
        "nonce": "chain",
        "expires": "chain",
        "rows": "binding chain",
        "input": "binding chain",
        "corrections": "binding chain",
        "assignments": "binding",
        "assignments.stage": "binding",
        "assignments.prover": "chain",
        "assignments.evaluators": "binding chain",
        "shared_home": "chain",
        "generation": "binding",
        "generation.prompt": "binding",
        "generation.max_new_tokens": "binding chain",
        "generation.decoding": "chain",
        "generation.decoding.temperature": "binding chain",
        "generation.decoding.top_k": "binding chain",
        "generation.decoding.top_p": "binding chain",
        "generation.decoding.seed": "binding chain",
    },
    Proof: {
        "statement": "binding",
        "statement.job": "binding",
        "statement.stage": "binding",
        "statement.registration": "registration",
        "statement.rows": "input sumcheck",
        "statement.input": "sumcheck",
        "statement.output": "sumcheck",
        "statement.witness": "sumcheck",
        "argument": "corrections malformed sumcheck",
    },
    ProductArgument: {
        "y": "malformed sumcheck",
        "sumcheck": "malformed sumcheck",
        "a": "malformed sumcheck",
        "b": "malformed sumcheck",
        "opening": "malformed opening",
    },
    GkrArgument: {
        "corrections": "corrections",
        "messages": "malformed sumcheck",
        "opening": "malformed opening",
    },
    Query: {
        "job": "binding",
        "stage": "registration",
        "registration": "registration",
        "rows": "binding",
        "supplied": "binding",
        "proof": "binding",
        "witness": "witness",
        "point": "binding",
        "choice": "binding",
        "choice.prompt": "binding",
        "choice.decoding": "binding",
        "choice.decoding.temperature": "binding",
        "choice.decoding.top_k": "binding",
        "choice.decoding.top_p": "binding",
        "choice.decoding.seed": "binding",
    },
    Response: {
        "query": "binding",
        "evaluation": "input malformed",
        "evaluation.input": "input",
        "evaluation.output": "output",
        "evaluation.corrections": "corrections",
        "evaluation.values": "evaluation",
        "fault": "witness",
        "fault.reason": "range witness",
        "fault.detail": "witness",
    },
    Decision: {
        "job": "chain",
        "stage": "chain",
        "proof": "binding",
        "proof.key": "wrong-key",
        "proof.body": "signature",
        "proof.signature": "signature",
        "response": "chain malformed",
        "response.key": "wrong-key",
        "response.body": "signature",
        "response.signature": "signature",
        "link": "chain",
        "fault": "malformed",
        "fault.reason": "malformed",  # the signer's word, which never becomes the audit's
        "fault.detail": "malformed",
    },
    Receipt: {
        "request": "chain",
        "request.key": "signature",
        "request.body": "signature",
        "request.signature": "signature",
        "decisions": "chain",
        "decisions.key": "wrong-key",
        "decisions.body": "signature",
        "decisions.signature": "signature",
        "history": "chain",
        "tokens": "output",
    },
    Signed: {
        "key": "signature",
        "body": "signature",
        "signature": "signature",
    },
}
# A statement is sent only within a proof. Only the verifier holds the key to what is pending.
NEVER_SENT = {Family, Statement, Pending}
# Of each kind of job, the stages that are attacked, each with another whose messages are its twins.
STAGES = {
    ("derived", "0"): "1",
    ("supplied", "2"): "1",
    ("field", "1"): "0",
    ("generation", "embed"): "head",
    ("generation", "0"): "embed",
    ("generation", "head"): "0",
}


class Target:
    """One stage of an honest job. Each attack hands in a false message, and ends in a refusal."""

    def __init__(self, kind, stage, seed=0):
        self.s = s = scene(kind, seed)
        self.stage, self.decision = stage, s.decision(stage)
        self.witness, self.asking = s.ask(stage)
        records = (s.job.model.registration, s.job.model.family, argument_of(self.decision.proof))
        self.messages = {type(record): record.encode() for record in records} | {
            Request: s.job.signed.body,
            Proof: self.decision.proof.body,
            Query: Signed.decode(self.asking.query).body,
            Response: self.decision.response.body,
            Decision: self.decision.encode(),
            Receipt: s.receipt.body,
            Signed: s.receipt.encode(),
        }

    def sign(self, role, body):
        return signing(self.s.keys[role], body)

    def registration(self, body):
        model = Model(self.sign("registrar", body))
        audit.audit(self.s.receipt, lambda model_id: model, self.s.parties.trust)

    def architecture(self, data):
        self.registration(replace(self.s.job.model.registration, architecture=data).encode())

    def request(self, body):
        self.audit(request=self.sign("client", body))

    def proof(self, body):
        self.s.submit(self.stage, self.witness, self.sign("prover", body))

    def argument(self, data):
        """An audit finds the same fault, if the verifier signs the false proof."""
        proof = resigned(self.s.keys["prover"], Proof, self.decision.proof, argument=data)
        with rejected(refusal(self.proof, proof.body).reason, self.stage, "audit"):
            self.s.parties.audit(self.s.vouched_for(self.stage, proof=proof))
        self.proof(proof.body)

    def query(self, body):
        """The answer to any other query is of no use."""
        self.settle(self.s.parties.evaluate(self.sign("verifier", body).encode(), self.witness))

    def response(self, body):
        self.settle(self.sign("evaluator", body).encode())

    def verdict(self, body):
        decisions = list(self.s.decisions)
        decisions[self.s.index(self.stage)] = self.sign("verifier", body)
        self.audit(decisions=tuple(decisions))

    def receipt(self, body):
        self.envelope(self.sign("verifier", body).encode())

    def envelope(self, data):
        self.s.parties.audit(Signed.decode(data))

    def settle(self, answer):
        decision = self.s.parties.verifier.settle(self.s.job, self.stage, self.asking.pending, answer)
        self.s.compose(self.stage, decision)

    def audit(self, **changes):
        self.s.parties.audit(resigned(self.s.keys["verifier"], Receipt, self.s.receipt, **changes))


ATTACKS = {
    Registration: Target.registration,
    Hnd: Target.architecture,
    Gpt2: Target.architecture,
    Request: Target.request,
    Proof: Target.proof,
    ProductArgument: Target.argument,
    GkrArgument: Target.argument,
    Query: Target.query,
    Response: Target.response,
    Decision: Target.verdict,
    Receipt: Target.receipt,
    Signed: Target.envelope,
}
target = cache(Target)


def twins_of(kind, stage):
    """Another stage of the same job, and the same stage of another job."""
    return target(kind, STAGES[kind, stage]), target(kind, stage, 1)


def refusal(attack, *arguments):
    with pytest.raises(Rejected) as caught:
        attack(*arguments)
    return caught.value


@cache
def cases(message):
    """(path, target, bytes) of every mutation. A message that several stages share is attacked once."""
    found, seen = [], set()
    for kind, stage in STAGES:
        honest = target(kind, stage)
        if (data := honest.messages.get(message)) and data not in seen:
            seen.add(data)
            twins = [twin.messages[message] for twin in twins_of(kind, stage)]
            if message is Registration:
                twins.append(parties_of(kind, seed=1).model.signed.body)
            found += [(path, honest, changed) for path, changed in mutations(message, data, twins)]
    return found


def reasons(message, path):
    found = set()
    for honest, data in (case for at, *case in cases(message) if at == path):
        error = refusal(ATTACKS[message], honest, data)
        if well_formed(message, data):
            found.add(str(error.reason))
        else:
            assert error.reason == Reason.MALFORMED
    return found


@pytest.mark.parametrize(
    ("message", "path"),
    [(message, path) for message in ATTACKS for path in paths(message)],
    ids=lambda value: getattr(value, "tag", None),
)
def test_each_field_matters(message, path):
    expected = REASONS[message].get(path)
    assert expected, "say in REASONS which checks refuse this field's mutations"
    assert reasons(message, path) == set(expected.split())


def test_every_message_is_attacked():
    def descendants(kind):
        return {found for child in kind.__subclasses__() for found in (child, *descendants(child))}

    ours = {kind for kind in descendants(Record) if kind.__module__.startswith(gkr_hnd.protocol.__name__)}
    chat = {Llama, *descendants(Llama)}  # attacked in test_chat_architectures.py
    assert ours - NEVER_SENT - chat == {*ATTACKS, Segment}
    assert {message: list(REASONS[message]) for message in REASONS} == {m: paths(m) for m in ATTACKS}
    # test_every_new_field.py attacks these in format 2.
    newer = {kind for kind in ours - {Statement, Pending} if paths(kind, 2) != paths(kind)}
    assert newer == {Registration, Request, Segment, Proof, Query, Response, Receipt}


@pytest.mark.parametrize(("kind", "stage"), STAGES)
def test_the_attacks_refuse_no_honest_message(kind, stage):
    honest = target(kind, stage)
    for message, data in honest.messages.items():
        if ATTACKS[message] is not Target.argument:
            ATTACKS[message](honest, data)
    assert honest.s.vouched_for(stage) == honest.s.receipt


def table_mutations(tables, at, twins):
    """(whether the shapes still fit, tables)"""
    table, before, after = tables[at], tables[:at], tables[at + 1 :]
    yield False, before + after
    yield False, [*before, table, table, *after]
    yield False, [*before, table[[*range(len(table)), -1]], *after]
    changed = table.copy()
    changed[0, 0] ^= 1
    yield True, [*before, changed, *after]
    for twin in (twin[at] for twin in twins if at < len(twin)):
        if twin.tolist() != table.tolist():
            yield twin.shape == table.shape, [*before, twin, *after]


@pytest.mark.parametrize(("kind", "stage"), STAGES)
def test_each_table_of_a_witness_matters(kind, stage):
    """The prover names the false witness in its statement, and proves the honest run."""
    s = scene(kind)
    run, tables = s.execute(stage), tables_of(target(kind, stage).witness)
    twins = [tables_of(twin.witness) for twin in twins_of(kind, stage)]
    given = [Reason.INPUT, Reason.CORRECTIONS] if s.supplied(stage) else [Reason.INPUT]
    for at in range(len(tables)):
        for fits, false in table_mutations(tables, at, twins):
            error = refusal(s.finish, claiming(run, witness=blob_of(false)))
            # An accumulator's error shows in the output, unless it is rounded away.
            expected = given[at : at + 1] or [Reason.OUTPUT, Reason.EVALUATION]
            assert (type(error), error.block, error.step) == (Rejected, stage, "settle")
            assert error.reason in (expected if fits else [Reason.WITNESS]), (at, error)
