"""An auditor believes the keys that it was given, and never the verifier."""

from dataclasses import replace
from itertools import product

import pytest
from support.cheaters import BLOCKS, STRANGER, badly_signed, resigned, scene
from support.parties import Parties, dropped, rejected
from support.segments import World, parties_for

from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.protocol import audit
from gkr_hnd.protocol.registration import Model, Registration, Weights
from gkr_hnd.protocol.replay import replay
from gkr_hnd.protocol.wire.messages import Receipt, Response

ROLES = {"registrars": "registrar", "clients": "client", "evaluators": "evaluator"}


@pytest.fixture(scope="module")
def s():
    return scene()


def audit_with(s, receipt, model=None, **trust):
    return audit.audit(receipt, lambda model_id: model or s.job.model, s.parties.trust._replace(**trust))


@pytest.mark.parametrize(("registrar", "client", "evaluator"), list(product([True, False], repeat=3)))
def test_it_takes_the_registrar_and_either_evaluator_or_client(s, registrar, client, evaluator):
    everybody = {key.public for key in s.keys.values()}
    trust = {
        name: everybody if trusted else everybody - {s.keys[role].public}
        for (name, role), trusted in zip(ROLES.items(), (registrar, client, evaluator), strict=True)
    }
    if registrar and (client or evaluator):
        assert audit_with(s, s.receipt, **trust).chain.output == s.boundaries[-1].digest
    else:
        with rejected(Reason.UNTRUSTED):
            audit_with(s, s.receipt, **trust)


@pytest.mark.parametrize("block", BLOCKS)
def test_trust_goes_to_the_evaluator_who_answered(s, block):
    spare = tuple(replace(a, evaluators=(*a.evaluators, STRANGER.public)) for a in s.job.request.assignments)
    s = s.but(assignments=spare)
    response = resigned(STRANGER, Response, s.decision(block).response)
    receipt = s.vouched_for(block, response=response)
    assert audit_with(s, receipt).job.root == s.job.root
    with rejected(Reason.UNTRUSTED, block):
        audit_with(s, receipt, clients=set())


def test_the_registration_must_be_the_requests_and_a_trusted_registrars(s):
    with rejected(Reason.BINDING):
        audit_with(s, s.receipt, Parties.random(seed=1).model)
    with rejected(Reason.REGISTRATION):
        Model(resigned(STRANGER, Registration, s.job.model.signed))
    with rejected(Reason.BINDING):
        model = Model(resigned(STRANGER, Registration, s.job.model.signed, registrar=STRANGER.public))
        audit_with(s, s.receipt, model, registrars={STRANGER.public})


@pytest.mark.parametrize("commitment", ["pedersen", "kzg"])
def test_an_id_stands_in_for_the_registrar_only_if_it_is_the_models_and_there_is_no_setup(commitment):
    world = World(parties_for(commitment=commitment))
    receipt, _ = world.run(world.order((1,), 1))

    def audit_knowing(*models):
        trust = world.parties.trust._replace(registrars=set(), models=set(models))
        return audit.audit(receipt, lambda model_id: world.model, trust)

    with rejected(Reason.UNTRUSTED):
        audit_knowing(bytes(32))
    if commitment == "pedersen":
        assert audit_knowing(world.model.id).job.model is world.model
    else:
        with rejected(Reason.UNTRUSTED):
            audit_knowing(world.model.id)


def test_the_receipt_and_its_request_must_be_signed(s):
    with dropped(Reason.WRONG_KEY):
        s.parties.audit(resigned(STRANGER, Receipt, s.receipt))
    with dropped(Reason.SIGNATURE):
        s.parties.audit(resigned(s.keys["verifier"], Receipt, s.receipt, request=badly_signed(s.job.signed)))


def test_a_replay_that_overflows_rejects_the_receipt(s):
    """Colluders can sign an output where the weights give none."""

    def huge(stage):
        matrices, parameters = s.parties.weights(stage)
        return Weights({name: Matrix(m.stored, m.shift + 25) for name, m in matrices.items()}, parameters)

    with rejected(Reason.RANGE, "0", "replay"):
        replay(s.parties.audit(s.receipt).passages, huge, {s.job.input: s.boundaries[0]})


def test_a_receipt_file_has_a_size_limit(s, monkeypatch):
    monkeypatch.setattr(audit, "MAX_RECEIPT_BYTES", 100)
    with pytest.raises(BadInput, match="the limit is 100"):
        audit.read_receipt(audit.write_receipt(s.receipt))
