"""Issues a golden receipt again, with any of its records changed before it is signed.

The model's matrices become 0, so that every tile is infinity and a proof of zeros holds. That needs no
prover, which would refuse most of the changes.
"""

from contextlib import suppress
from types import SimpleNamespace as Record

import golden_files as golden
import second_proof as proofs
from second_encoding import Refused, decode, digest, encode, hashed, table
from second_verifier import link_of, query_of

INFINITY = b"\xc0" + bytes(47)


def sign(role, tag, record):
    body = encode(tag, record)
    signature = golden.key(role).sign(hashed("signature", body)).signature
    return Record(key=golden.public(role), body=body, signature=signature)


def file(kind, signed):
    return f"gkr-hnd {kind} 1\n".encode() + encode("signed", signed)


def zero_argument(model, stage, rows):
    opening = INFINITY * stage.tile
    if model.relation == "field":
        messages = [0] * proofs.field_messages(model.shape, stage, rows)
        corrections = table([[0] * (2 + 2 * model.shape.heads)] * rows)
        return "gkr-argument", Record(corrections=corrections, messages=messages, opening=opening)
    products = proofs.products(model, stage.name, rows)
    rounds = proofs.variables(max(2 ** (stage.tile // 2), *(inner for _, inner, _ in products)))
    y, a, b = ([0] * len(products) for _ in range(3))
    return "product-argument", Record(y=y, sumcheck=[0] * 2 * rounds, a=a, b=b, opening=opening)


def reissue(kind, **changes):
    """The receipt's file, and the registration's by its id. Each change edits the records of its name."""

    def changed(name, record):
        changes.get(name, lambda record: None)(record)
        return record

    def signed(role, tag, record):
        return changed(f"signed_{tag}", sign(role, tag, changed(tag, record)))

    # The proofs are made for `model`. The changes go to `published`, which they need not leave usable.
    model, published, (receipt, decisions) = golden.model(kind), golden.model(kind), golden.records(kind)
    for tensor in (tensor for stage in published.stages for tensor in stage.tensors):
        tensor.tiles = INFINITY * (len(tensor.tiles) // 48)
    published.architecture = encode(model.family, changed("shape", published.shape))
    registration = file("registration", signed("registrar", "registration", published))

    request = decode("request", receipt.request.body)
    request.model = model_id = digest("registration", published)
    if kind == "field":
        request.corrections = [
            hashed("blob", zero_argument(model, model.stages[0], request.rows)[1].corrections)
        ]
    receipt.request, root = signed("client", "request", request), digest("request", request)
    receipt.decisions, receipt.history = [], hashed("history", root)

    stages = {stage.name: stage for stage in model.stages}
    for decision in (d for d in decisions if d.stage in [a.stage for a in request.assignments]):
        proof, response = decode("proof", decision.proof.body), decode("response", decision.response.body)
        stage, statement, evaluation = stages[decision.stage], proof.statement, response.evaluation
        decision.job = statement.job = root
        statement.registration = hashed("stage", model_id, stage.name.encode())
        tag, argument = zero_argument(model, stage, changed("statement", statement).rows)
        proof.argument = encode(tag, changed("argument", argument))
        decision.proof = signed("prover", "proof", proof)
        evaluation.input, evaluation.output = statement.input, statement.output
        evaluation.corrections = next(iter(request.corrections), None)
        with suppress(Refused):  # such a proof leaves no query, so the old response stays
            left = proofs.RELATIONS[model.relation](model, stage, proof, evaluation.corrections)
            response.query, evaluation.values = (
                digest("query", query_of(request, proof, left.axes)),
                left.values,
            )
        changed("evaluation", evaluation)
        decision.response = signed("evaluator", "response", response)
        decision.link = link_of(proof, decision.response)
        receipt.history = hashed("history", receipt.history, decision.link)
        receipt.decisions.append(signed("verifier", "decision", decision))
    return file("receipt", signed("verifier", "receipt", receipt)), {model_id: registration}
