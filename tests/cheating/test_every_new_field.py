"""As test_every_field.py, for every field of the records that format 2 adds or changes.

The job has three segments, under Pedersen commitments. The first is another job's, and has a head.
"""

from dataclasses import replace
from functools import cache

import pytest
from support.cheaters import resigned, signing
from support.segments import END, World, parties_for
from support.tampering import mutations, paths, well_formed

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import seal
from gkr_hnd.protocol import audit, chain
from gkr_hnd.protocol.registration import Model, Registration
from gkr_hnd.protocol.wire.messages import Decoding, Proof, Query, Receipt, Request, Response, Segment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.verifier import Asking

_OPTIONS = "temperature top_k top_p seed min_p repetition_penalty presence_penalty frequency_penalty"
_DEFAULTS = "temperature top_k top_p min_p repetition_penalty max_new_tokens unsupported"


def within(path, names):
    return " ".join([path, *(f"{path}.{name}" for name in names.split())])


# The checks that refuse a field's mutations, and the fields for which it is those. Every field must be here.
REASONS = {
    Registration: {
        "version": "family relation numeric_rules scheme",
        "registration": "parameters g2 stages.name stages.tile stages.tensors.name",
        "binding": "fraction_bits tokenizer end_of_text language.ends language.template language.begin "
        f"{within('language.variables', 'name value')} {within('language.defaults', _DEFAULTS)}",
        "binding malformed": "architecture language.pieces",
        "binding registration": f"stages {within('stages.tensors', 'tiles clear')} language",
    },
    Request: {
        "binding": "model client rows input corrections assignments assignments.stage "
        + within("generation", "prompt"),
        "wrong-key": "verifier assignments.prover",
        "binding wrong-key": "assignments.evaluators",
        "chain": "nonce expires shared_home generation.max_new_tokens generation.stop "
        + within("generation.decoding", _OPTIONS),
    },
    Segment: {
        "chain": f"job start tokens pasts {within('head', 'limit answered')} "
        + within("head.decoding", _OPTIONS)
    },
    Proof: {
        "binding": "statement statement.job statement.stage",
        "registration": "statement.registration",
        "input sumcheck": "statement.rows",
        "sumcheck": "statement.input statement.output statement.witness statement.memory",
        "malformed opening sumcheck": "argument",
    },
    Query: {
        "binding": f"job rows supplied proof point {within('choice', 'prompt earlier answered')} "
        + within("choice.decoding", _OPTIONS),
        "registration": "stage registration",
        "witness": "witness",
        "binding malformed": within("place", "start past"),
    },
    Response: {
        "binding": "query",
        "input malformed": "evaluation",
        "input": "evaluation.input",
        "output": "evaluation.output evaluation.memory",
        "corrections": "evaluation.corrections",
        "evaluation": "evaluation.values",
        "witness": "fault fault.detail",
        "range witness": "fault.reason",
    },
    Receipt: {
        "binding": "request",
        "signature": "request.key request.body request.signature parts.segment.body parts.segment.signature "
        "parts.decisions.body parts.decisions.signature",
        "wrong-key": "parts.segment.key parts.decisions.key",
        "chain": "history parts.segment parts.decisions",
        "chain stopping": "parts",
        "output": "parts.tokens",
        "malformed opening": f"{within('parts.aggregation', 'sumcheck evaluations')} table",
    },
}


