"""docs/format.md is exact: code that knows only that page agrees with the golden files."""

import dataclasses
import hashlib
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import second_verifier as second
from nacl.signing import SigningKey
from second_schedule import CURVES, Stage, each, entries, near
from second_verifier import PAGE, RECORDS, Refused, hashed, le, table

GOLDEN = Path(__file__).parents[2] / "golden" / "v1"
FACTS = json.loads((GOLDEN / "facts.json").read_text())
MODELS = {"derived": "fixed", "supplied": "fixed", "hnd": "hnd", "gpt2": "gpt2"}


def key(role):
    return SigningKey((GOLDEN / "home/keys" / f"{role}.key").read_bytes().removeprefix(b"gkr-hnd key 1\n"))


def public(role):
    return bytes(key(role).verify_key)


def folder(kind):
    return GOLDEN / "home/models" / FACTS["models"][MODELS[kind]]


def model(kind):
    return second.open_model((folder(kind) / "registration").read_bytes(), public("registrar"))


def receipt(kind):
    return (GOLDEN / f"{kind}.receipt").read_bytes()


@cache
def verified(kind):
    return second.verify(receipt(kind), model(kind), public("client"))


def quantised(values, bits=0):
    return each(lambda x: near(x * 2**bits), values.astype(object))


def weights(kind, stage):
    shapes = second.tensor_shapes(model(kind), stage)
    return {name: quantised(np.load(folder(kind) / f"{stage}.{name}.npy")) for name in shapes}


def test_the_second_implementation_knows_nothing_of_the_first():
    assert not any("gkr_hnd" in path.read_text() for path in Path(__file__).parent.glob("second_*.py"))


@pytest.mark.parametrize("kind", MODELS)
def test_a_golden_receipt_is_accepted(kind):
    found, output = verified(kind), np.load(GOLDEN / f"{kind}.output")
    assert second.digest("request", found.request).hex() == FACTS["jobs"][kind]
    rows = output[:, None] if found.tokens else quantised(output, 20)
    assert found.output == hashed("blob", table(rows.tolist()))


@pytest.mark.parametrize("kind", MODELS)
def test_the_schedule_gives_the_golden_witnesses_and_evaluations(kind):
    found, inputs = verified(kind), np.load(GOLDEN / "inputs.npz")
    generation, x, supplied = found.request.generation, quantised(inputs["x"], 20), None
    if generation:
        x = np.array(generation.prompt + found.tokens[:-1], dtype=object)[:, None]
    if found.request.corrections:
        supplied = quantised(np.column_stack([inputs[name][0] for name in ("c1", "c2", "cq", "ck")]), 20)
    for step in found.steps:
        name = step.statement.stage
        stage = Stage(model(kind), name, weights(kind, name), x, supplied, generation)
        assert hashed("blob", stage.witness()) == step.statement.witness
        x = stage.output
        assert hashed("blob", table(x.tolist())) == step.statement.output
        assert stage.values(*step.point) == step.values


def test_a_commitment_follows_from_the_parameters_file():
    registration = model("derived")
    data = (GOLDEN / "home/parameters" / registration.parameters.hex()).read_bytes()
    assert hashed("parameters", data) == registration.parameters
    (stage,), body = registration.stages, data.removeprefix(b"gkr-hnd parameters 1\n")
    assert body[1:].startswith(registration.g2)
    points = second.cut(body[1 + 96 * body[0] :], 96)[2**stage.tile - 1 :][: 2**stage.tile]
    basis = [tuple(second.bls.FQ(int.from_bytes(x)) for x in (p[:48], p[48:], b"\1")) for p in points]
    # The last of the four tiles of a 6×10 matrix holds its corner of 2×2.
    tile = np.pad(weights("derived", "0")["w1"][4:, 8:], [(0, 2), (0, 6)]).ravel().tolist()
    committed = second.combination(zip(map(int, tile), basis, strict=True))
    assert second.bls.eq(committed, second.point(stage.tensors[4].tiles[-48:]))


def put(tag, data, name, change):
    """The encoded record with one field changed."""
    fields, at = second.decode(tag, data).raw, [field for field, _ in RECORDS[tag]].index(name)
    fields[at] = change(fields[at])
    return second.encode(tag, fields)


def signing(role, tag, name, change):
    """Changes one field of a `signed`, and signs it again."""

    def apply(signed):
        body = put(tag, signed[1], name, change)
        return [signed[0], body, key(role).sign(hashed("signature", body)).signature]

    return apply


def flip(data):
    return bytes([data[0] ^ 1]) + data[1:]


def in_decision(name, change):
    decision = signing("verifier", "decision", name, change)
    return signing("verifier", "receipt", "decisions", lambda decisions: [decision(decisions[0])])


def in_argument(name, change):
    proof = signing("prover", "proof", "argument", lambda data: put("product-argument", data, name, change))
    return in_decision("proof", proof)


FALSE_VALUE = signing("evaluator", "response", "evaluation", lambda e: [[*e[0][:3], flip(e[0][3])]])
CHANGES = {
    "signature": lambda signed: [*signed[:2], flip(signed[2])],
    "sum-check": in_argument("y", flip),
    "opening": in_argument("opening", lambda points: points[48:] + points[:48]),
    "evaluation": in_decision("response", lambda response: [FALSE_VALUE(response[0])]),
    "history": signing("verifier", "receipt", "history", flip),
}


@pytest.mark.parametrize("check", CHANGES)
def test_a_changed_receipt_is_refused(check):
    signed = CHANGES[check](second.signed_file("receipt", receipt("derived")).raw)
    with pytest.raises(Refused, match=f"^{check}$"):
        second.verify(
            b"gkr-hnd receipt 1\n" + second.encode("signed", signed), model("derived"), public("client")
        )


def test_the_example_table_and_the_identity():
    example = re.search(r"The column \(1, −2, 70000\) is `([^`]+)`", PAGE)[1]
    assert table([[1], [-2], [70000]]) == bytes.fromhex(example)
    roles = "registrar", "client", "verifier", "prover", "evaluator"
    line = ",".join(["gkr-hnd-1", *(f"{role}={public(role).hex()}" for role in roles)])
    assert FACTS["identity"] == f"{line},{hashed('identity', line.encode())[:4].hex()}"


@pytest.mark.parametrize("name", CURVES)
def test_the_page_and_the_product_have_the_same_curves(name):
    from gkr_hnd.protocol.model import direct

    curve = {"exp": direct.EXP, "gelu_new": direct.GELU_TANH, "gelu": direct.GELU_ERF}[name]
    assert curve.entries.tolist() == entries(name)
    assert hashlib.sha256(b"".join(le(entry, 8) for entry in entries(name))).hexdigest() in PAGE


def test_the_page_lists_every_field_of_every_message():
    from gkr_hnd.protocol.families import FAMILIES
    from gkr_hnd.protocol.registration import Registration
    from gkr_hnd.protocol.wire import messages

    for kind in filter(
        dataclasses.is_dataclass, [*vars(messages).values(), *FAMILIES.values(), Registration]
    ):
        if names := [field.name for field in dataclasses.fields(kind)]:
            assert names == [name for name, _ in RECORDS[getattr(kind, "tag", kind.__name__)]]
