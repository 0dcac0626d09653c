"""An audit under one home's trust, and what it attests in that home's words."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.protocol.audit import Trust, audit, read_receipt
from gkr_hnd.protocol.chain import Chain
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

from .language import generated
from .results import Attestation


def attest(home: Home, receipt: bytes, output: ArrayLike | None) -> Attestation:
    trust = Trust(*(set(home.trusted(role)) for role in (Role.REGISTRAR, Role.CLIENT, Role.EVALUATOR)))
    job, chain = audit(read_receipt(receipt), home.models.get, trust)
    request, model = job.request, job.model
    if output is not None and not _is_output(model, chain, np.asarray(output)):
        raise Rejected(Reason.OUTPUT, "this is not the output that the receipt attests")
    parties = [set(identity.values()) for identity in home.parties().values()]
    known_shared = any(
        {step.proof.key, step.response.key} <= keys for step in chain.steps for keys in parties
    )
    return Attestation(
        job=job.root.hex(),
        model=home.models.name_of(model.id),
        model_id=model.id.hex(),
        relation=model.registration.relation,
        rows=chain.steps[0].statement.rows,
        input_digest=request.input.hex(),
        output_digest=chain.output.hex(),
        corrections="supplied" if request.corrections else "derived",
        history=chain.history.hex(),
        registrar=home.name_of(model.registrar),
        client=home.name_of(request.client),
        verifier=home.name_of(request.verifier),
        provers={step.statement.stage: home.name_of(step.proof.key) for step in chain.steps},
        evaluators={step.statement.stage: home.name_of(step.response.key) for step in chain.steps},
        shared_home=request.shared_home or known_shared,
        generated=generated(home, job, chain.tokens),
    )


def _is_output(model: Model, chain: Chain, output: NDArray[Any]) -> bool:
    if chain.tokens:
        return np.array_equal(output, chain.tokens)
    return (
        output.ndim == 2
        and output.size > 0
        and relation_of(model).encode_output(model, output).digest == chain.output
    )
