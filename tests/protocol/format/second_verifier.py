"""An auditor that follows the two lists of checks in docs/format.md, and imports nothing of the product."""

import re
from types import SimpleNamespace

from second_encoding import (
    PAGE,
    cut,
    decode,
    digest,
    hashed,
    need,
    opened,
    signed_file,
    token_digest,
)
from second_proof import point, tensor_shapes, tile_grid, tiles, variables, vectors, verify_proof

KNOWN = re.findall(r"^ +\| `(\S+)` \| `(\S+)` \| `(\S+)` \| `(\S+)` \|$", PAGE, re.M)[1:]
ACTIVATIONS = "gelu_new", "gelu_pytorch_tanh", "gelu_fast", "gelu", "relu"
MAX_RECEIPT, MAX_REGISTRATION = 2**26, 2**28


# Checking a registration


def open_model(data):
    """Steps 1 to 7."""
    signed = signed_file("registration", data, MAX_REGISTRATION)
    model = opened("registration", signed, [signed.key])
    need(model.registrar == signed.key, "registrar")
    need((model.family, model.relation, model.numeric_rules, model.scheme) in KNOWN, "rules")
    model.id, shape = digest("registration", model), decode(model.family, model.architecture)
    need(shape.width % shape.heads == 0 and bool(shape.vocabulary) == bool(shape.context), "dimensions")
    need(model.family == "hnd" or (shape.vocabulary and shape.activation in ACTIVATIONS), "dimensions")
    model.shape, model.blocks = shape, [str(index) for index in range(shape.blocks)]
    names = ["embed", *model.blocks, "head"] if shape.vocabulary else model.blocks
    need([stage.name for stage in model.stages] == names, "stages")
    for stage in model.stages:
        shapes = tensor_shapes(model, stage.name)
        need([tensor.name for tensor in stage.tensors] == list(shapes), "tensors")
        need(len(model.g2) >= 96 * stage.tile, "g2")
        for tensor, lengths in zip(stage.tensors, shapes.values(), strict=True):
            down, across = tile_grid(stage, lengths)
            need(len(tensor.tiles) == 48 * down * across, "tiles")
            need(bool(tensor.clear) == (len(lengths) == 1), "clear")
    return model


def check_use(model, stages):
    """Steps 8 to 11. Reading a point or a vector validates it."""
    for data in cut(model.g2, 96):
        point(data)
    for stage in stages:
        tiles(model, stage)
        vectors(model, stage)


# Checking a receipt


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
    return stages


def query_of(request, proof, axes):
    statement, generation = proof.statement, request.generation
    choice = generation and SimpleNamespace(prompt=len(generation.prompt), decoding=generation.decoding)
    return SimpleNamespace(
        **vars(statement),
        supplied=bool(request.corrections),
        proof=digest("proof", proof),
        point=[x for axis in axes for x in axis],
        choice=choice if statement.stage == "head" else None,
    )


def link_of(proof, response):
    statement = proof.statement
    parts = statement.job, statement.stage.encode(), statement.input, statement.output
    return hashed("link", *parts, digest("proof", proof), response.signature)


def check_decision(model, request, trust, stage, assignment, signed):
    root, name = digest("request", request), stage.name
    decision = opened("decision", signed, [request.verifier])
    need((decision.job, decision.stage, decision.fault) == (root, name, None), "decision")
    need(decision.response, "decision")

    proof = opened("proof", decision.proof, [assignment.prover])
    statement, stage_id = proof.statement, hashed("stage", model.id, name.encode())
    need((statement.job, statement.stage, statement.registration) == (root, name, stage_id), "statement")
    corrections = request.corrections[int(name)] if request.corrections else None
    left = verify_proof(model, stage, proof, corrections)

    response = opened("response", decision.response, assignment.evaluators)
    need(decision.response.key in trust.evaluators or request.client in trust.clients, "untrusted")
    need(response.query == digest("query", query_of(request, proof, left.axes)), "response")
    need((found := response.evaluation) and not response.fault, "response")
    need((found.input, found.output) == (statement.input, statement.output), "boundaries")
    need((found.corrections, found.values) == (corrections, left.values), "evaluation")
    need(decision.link == link_of(proof, decision.response), "link")
    return SimpleNamespace(statement=statement, point=left.axes, values=left.values, link=decision.link)


def ends_of(model, request, tokens):
    """T, the first input, and the last output if the receipt itself determines it."""
    if not (generation := request.generation):
        need(not tokens, "tokens")
        return request.rows, request.input, None
    need(1 <= len(tokens) <= generation.max_new_tokens and max(tokens) < model.shape.vocabulary, "tokens")
    need(model.end_of_text not in tokens[:-1], "stopping")
    need(tokens[-1] == model.end_of_text or len(tokens) == generation.max_new_tokens, "stopping")
    return request.rows + len(tokens) - 1, token_digest(generation.prompt + tokens[:-1]), token_digest(tokens)


def verify(data, registrations, trust):
    """The request, the new tokens and each stage's findings, or `Refused`.

    `registrations` has files by model id. `trust` has `registrars`, `clients` and `evaluators`.
    """
    signed = signed_file("receipt", data, MAX_RECEIPT)
    receipt = opened("receipt", signed, [signed.key])
    request = opened("request", receipt.request, [receipt.request.key])
    need((request.client, request.verifier) == (receipt.request.key, signed.key), "signers")
    need(request.model in registrations, "unknown model")
    model = open_model(registrations[request.model])
    need(model.id == request.model, "unknown model")
    need(model.registrar in trust.registrars, "untrusted")
    stages = check_request(model, request)
    check_use(model, stages)
    need(len(receipt.decisions) == len(stages), "decisions")
    rows, boundary, last = ends_of(model, request, receipt.tokens)
    history, steps = hashed("history", digest("request", request)), []
    for parts in zip(stages, request.assignments, receipt.decisions, strict=True):
        steps.append(step := check_decision(model, request, trust, *parts))
        need((step.statement.rows, step.statement.input) == (rows, boundary), "chain")
        boundary, history = step.statement.output, hashed("history", history, step.link)
    need(history == receipt.history, "history")
    need(last in (None, boundary), "output")
    return SimpleNamespace(request=request, tokens=receipt.tokens, steps=steps, output=boundary)
