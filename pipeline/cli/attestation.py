"""An attestation in plain words."""

from collections.abc import Iterator

from gkr_hnd.workers.home.ranges import ranges

from ..client.results import AND, Attestation, Generated

Line = tuple[str, str]

_BASES = {
    "registered": "this home registered the model, so it rests on nobody's word",
    "checked": "you checked the registration against a checkpoint, so the model rests on nobody's word",
    "pinned": "the model rests on the word of whoever gave you its id",
    "signed": "the model rests on the word of registrar {0.registrar}",
    "unchecked": "the model rests on the word of whoever sent you its registration",
}
_LISTED = "the model rests on the word of gkr-hnd's list of public models"


def describe(attested: Attestation) -> str:
    lines = [("job", attested.job), *_model(attested), *_job(attested), *_parties(attested)]
    if attested.generated:
        lines += _text(attested, attested.generated)
    lines += [("note", note) for note in attested.notes]
    return "\n".join(["accepted", *(f"  {name:<15} {value}" for name, value in lines)])


def _model(attested: Attestation) -> Iterator[Line]:
    signer = f"registered by {attested.registrar}, " if attested.basis in ("registered", "signed") else ""
    named = attested.named_by or "nobody that you trust"
    yield "model", f"{attested.model} ({attested.model_id}), {signer}named by {named}"
    if attested.known_as:
        yield "known as", f"{attested.known_as}, in gkr-hnd's list of public models"
    if attested.offered_as:
        yield (
            "offered as",
            f"{attested.offered_as}, which is only what {attested.offered_by} calls it",
        )
    listed = attested.basis == "pinned" and attested.known_as
    yield "basis", f"{attested.basis}: {_LISTED if listed else _BASES[attested.basis].format(attested)}"
    yield "family", f"{attested.family}, {attested.fraction_bits} fraction bits"


def _job(attested: Attestation) -> Iterator[Line]:
    def compared(what: str) -> str:
        return "equals the file that you gave" if what in attested.compared else "not compared with any file"

    length = f"{attested.rows} tokens in {attested.segments} segment{'s' * (attested.segments > 1)}"
    corrections = f"{attested.corrections} corrections, " if attested.family == "hnd" else ""
    yield "relation", f"{attested.relation}, {corrections}{length}"
    yield "input", f"{attested.input_digest} ({compared('input')})"
    yield "output", f"{attested.output_digest} ({compared('output')})"


def _parties(attested: Attestation) -> Iterator[Line]:
    def who(role: str, party: str) -> str:
        return (
            f"{party}, which you do not trust as {role}" if f"{role} {party}" in attested.untrusted else party
        )

    def each(role: str, parties: dict[str, str]) -> str:
        return "; ".join(f"{who(role, party)} {blocks}" for party, blocks in _blocks(parties).items())

    yield "requested by", who("client", attested.client)
    yield "proved by", each("prover", attested.provers)
    yield "evaluated by", each("evaluator", attested.evaluators)
    yield "verified by", who("verifier", attested.verifier)
    if attested.replayed:
        yield "rests on", "nobody's word for the evaluation: this audit recomputed it from the checkpoint"
    else:
        words = (f"{party} {blocks}" for party, blocks in _blocks(attested.rests_on).items())
        yield "rests on", f"the word of {' and of '.join(words)}, for the evaluation"


def _blocks(parties: dict[str, str]) -> dict[str, str]:
    """By party. A block that several answered for, in different segments, is listed for each."""
    found: dict[str, list[str]] = {}
    for block, joined in parties.items():
        for party in joined.split(AND):
            found.setdefault(party, []).append(block)
    return {party: f"(blocks {ranges(blocks)})" for party, blocks in found.items()}


def _text(attested: Attestation, text: Generated) -> Iterator[Line]:
    cuts = f"top-k {text.top_k}, top-p {text.top_p}, min-p {text.min_p}, seed {text.seed}"
    yield "prompt", f"{text.prompt!r} ({len(text.prompt_tokens)} tokens)"
    choice = f"temperature {text.temperature}, {cuts}" if text.temperature else "greedy"
    yield "decoding", f"{choice}, up to {text.max_new_tokens} tokens"
    yield (
        "penalties",
        f"repetition {text.repetition_penalty}, presence {text.presence_penalty}, "
        f"frequency {text.frequency_penalty}",
    )
    yield "stop strings", ", ".join(map(repr, text.stop)) or "none"
    yield "text", f"{text.text!r} ({len(text.tokens)} tokens)"
    if attested.whole_text != text.text:
        yield "whole text", f"{attested.whole_text!r} (with control tokens, and not cut at a stop string)"
    yield "ended by", text.ended_by
