"""An audit under one home's trust, and what it attests in that home's words."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gkr_hnd.crypto.commitments import tiles
from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.protocol.audit import Trust, audit, model_id, read_receipt
from gkr_hnd.protocol.chain import Chain
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.naming import attested_name, providers_name

from .language import generated
from .results import SHARED_HOME, Attestation


def attest(home: Home, receipt: bytes, output: ArrayLike | None) -> Attestation:
    model = home.models.get(model_id(signed := read_receipt(receipt)))
    basis = home.basis(model)
    registrars, clients, evaluators = (
        set(home.trusted(r)) for r in (Role.REGISTRAR, Role.CLIENT, Role.EVALUATOR)
    )
    trust = Trust(registrars, clients, evaluators, {model.id} if basis else set())
    job, chain, _ = audit(signed, home.models.get, trust)
    request = job.request
    if output is not None and not _is_output(model, chain, np.asarray(output)):
        raise Rejected(Reason.OUTPUT, "this is not the output that the receipt attests")
    steps, holdings = {step.statement.stage: step for step in chain.steps}, home.holdings().values()
    untrusted: dict[str, None] = {}

    @cache
    def who(role: Role, key: bytes) -> str:
        name = home.name_of(key, role)
        if key not in home.trusted(role):
            untrusted[f"{role} {name}"] = None
        return name

    def one_party(*keys: bytes) -> bool:
        return len(set(keys)) == 1 or any(set(keys) <= held for held in holdings)

    def word(evaluator: bytes) -> str:
        role, key = (
            (Role.EVALUATOR, evaluator) if evaluator in trust.evaluators else (Role.CLIENT, request.client)
        )
        return f"{role} {who(role, key)}"

    named, offered = attested_name(home, model.id), providers_name(home, model.id)
    attested = Attestation(
        job=job.root.hex(),
        model=named.name,
        named_by=named.by,
        offered_as=offered.name if offered else None,
        offered_by=offered.by if offered else None,
        basis=str(basis),
        model_id=model.id.hex(),
        family=model.registration.family,
        fraction_bits=model.registration.fraction_bits,
        relation=model.registration.relation,
        rows=chain.rows,
        input_digest=request.input.hex(),
        output_digest=chain.output.hex(),
        compared=[] if output is None else ["output"],
        corrections="supplied" if request.corrections else "derived",
        history=chain.history.hex(),
        registrar=home.name_of(model.registrar, Role.REGISTRAR),
        client=who(Role.CLIENT, request.client),
        verifier=who(Role.VERIFIER, request.verifier),
        provers={stage: who(Role.PROVER, step.proof.key) for stage, step in steps.items()},
        evaluators={stage: who(Role.EVALUATOR, step.response.key) for stage, step in steps.items()},
        rests_on={stage: word(step.response.key) for stage, step in steps.items()},
        shared_home=request.shared_home or any(one_party(s.proof.key, s.response.key) for s in chain.steps),
        prover_is_registrar=any(one_party(step.proof.key, model.registrar) for step in chain.steps),
        generated=generated(home, job, chain.tokens),
    )
    return replace(attested, untrusted=list(untrusted), notes=_notes(attested, model))


def _notes(attested: Attestation, model: Model) -> list[str]:
    on_client = any(word.startswith(Role.CLIENT) for word in attested.rests_on.values())
    sampled = attested.generated and attested.generated.temperature
    notes = {
        SHARED_HOME: attested.shared_home,
        "the client chose an evaluator that you do not trust, and may itself hold that key": on_client,
        "a prover is also the registrar, who can forge proofs if it kept the KZG setup's secret": (
            attested.prover_is_registrar and model.registration.scheme == tiles.SCHEME
        ),
        "the client supplied the corrections, which can switch the model off and steer its output": (
            attested.corrections == "supplied"
        ),
        "the client chose the seed, and may have tried many to get this text": sampled,
    }
    return [note for note, applies in notes.items() if applies]


def _is_output(model: Model, chain: Chain, output: NDArray[Any]) -> bool:
    if chain.tokens:
        return np.array_equal(np.atleast_2d(output), [chain.tokens])  # CSV has them as one row
    return (
        output.ndim == 2
        and output.size > 0
        and relation_of(model).encode_output(model, output).digest == chain.output
    )
