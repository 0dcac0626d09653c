"""An auditor that follows the checks of a receipt in docs/format.md, and imports nothing of the product."""

from types import SimpleNamespace

from second_commitments import aggregate, open_claim, variables
from second_encoding import digest, hashed, idle, need, opened, signed_file, token_digest
from second_proof import verify_proof
from second_registration import all_tiles, check_use, open_model

MAX_RECEIPT, MAX_SEGMENT = 2**26, 1024
PENALTIES = {name: value for name, value in idle("Decoding").items() if name.endswith("penalty")}


def check_field_request(shape, request):
    rows, heads = request.rows, shape.heads
    need(not request.generation, "field generation")
    need(request.corrections, "field corrections")
    need(rows * (heads * rows + shape.hidden + 7 * shape.width) <= 2**22, "field entries")
    scalars = heads * (16 * variables(rows) + 2 * variables(shape.width // heads) + 7) + 1024
    need(shape.blocks * (32 * scalars + 8 * rows * (2 + 2 * heads)) <= MAX_RECEIPT, "field receipt")


def check_request(model, request):
    stages = [stage for stage in model.stages if request.generation or stage.name in model.blocks]
    need(any(request.nonce), "nonce")
    need(request.rows <= (model.shape.context or request.rows), "context")
    need([a.stage for a in request.assignments] == [stage.name for stage in stages], "assignments")
    for a in request.assignments:
        need(len({request.verifier, a.prover, *a.evaluators}) == 2 + len(a.evaluators), "distinct keys")
    if request.corrections:
        need(len(request.corrections) == len(model.blocks), "corrections")
        need(model.family == "hnd" and not request.generation, "corrections")
    if model.relation == "field":
        check_field_request(model.shape, request)
    if generation := request.generation:
        need(max(generation.prompt) < model.shape.vocabulary, "prompt")
        need(
            (request.rows, request.input) == (len(generation.prompt), token_digest(generation.prompt)),
            "prompt",
        )
        need(request.rows + generation.max_new_tokens - 1 <= model.shape.context, "context")
        need(model.pieces or not generation.stop, "stop strings")
    return stages


def parts_of(receipt):
    if receipt.version == 2:
        return receipt.parts
    return [
        SimpleNamespace(segment=None, decisions=receipt.decisions, tokens=receipt.tokens, aggregation=None)
    ]


def check_form(model, request, receipt):
    need(receipt.version == model.version, "format")
    if receipt.version == 2:
        need(all(bool(part.aggregation) == model.pedersen for part in receipt.parts), "form of the opening")
        need(model.pedersen or not receipt.table, "form of the opening")
        need(all(bool(part.segment) == bool(request.generation) for part in receipt.parts), "segments")
        need(request.generation or len(receipt.parts) == 1, "segments")


def has_ended(model, generation, new):
    """With the last of these tokens, or before it."""
    text = b"".join(model.pieces[token] for token in new) if generation.stop else b""
    return (
        any(token in model.ends for token in new)
        or any(stop.encode() in text for stop in generation.stop)
        or len(new) >= generation.max_new_tokens
    )


def unit_of(request, segment, new):
    """What a part's stages work on. A generation of format 1 is like one segment."""
    job, generation = digest("request", request), request.generation
    unit = SimpleNamespace(
        root=job, job=job, start=0, tokens=[], pasts=[], head=None, segmented=bool(segment)
    )
    if segment:
        vars(unit).update(vars(segment), root=digest("segment", segment))
    elif generation:
        unit.tokens = generation.prompt
        unit.head = SimpleNamespace(limit=generation.max_new_tokens, answered=0, decoding=generation.decoding)
    unit.reused, unit.end = unit.job != job, unit.start + len(unit.tokens)
    unit.known = generation.prompt + new if generation else []
    return unit


def check_segment(model, request, unit, rows, pasts, new):
    head, generation = unit.head, request.generation
    need(not has_ended(model, generation, new), "goes on")
    need(unit.start == rows, "start")
    need(unit.pasts == pasts, "pasts")
    need(unit.tokens == unit.known[unit.start : unit.end], "known tokens")
    need(not head or head.answered < unit.end, "answered")
    most = unit.end + (head.limit - 1 if head else 0)
    need(most <= min(model.shape.context, unit.start + MAX_SEGMENT), "most rows")
    if unit.reused or not head:
        need(unit.end < len(generation.prompt), "the prompt's end")
    else:
        need(unit.end == len(unit.known), "known tokens")
        options = (vars(decoding) | {"version": 2} for decoding in (head.decoding, generation.decoding))
        need(head.answered == len(new) and next(options) == next(options), "options")


def choice_of(unit):
    head = unit.head
    counts = any(getattr(head.decoding, name) != value for name, value in PENALTIES.items())
    earlier, answered = (unit.known[: unit.end], head.answered) if counts else ([], 0)
    return SimpleNamespace(prompt=unit.end, decoding=head.decoding, earlier=earlier, answered=answered)


def query_of(request, unit, proof, axes):
    name = proof.statement.stage
    past = dict(enumerate(unit.pasts)).get(int(name)) if name.isdigit() else None
    return SimpleNamespace(
        **vars(proof.statement),
        supplied=bool(request.corrections),
        proof=digest("proof", proof),
        point=[x for axis in axes for x in axis],
        choice=choice_of(unit) if name == "head" and unit.head else None,
        place=SimpleNamespace(start=unit.start, past=past) if unit.segmented else None,
    )


def link_of(proof, response):
    statement = proof.statement
    parts = statement.job, statement.stage.encode(), statement.input, statement.output
    return hashed("link", *parts, digest("proof", proof), response.signature)


def check_decision(model, request, trust, unit, stage, assignment, signed):
    root, name = unit.root, stage.name
    decision = opened("decision", signed, [request.verifier])
    need((decision.job, decision.stage, decision.fault) == (root, name, None), "decision")
    need(decision.response, "decision")

    proof = opened("proof", decision.proof, [assignment.prover])
    statement, stage_id = proof.statement, hashed("stage", model.id, name.encode())
    need((statement.job, statement.stage, statement.registration) == (root, name, stage_id), "statement")
    need(bool(statement.memory) == (unit.segmented and name.isdigit()), "memory")
    corrections = request.corrections[int(name)] if request.corrections else None
    left = verify_proof(model, stage, proof, corrections, unit.start)

    response = opened("response", decision.response, assignment.evaluators)
    need(decision.response.key in trust.evaluators or request.client in trust.clients, "untrusted")
    need(response.query == digest("query", query_of(request, unit, proof, left.axes)), "response")
    need((found := response.evaluation) and not response.fault, "response")
    need((found.input, found.output) == (statement.input, statement.output), "boundaries")
    need(found.memory == statement.memory, "keys and values")
    need((found.corrections, found.values) == (corrections, left.values), "evaluation")
    need(decision.link == link_of(proof, decision.response), "link")
    return SimpleNamespace(statement=statement, proof=digest("proof", proof), claim=left, link=decision.link)


def check_tokens(model, generation, unit, tokens, new):
    if not unit.head:
        need(not tokens, "tokens")
        return
    need(1 <= len(tokens) <= unit.head.limit and max(tokens) < model.choosable, "tokens")
    if unit.reused:
        need(tokens == generation.prompt[unit.end : unit.end + len(tokens)], "reused tokens")
    else:
        need(not has_ended(model, generation, new + tokens[:-1]), "stopping")
        need(len(tokens) == unit.head.limit or has_ended(model, generation, new + tokens), "stopping")


def check_part(model, request, trust, stages, unit, part, new):
    """Steps 6 to 10."""
    run = [
        pair for pair in zip(stages, request.assignments, strict=True) if unit.head or pair[0].name != "head"
    ]
    need(len(part.decisions) == len(run), "decisions")
    check_tokens(model, request.generation, unit, part.tokens, new)
    ids, steps = unit.tokens + part.tokens[:-1], []
    rows, boundary = (len(ids), token_digest(ids)) if ids else (request.rows, request.input)
    for pair, signed in zip(run, part.decisions, strict=True):
        steps.append(step := check_decision(model, request, trust, unit, *pair, signed))
        need((step.statement.rows, step.statement.input) == (rows, boundary), "chain")
        boundary = step.statement.output
    need(not unit.head or boundary == token_digest(part.tokens), "output")
    return SimpleNamespace(unit=unit, steps=steps, tokens=part.tokens, aggregation=part.aggregation)


def history_of(version, job, parts):
    """`parts` are pairs of a root and its links."""
    whole = bytes(32)
    for root, links in parts:
        own = hashed("history", root)
        for link in links:
            own = hashed("history", own, link)
        whole = hashed("history", whole, own)
    return own if version == 1 else hashed("history", job, whole)


def check_job_opening(model, parts, table):
    commitments, carried = all_tiles(model), []
    for part in parts:
        proofs, claims = [step.proof for step in part.steps], [step.claim for step in part.steps] + carried
        part.left = aggregate(part.unit.root, proofs, claims, part.aggregation, len(commitments))
        carried = [part.left]
    open_claim(*carried, table, commitments)


def verify(data, registrations, trust):
    """The request, the new tokens and each part's findings, or `Refused`.

    `registrations` has files by model id. `trust` has `registrars`, `clients`, `evaluators` and `models`.
    """
    signed = signed_file("receipt", data, MAX_RECEIPT)
    receipt = opened("receipt", signed, [signed.key])
    request = opened("request", receipt.request, [receipt.request.key])
    need((request.client, request.verifier) == (receipt.request.key, signed.key), "signers")
    need(request.model in registrations, "unknown model")
    model = open_model(registrations[request.model])
    need(model.id == request.model, "unknown model")
    need(model.registrar in trust.registrars or (model.pedersen and model.id in trust.models), "untrusted")
    stages = check_request(model, request)
    check_use(model, stages)
    check_form(model, request, receipt)
    parts, rows, pasts, new = [], 0, [], []
    for part in parts_of(receipt):
        unit = unit_of(request, part.segment and opened("segment", part.segment, [request.client]), new)
        if unit.segmented:
            check_segment(model, request, unit, rows, pasts, new)
        parts.append(found := check_part(model, request, trust, stages, unit, part, new))
        rows += found.steps[0].statement.rows
        pasts = [step.statement.memory for step in found.steps if step.statement.stage.isdigit()]
        new = new if unit.reused else new + part.tokens
    need(not request.generation or has_ended(model, request.generation, new), "ends early")
    links = [(part.unit.root, [step.link for step in part.steps]) for part in parts]
    need(receipt.history == history_of(receipt.version, digest("request", request), links), "history")
    if model.pedersen:
        check_job_opening(model, parts, receipt.table)
    output = token_digest(new) if new else parts[-1].steps[-1].statement.output
    return SimpleNamespace(request=request, tokens=new, parts=parts, output=output)
