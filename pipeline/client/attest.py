"""What an audited receipt attests, and on whose word, in the auditor's own names."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from gkr_hnd.protocol.audit import Audited
from gkr_hnd.protocol.chain import Step
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home.basis import Basis, known_models
from gkr_hnd.workers.home.identity import Role

from .auditor import Auditor
from .language import is_own_encoding, read_generation, require_text
from .results import AND, SHARED_HOME, Attestation


def attest(auditor: Auditor, audited: Audited, compared: list[str], replayed: bool) -> Attestation:
    job, chain, passages = audited
    request, model, one_party = job.request, job.model, auditor.one_party
    untrusted: dict[str, None] = {}

    @cache
    def who(role: Role, key: bytes) -> str:
        name = auditor.name_of(key, role)
        if key not in auditor.trusted(role):
            untrusted[f"{role} {name}"] = None
        return name

    def word(step: Step) -> str:
        if step.response.key in auditor.trusted(Role.EVALUATOR):
            return f"{Role.EVALUATOR} {who(Role.EVALUATOR, step.response.key)}"
        return f"{Role.CLIENT} {who(Role.CLIENT, request.client)}"

    def by_block(party: Callable[[Step], str]) -> dict[str, str]:
        """A block has a step in each segment, and any of its evaluators may have answered for each."""
        found: dict[str, dict[str, None]] = {stage: {} for stage in job.stages}
        for step in chain.steps:
            found[step.statement.stage][party(step)] = None
        return {stage: AND.join(parties) for stage, parties in found.items()}

    known = known_models().get(model.id)
    # Anyone can sign a Pedersen registration, so its signer matters only if the model rests on it.
    signer_counts = auditor.basis in (Basis.REGISTERED, Basis.SIGNED)
    attested = Attestation(
        job=job.id.hex(),
        model=auditor.named.name,
        named_by=auditor.named.by,
        offered_as=auditor.offered.name if auditor.offered else None,
        offered_by=auditor.offered.by if auditor.offered else None,
        known_as=f"{known.repository}@{known.revision}" if known else None,
        basis=str(auditor.basis),
        model_id=model.id.hex(),
        family=model.registration.family,
        fraction_bits=model.registration.fraction_bits,
        relation=model.registration.relation,
        rows=chain.rows,
        segments=len(passages),
        input_digest=request.input.hex(),
        output_digest=chain.output.hex(),
        compared=compared,
        replayed=replayed,
        corrections="supplied" if request.corrections else "derived",
        history=chain.history.hex(),
        registrar=auditor.name_of(model.registrar, Role.REGISTRAR),
        client=who(Role.CLIENT, request.client),
        verifier=who(Role.VERIFIER, request.verifier),
        provers=by_block(lambda step: who(Role.PROVER, step.proof.key)),
        evaluators=by_block(lambda step: who(Role.EVALUATOR, step.response.key)),
        rests_on={} if replayed else by_block(word),
        shared_home=request.shared_home or any(one_party(s.proof.key, s.response.key) for s in chain.steps),
        prover_is_registrar=signer_counts
        and any(one_party(s.proof.key, model.registrar) for s in chain.steps),
    )
    if request.generation:
        attested = _with_text(attested, auditor, audited)
    return replace(attested, untrusted=list(untrusted), notes=_notes(attested, model))


def _with_text(attested: Attestation, auditor: Auditor, audited: Audited) -> Attestation:
    from gkr_hnd.workers.language.tokenizer import Tokenizer

    require_text(auditor.model)
    tokenizer, prompt, new = Tokenizer(auditor.tokenizer), audited.job.given, audited.chain.tokens
    return replace(
        attested,
        generated=read_generation(tokenizer, audited.job, new),
        whole_text=tokenizer.decode(new, after=prompt),
        own_encoding=is_own_encoding(tokenizer, prompt),
    )


def _notes(attested: Attestation, model: Model) -> list[str]:
    words = [word for words in attested.rests_on.values() for word in words.split(AND)]
    sampled = attested.generated and attested.generated.temperature
    notes = {
        "nothing shows which model this is: compare its id, or check it against a checkpoint": (
            attested.basis == Basis.UNCHECKED
        ),
        SHARED_HOME: attested.shared_home and not attested.replayed,
        "the client chose an evaluator that you do not trust, and may itself hold that key": (
            any(word.startswith(Role.CLIENT) for word in words)
        ),
        "a prover is also the registrar, who can forge proofs if it kept the KZG setup's secret": (
            attested.prover_is_registrar and not model.deferred
        ),
        "the client supplied the corrections, which can switch the model off and steer its output": (
            attested.corrections == "supplied"
        ),
        "the prompt's ids are not the tokenizer's own encoding of its text, so that text may mislead you": (
            attested.own_encoding is False
        ),
        "the client chose the seed, and may have tried many to get this text": sampled,
    }
    return [note for note, applies in notes.items() if applies]