class Target:
    """One stage of the last segment. Each attack hands in a false message, and ends in a refusal."""

    def __init__(self, stage, seed):
        self.world, self.job, pieces, self.honest = accepted(seed)
        self.stage, self.unit, world = stage, pieces[-1].unit, self.world
        self.pieces, self.before = pieces, world.compose(self.job, pieces[:-1])
        self.witness, sealed = world.prove(list(world.runs(self.unit))[self.unit.stages.index(stage)])
        self.asking = world.verifier.verify(self.unit, stage, sealed)
        step = pieces[-1].steps[self.unit.stages.index(stage)]
        self.messages = {
            Registration: world.model.signed.body,
            Request: self.job.signed.body,
            Segment: self.unit.signed_segment.body,
            Proof: step.proof.body,
            Query: Signed.decode(self.asking.query).body,
            Response: step.response.body,
            Receipt: self.honest.body,
        }

    def sign(self, role, body):
        return signing(self.world.keys[role], body)

    def registration(self, body):
        model = Model(self.sign("registrar", body))
        audit.audit(self.honest, lambda model_id: model, self.world.parties.trust)

    def request(self, body):
        self.audit(request=self.sign("client", body))

    def segment(self, body):
        *before, last = Receipt.decode(self.honest.body).parts
        self.audit(parts=(*before, replace(last, segment=self.sign("client", body))))

    def proof(self, body):
        sealed = seal(self.world.keys["verifier"].public, self.sign("prover", body).encode())
        if isinstance(decision := self.world.verifier.verify(self.unit, self.stage, sealed), Asking):
            decision = self.settle(self.evaluate(decision.query), decision)
        decisions = list(self.pieces[-1].decisions)
        decisions[self.unit.stages.index(self.stage)] = decision
        # Whatever blob a false digest of a hint names, it is not the true hint.
        self.world.verifier.compose(
            self.unit,
            self.before,
            decisions,
            lambda _, digest, limit: self.world.blobs.get(digest, Blob(b"")),
        )

    def query(self, body):
        """The answer to any other query is of no use."""
        self.settle(self.evaluate(self.sign("verifier", body).encode()), self.asking)

    def response(self, body):
        self.settle(self.sign("evaluator", body).encode(), self.asking)

    def receipt(self, body):
        self.world.audit(self.sign("verifier", body))

    def evaluate(self, query):
        return self.world.evaluator.evaluate(self.job.model, query, lambda *_: self.witness, self)

    def load(self, digest, limit):
        """Asked for a memory that nobody has, a hostile party sends some other."""
        held = self.world.memories["evaluator"]
        return held.get(digest) or next(iter(held.values()))

    def keep(self, memory):
        pass

    def settle(self, answer, asking):
        decision = self.world.verifier.settle(self.unit, self.stage, asking.pending, answer)
        chain.open_decision(self.unit, self.stage, decision)
        return decision

    def audit(self, **changes):
        self.world.audit(resigned(self.world.keys["verifier"], Receipt, self.honest, **changes))


ATTACKS = {
    Registration: Target.registration,
    Request: Target.request,
    Segment: Target.segment,
    Proof: Target.proof,
    Query: Target.query,
    Response: Target.response,
    Receipt: Target.receipt,
}
STAGES = {"0": "1", "head": "0"}  # each with another whose messages are its twins
target = cache(Target)


@cache
def accepted(seed):
    world = World(parties_for(seed=seed, ends=(END,)))
    decoding = Decoding(2.0, 5, 0.9, seed, 0.1, 1.5, 0.5, 0.25)
    first = world.cut(world.job((1 + seed, 4), 1), (2, 1))
    job = world.job((*first[0].known, 2, 3), 2, decoding, ["stop"])
    pieces = world.cut(job, 1, (2, 2), after=first)
    return world, job, pieces, world.verifier.receipt(job, world.compose(job, pieces))


def reasons(message):
    """By path. A message that several stages share is attacked once."""
    found = {path: set() for path in paths(message, 2)}
    for stage in {target(stage, 0).messages[message]: stage for stage in STAGES}.values():
        honest, twins = target(stage, 0), (target(STAGES[stage], 0), target(stage, 1))
        ATTACKS[message](honest, data := honest.messages[message])
        assert message.decode(data).version == 2 or stage == "head"
        for path, false in mutations(message, data, [twin.messages[message] for twin in twins]):
            with pytest.raises(Rejected) as caught:
                ATTACKS[message](honest, false)
            if well_formed(message, false):
                found[path].add(str(caught.value.reason))
            else:
                assert caught.value.reason == Reason.MALFORMED
    return {path: " ".join(sorted(names)) for path, names in found.items()}


@pytest.mark.parametrize("message", ATTACKS, ids=lambda message: message.tag)
def test_each_field_matters(message):
    expected = {path: names for names, some in REASONS[message].items() for path in some.split()}
    assert reasons(message) == expected
