"""The format's pages are exact: code that knows only them agrees with the golden files."""

import dataclasses
import hashlib
import json
import re
from enum import StrEnum
from pathlib import Path
from types import NoneType, SimpleNamespace
from typing import get_args, get_origin, get_type_hints

import golden_files as golden
import numpy as np
import pytest
import second_commitments as commitments
import second_proof as proofs
from golden_files import FACTS, GOLDEN, MODELS, folder, model, public, verified
from second_arithmetic import CURVES, each, entries, near
from second_encoding import (
    DOCS,
    LEAVES,
    PAGE,
    RECORDS,
    bounded,
    cut,
    digest,
    hashed,
    le,
    packed,
    table,
    write,
)
from second_registrar import register
from second_registration import KNOWN, RULES
from second_schedule import Stage
from second_verifier import PENALTIES, choice_of
from support import field_reference, reference

from gkr_hnd.pipeline.provider.invitation import Invitation
from gkr_hnd.protocol.families import FAMILIES
from gkr_hnd.protocol.model import direct
from gkr_hnd.protocol.registration import NUMERIC_RULES, RELATIONS, SCHEMES, Registration
from gkr_hnd.protocol.relations.field import GkrArgument
from gkr_hnd.protocol.relations.products import ProductArgument
from gkr_hnd.protocol.wire import messages
from gkr_hnd.protocol.wire.encoding import fields_in
from gkr_hnd.tasks.broker.message import Posting
from gkr_hnd.workers.home.pace import Pace
from gkr_hnd.workers.home.progress import Progress, Text, Usage
from gkr_hnd.workers.home.seeds import Question


def quantised(values, bits=0):
    return each(lambda x: near(x * 2**bits), values.astype(object))


def stored(kind, stage, name):
    """Quantised, and shaped (in, out)."""
    held = model(kind)
    tied = held.version == 2 and name == "head" and getattr(held.shape, "tied", False)
    values = np.load(folder(kind) / ("embed.tokens.npy" if tied else f"{stage}.{name}.npy"))
    if held.version == 1:
        return quantised(values)
    values = (values.astype("<u4") << 16).view("<f4") if values.dtype == np.uint16 else values
    matrix = len(proofs.tensor_shapes(held, stage)[name]) == 2
    return quantised(
        values.astype(float).T if matrix and stage != "embed" else values.astype(float), held.fraction_bits
    )


def weights(kind, name):
    (stage,) = (stage for stage in model(kind).stages if stage.name == name)
    clear = {n: np.array([row], dtype=object) for n, row in proofs.vectors(model(kind), stage).items()}
    return clear | {t.name: stored(kind, name, t.name) for t in stage.tensors if t.name not in clear}


def test_the_second_implementation_knows_nothing_of_the_first():
    borrowed = [Path(module.__file__) for module in (field_reference, reference)]
    assert not any(
        "gkr_hnd" in path.read_text() for path in [*Path(__file__).parent.glob("second_*.py"), *borrowed]
    )


@pytest.mark.parametrize("kind", MODELS)
def test_a_golden_receipt_is_accepted(kind):
    found, path = verified(kind), golden.file(kind, "output")
    assert digest("request", found.request).hex() == golden.facts(kind)["jobs"][path.stem]
    if MODELS[kind] == "field":
        rows = json.loads(path.read_text())
        output = (
            le(len(rows), 4) + le(len(rows[0]), 4) + le(32, 1) + packed(int(x) for row in rows for x in row)
        )
    else:
        output = table((np.load(path)[:, None] if found.tokens else quantised(np.load(path), 20)).tolist())
    assert found.output == hashed("blob", output)


@pytest.mark.parametrize("kind", [kind for kind in MODELS if MODELS[kind] != "field"])
def test_the_schedule_gives_the_golden_witnesses_and_evaluations(kind):
    found, inputs = verified(kind), np.load(golden.root(kind) / "inputs.npz")
    held, supplied, last = model(kind), None, {}
    if found.request.corrections:
        supplied = quantised(np.column_stack([inputs[name][0] for name in ("c1", "c2", "cq", "ck")]), 20)
    for part in found.parts:
        unit = part.unit
        ids, choice = unit.tokens + part.tokens[:-1], unit.head and choice_of(unit)
        x = np.array(ids, dtype=object)[:, None] if ids else quantised(inputs["x"], 20)
        for step in part.steps:
            name, statement = step.statement.stage, step.statement
            stage = Stage(held, name, weights(kind, name), x, supplied, choice, unit.start, last.get(name))
            x, last[name] = stage.output, stage
            assert hashed("blob", stage.witness()) == statement.witness
            assert hashed("blob", table(x.tolist())) == statement.output
            assert stage.values(*step.claim.axes) == step.claim.values
            if statement.memory:
                past = unit.pasts[int(name)] if unit.pasts else bytes(32)
                assert hashed("blob", stage.memory(past)) == statement.memory


def test_the_golden_receipts_cover_what_the_page_says():
    def cuts(kind):
        return [(part.unit.reused, bool(part.unit.head)) for part in verified(kind).parts]

    assert cuts("2/chat")[-3:] == [(False, False), (False, True), (False, True)]
    assert cuts("2/reuse")[-3:] == [(True, False), (True, True), (False, True)]
    chat, gemma = verified("2/chat"), verified("2/gemma")
    assert bytes(chat.tokens[-2:]).decode() in chat.request.generation.stop
    assert gemma.tokens[-1] in model("2/gemma").ends
    assert all(len(cuts(kind)) > 1 for kind in ("2/gemma", "2/gpt2", "2/hnd"))
    assert verified("2/hnd").parts[0].steps[0].statement.rows > proofs.BAND


