"""Issues a golden receipt again, with any of its records changed before it is signed.

The model's matrices become 0, so that every tile is infinity and a proof of zeros holds. That needs no
prover, which would refuse most of the changes.
"""

from contextlib import suppress
from types import SimpleNamespace as Record

import golden_files as golden
import second_proof as proofs
from second_encoding import Refused, decode, digest, encode, hashed, table
from second_verifier import history_of, link_of, parts_of, query_of, unit_of

INFINITY = b"\xc0" + bytes(47)


def sign(role, tag, record):
    body = encode(tag, record)
    signature = golden.key(role).sign(hashed("signature", body)).signature
    return Record(key=golden.public(role), body=body, signature=signature)


def file(kind, signed):
    return f"gkr-hnd {kind} 1\n".encode() + encode("signed", signed)


def zero_argument(model, stage, rows, start=0):
    opening = bytes(32) if model.pedersen else INFINITY * stage.tile
    if model.relation == "field":
        messages = [0] * proofs.field_messages(model.shape, stage, rows)
        corrections = table([[0] * (2 + 2 * model.shape.heads)] * rows)
        return "gkr-argument", Record(corrections=corrections, messages=messages, opening=opening)
    products, rounds, _ = proofs.sizes(model, stage, rows, start)
    y, a, b = ([0] * len(products) for _ in range(3))
    return "product-argument", Record(y=y, sumcheck=[0] * 2 * rounds, a=a, b=b, opening=opening)


class Reissue:
    """Each change edits the records of its name. `segment_1` edits the second part's segment alone."""

    def __init__(self, kind, changes):
        self.kind, self.changes, self.part = kind, changes, 0
        # The proofs are made for `model`. The changes go to another copy, which they need not leave usable.
        self.model = golden.model(kind)

    def changed(self, name, record):
        for key in (name, f"{name}_{self.part}"):
            self.changes.get(key, lambda record: None)(record)
        return record

    def signed(self, role, tag, record):
        return self.changed(f"signed_{tag}", sign(role, tag, self.changed(tag, record)))

    def registration(self):
        published = golden.model(self.kind)
        for tensor in (tensor for stage in published.stages for tensor in stage.tensors):
            tensor.tiles = INFINITY * (len(tensor.tiles) // 48)
        published.architecture = encode(published.family, self.changed("shape", published.shape))
        return self.signed("registrar", "registration", published)

    def decision(self, request, unit, decision):
        model = self.model
        proof, response = decode("proof", decision.proof.body), decode("response", decision.response.body)
        (stage,) = (stage for stage in model.stages if stage.name == decision.stage)
        statement, evaluation = proof.statement, response.evaluation
        decision.job = statement.job = unit.root
        statement.registration = hashed("stage", request.model, stage.name.encode())
        tag, argument = zero_argument(model, stage, self.changed("statement", statement).rows, unit.start)
        proof.argument = encode(tag, self.changed("argument", argument))
        decision.proof = self.signed("prover", "proof", proof)
        evaluation.input, evaluation.output = statement.input, statement.output
        evaluation.corrections, evaluation.memory = next(iter(request.corrections), None), statement.memory
        with suppress(Refused):  # such a proof leaves no query, so the old response stays
            left = proofs.RELATIONS[model.relation](model, stage, proof, evaluation.corrections, unit.start)
            response.query = digest("query", self.changed("query", query_of(request, unit, proof, left.axes)))
            evaluation.values = left.values
        self.changed("evaluation", evaluation)
        decision.response = self.signed("evaluator", "response", response)
        decision.link = link = link_of(proof, decision.response)
        return self.signed("verifier", "decision", decision), link

    def receipt(self, model_id):
        receipt, model = golden.records(self.kind)[0], self.model
        request, old_job = decode("request", receipt.request.body), hashed("record", receipt.request.body)
        request.model = model_id
        if self.model.relation == "field":
            corrections = zero_argument(model, model.stages[0], request.rows)[1].corrections
            request.corrections = [hashed("blob", corrections)]
        receipt.request, job = self.signed("client", "request", request), digest("request", request)
        parts, stages = parts_of(self.changed("parts", receipt)), [a.stage for a in request.assignments]
        links, new = [], []
        for self.part, part in enumerate(parts):
            if segment := part.segment and decode("segment", part.segment.body):
                segment.job = job if segment.job == old_job else segment.job
                part.segment = self.signed("client", "segment", segment)
            unit, decisions = (
                unit_of(request, segment, new),
                [decode("decision", d.body) for d in part.decisions],
            )
            part.decisions, own = zip(
                *(self.decision(request, unit, d) for d in decisions if d.stage in stages), strict=True
            )
            links.append((unit.root, own))
            if part.aggregation:
                claims = len(own) + bool(self.part)
                part.aggregation = Record(sumcheck=[0] * 2 * model.stages[0].tile, evaluations=[0] * claims)
                self.changed("aggregation", part.aggregation)
            new = new + self.changed("part", part).tokens * (not unit.reused)
        receipt.history = history_of(receipt.version, job, links)
        if receipt.version == 1:
            receipt.decisions = parts[0].decisions
        else:
            receipt.table = bytes(len(receipt.table))
        return self.signed("verifier", "receipt", receipt)


def reissue(kind, **changes):
    """The receipt's file, and the registration's by its id."""
    registration = (issuer := Reissue(kind, changes)).registration()
    model_id = hashed("record", registration.body)
    return file("receipt", issuer.receipt(model_id)), {model_id: file("registration", registration)}
