"""An auditor believes the keys that it was given, and never the verifier."""

from dataclasses import replace
from itertools import product

import pytest
from support.cheaters import BLOCKS, STRANGER, badly_signed, resigned, scene
from support.parties import Parties, dropped, rejected

from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.protocol import audit
from gkr_hnd.protocol.registration import Model, Registration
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


def test_the_receipt_and_its_request_must_be_signed(s):
    with dropped(Reason.WRONG_KEY):
        s.parties.audit(resigned(STRANGER, Receipt, s.receipt))
    with dropped(Reason.SIGNATURE):
        s.parties.audit(resigned(s.keys["verifier"], Receipt, s.receipt, request=badly_signed(s.job.signed)))


def test_a_receipt_file_has_a_size_limit(s, monkeypatch):
    monkeypatch.setattr(audit, "MAX_RECEIPT_BYTES", 100)
    with pytest.raises(BadInput, match="the limit is 100"):
        audit.read_receipt(audit.write_receipt(s.receipt))