@pytest.mark.parametrize("kind", ["2/chat", "2/gemma", "2/gpt2", "2/hnd", "2/derived"])
def test_a_checkpoint_gives_the_golden_id(kind):
    record = register(golden.root(kind) / "checkpoints" / MODELS[kind])
    assert digest("registration", record) == model(kind).id


def test_a_checkpoint_gives_all_of_the_golden_kzg_model_that_needs_no_secret():
    record, held = register(golden.root("2/kzg") / "checkpoints/kzg"), model("2/kzg")
    assert (record.architecture, record.tokenizer) == (held.architecture, held.tokenizer)
    assert write("Language", record.language, 2) == write("Language", held.language, 2)


def test_each_option_decides_a_token_of_the_golden_chat():
    """Or else that receipt would not show that the page defines them."""
    held, last, decisive = model("2/chat"), {}, set()
    idle = PENALTIES | {"min_p": 0, "top_p": 1}
    for part in verified("2/chat").parts:
        unit = part.unit
        x = np.array(unit.tokens + part.tokens[:-1], dtype=object)[:, None]
        for name in ("embed", *held.blocks):
            last[name] = Stage(held, name, weights("2/chat", name), x, None, None, unit.start, last.get(name))
            x = last[name].output
        for option in idle.keys() - decisive if unit.head else ():
            choice = choice_of(unit)
            choice.decoding = SimpleNamespace(**vars(choice.decoding) | {option: idle[option]})
            head = Stage(held, "head", weights("2/chat", "head"), x, None, choice, unit.start)
            if head.output[:, 0].tolist() != part.tokens:
                decisive.add(option)
    assert decisive == idle.keys()


def test_a_commitment_follows_from_the_parameters_file():
    held = model("derived")
    data = (GOLDEN / "home/parameters" / held.parameters.hex()).read_bytes()
    assert hashed("parameters", data) == held.parameters
    (stage,), body = held.stages, data.removeprefix(b"gkr-hnd parameters 1\n")
    assert body[1:].startswith(held.g2)
    points = cut(body[1 + 96 * body[0] :], 96)[2**stage.tile - 1 :][: 2**stage.tile]
    basis = [(int.from_bytes(p[:48]), int.from_bytes(p[48:])) for p in points]
    # The last of the four tiles of a 6×10 matrix holds its corner of 2×2.
    tile = np.pad(weights("derived", "0")["w1"][4:, 8:], [(0, 2), (0, 6)]).ravel().tolist()
    committed = commitments.combination(zip(map(int, tile), basis, strict=True))
    assert committed == commitments.point(stage.tensors[4].tiles[-48:])


def test_the_example_table_and_the_identity():
    example = re.search(r"The column \(1, −2, 70000\) is `([^`]+)`", PAGE)[1]
    assert table([[1], [-2], [70000]]) == bytes.fromhex(example)
    roles = "registrar", "client", "verifier", "prover", "evaluator"
    line = ",".join(["gkr-hnd-1", *(f"{role}={public(role).hex()}" for role in roles)])
    assert FACTS["identity"] == f"{line},{hashed('identity', line.encode())[:4].hex()}"


@pytest.mark.parametrize("name", CURVES)
def test_the_page_and_the_product_have_the_same_curves(name):
    curve = {"exp": direct.EXP, "gelu_new": direct.GELU_TANH, "gelu": direct.GELU_ERF, "silu": direct.SILU}[
        name
    ]
    assert curve.entries.tolist() == entries(name)
    listed = hashlib.sha256(b"".join(le(entry, 8) for entry in entries(name))).hexdigest()
    assert listed in (DOCS / "arithmetic.md").read_text(encoding="utf-8")


def of_page(kind, version):
    """A type with its bounds, and all that it holds."""
    if kind in RECORDS[version]:
        return [(name, of_page(of, version)) for name, of in RECORDS[version][kind]]
    if kind in ("bool", "scalars"):
        return {"bool": bool, "scalars": ("scalars", 0, 131_072)}[kind]
    name, low, high = bounded(kind)
    return LEAVES.get(name) or of_page(name, version), low, high


def of_product(hint, version):
    if dataclasses.is_dataclass(hint):
        hints = get_type_hints(hint, include_extras=True)
        return [(field.name, of_product(hints[field.name], version)) for field in fields_in(hint, version)]
    if not get_args(hint):
        return (str, 1, 64) if issubclass(hint, StrEnum) else hint
    kind, bounds = get_args(hint)
    if bounds is NoneType:
        return of_product(kind, version), 0, 1
    if kind == get_args(messages.Scalars)[0]:
        return "scalars", *bounds
    return of_product(get_args(kind)[0], version) if get_origin(kind) is tuple else kind, *bounds


TAGGED = [kind for kind in vars(messages).values() if dataclasses.is_dataclass(kind) and hasattr(kind, "tag")]
TAGGED += Pace, Progress, Usage, Text, Posting, Question, Invitation


@pytest.mark.parametrize("version", RECORDS)
@pytest.mark.parametrize("kind", [*TAGGED, *FAMILIES.values(), Registration, ProductArgument, GkrArgument])
def test_the_page_has_the_fields_and_bounds_of_every_record(kind, version):
    assert of_page(kind.tag, version) == of_product(kind, version)


def test_the_page_lists_the_registrations_that_the_product_knows():
    known = {(name, s, family) for name in RELATIONS for family in RELATIONS[name] for s in SCHEMES.values()}
    assert (set(KNOWN), RULES) == (known - {("field", SCHEMES["pedersen"], "hnd")}, NUMERIC_RULES)
