"""docs/format.md is exact: code that knows only that page agrees with the golden files."""

import dataclasses
import hashlib
import json
import re
from enum import StrEnum
from functools import cache
from pathlib import Path
from types import NoneType
from typing import get_args, get_origin, get_type_hints

import numpy as np
import pytest
import second_proof as proofs
from golden_files import FACTS, GOLDEN, MODELS, folder, model, public, receipt, registration, trusting
from second_encoding import LEAVES, PAGE, RECORDS, bounded, cut, digest, hashed, le, packed, table
from second_schedule import CURVES, Stage, each, entries, near
from second_verifier import KNOWN, verify
from support import field_reference, reference

from gkr_hnd.crypto.commitments.tiles import SCHEME
from gkr_hnd.protocol.families import FAMILIES
from gkr_hnd.protocol.model import direct
from gkr_hnd.protocol.registration import NUMERIC_RULES, RELATIONS, Registration
from gkr_hnd.protocol.relations.field import GkrArgument
from gkr_hnd.protocol.relations.products import ProductArgument
from gkr_hnd.protocol.wire import messages
from gkr_hnd.protocol.wire.encoding import fields_in


@cache
def verified(kind):
    return verify(receipt(kind), {model(kind).id: registration(kind)}, trusting("registrar", "client"))


def quantised(values, bits=0):
    return each(lambda x: near(x * 2**bits), values.astype(object))


def weights(kind, stage):
    shapes = proofs.tensor_shapes(model(kind), stage)
    return {name: quantised(np.load(folder(kind) / f"{stage}.{name}.npy")) for name in shapes}


def test_the_second_implementation_knows_nothing_of_the_first():
    borrowed = [Path(module.__file__) for module in (field_reference, reference)]
    assert not any(
        "gkr_hnd" in path.read_text() for path in [*Path(__file__).parent.glob("second_*.py"), *borrowed]
    )


@pytest.mark.parametrize("kind", MODELS)
def test_a_golden_receipt_is_accepted(kind):
    found, path = verified(kind), GOLDEN / f"{kind}.output"
    assert digest("request", found.request).hex() == FACTS["jobs"][kind]
    if kind == "field":
        rows = json.loads(path.read_text())
        output = (
            le(len(rows), 4) + le(len(rows[0]), 4) + le(32, 1) + packed(int(x) for row in rows for x in row)
        )
    else:
        output = table((np.load(path)[:, None] if found.tokens else quantised(np.load(path), 20)).tolist())
    assert found.output == hashed("blob", output)


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "field"])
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
    held = model("derived")
    data = (GOLDEN / "home/parameters" / held.parameters.hex()).read_bytes()
    assert hashed("parameters", data) == held.parameters
    (stage,), body = held.stages, data.removeprefix(b"gkr-hnd parameters 1\n")
    assert body[1:].startswith(held.g2)
    points = cut(body[1 + 96 * body[0] :], 96)[2**stage.tile - 1 :][: 2**stage.tile]
    basis = [tuple(proofs.bls.FQ(int.from_bytes(x)) for x in (p[:48], p[48:], b"\1")) for p in points]
    # The last of the four tiles of a 6×10 matrix holds its corner of 2×2.
    tile = np.pad(weights("derived", "0")["w1"][4:, 8:], [(0, 2), (0, 6)]).ravel().tolist()
    committed = proofs.combination(zip(map(int, tile), basis, strict=True))
    assert proofs.bls.eq(committed, proofs.point(stage.tensors[4].tiles[-48:]))


def test_the_example_table_and_the_identity():
    example = re.search(r"The column \(1, −2, 70000\) is `([^`]+)`", PAGE)[1]
    assert table([[1], [-2], [70000]]) == bytes.fromhex(example)
    roles = "registrar", "client", "verifier", "prover", "evaluator"
    line = ",".join(["gkr-hnd-1", *(f"{role}={public(role).hex()}" for role in roles)])
    assert FACTS["identity"] == f"{line},{hashed('identity', line.encode())[:4].hex()}"


@pytest.mark.parametrize("name", CURVES)
def test_the_page_and_the_product_have_the_same_curves(name):
    curve = {"exp": direct.EXP, "gelu_new": direct.GELU_TANH, "gelu": direct.GELU_ERF}[name]
    assert curve.entries.tolist() == entries(name)
    assert hashlib.sha256(b"".join(le(entry, 8) for entry in entries(name))).hexdigest() in PAGE


def of_page(kind):
    """A type with its bounds, and all that it holds."""
    if kind in RECORDS:
        return [(name, of_page(of)) for name, of in RECORDS[kind]]
    if kind in ("bool", "scalars"):
        return {"bool": bool, "scalars": ("scalars", 0, 131_072)}[kind]
    name, low, high = bounded(kind)
    return LEAVES.get(name) or of_page(name), low, high


def of_product(hint):
    if dataclasses.is_dataclass(hint):
        hints = get_type_hints(hint, include_extras=True)
        return [(field.name, of_product(hints[field.name])) for field in fields_in(hint, 1)]
    if not get_args(hint):
        return (str, 1, 64) if issubclass(hint, StrEnum) else hint
    kind, bounds = get_args(hint)
    if bounds is NoneType:
        return of_product(kind), 0, 1
    if kind == get_args(messages.Scalars)[0]:
        return "scalars", *bounds
    return of_product(get_args(kind)[0]) if get_origin(kind) is tuple else kind, *bounds


ON_THE_PAGE = "hnd", "gpt2"
TAGGED = [kind for kind in vars(messages).values() if dataclasses.is_dataclass(kind) and hasattr(kind, "tag")]
TAGGED.remove(messages.Segment)


@pytest.mark.parametrize(
    "kind", [*TAGGED, *map(FAMILIES.get, ON_THE_PAGE), Registration, ProductArgument, GkrArgument]
)
def test_the_page_has_the_fields_and_bounds_of_every_record(kind):
    assert of_page(kind.tag) == of_product(kind)


def test_the_page_lists_the_registrations_that_the_product_knows():
    known = [
        (family, name, NUMERIC_RULES, SCHEME) for name, families in RELATIONS.items() for family in families
    ]
    assert sorted(KNOWN) == sorted(row for row in known if row[0] in ON_THE_PAGE)
