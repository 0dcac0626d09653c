"""The same for format 2: one verdict on unusual registrations, segments and openings."""

from copy import deepcopy
from types import SimpleNamespace as Record

import golden_files as golden
import pytest
import second_verifier as second
from reissuing import reissue
from second_encoding import RECORDS, Refused, le, packed
from unusual import (
    FINITE,
    OFF_CURVE,
    OTHER,
    OUTSIDE,
    TRUST,
    ZEROS,
    blocks_only,
    both_accept,
    both_refuse,
    first,
    flip,
    generate,
    product,
    put,
    tensor,
)

from gkr_hnd.crypto.errors import Error

CHAT = golden.records("2/chat")[0].parts
LAST = len(CHAT) - 1  # in `2/chat` the answer's second segment, and in `2/reuse` the job's own


def within(name, **values):
    return lambda record: put(**values)(getattr(record, name))


def language(**values):
    return {"registration": within("language", **values)}


def pieces(count):
    return le(count, 4) + bytes(2 * count)


def decoding(**values):
    return lambda segment: put(**values)(segment.head.decoding)


def parts(change):
    """Before the roots, the history and the opening are made to fit."""
    return {"parts": put(parts=lambda old: deepcopy(change(old)))}


ACCEPTED = {
    "any hint": ("2/derived", {"argument": put(opening=OTHER)}),
    "unsorted ends": ("2/gemma", language(ends=lambda old: [2**19 - 1, *old[::-1], *old[:2]])),
    "any first token": ("2/chat", {"registration": put(end_of_text=CHAT[-2].tokens[0])}),
    "no pieces": ("2/gemma", language(pieces=b"")),
    "a limit that is not reached": ("2/chat", {f"segment_{LAST}": within("head", limit=300)}),
    "a reused segment's options": (
        "2/reuse",
        {f"segment_{LAST - 1}": decoding(seed=5, presence_penalty=2.0)},
    ),
    "a reused segment's limit": ("2/reuse", {f"segment_{LAST - 1}": within("head", limit=20, answered=3)}),
    "an end token in a reused segment": ("2/reuse", language(ends=CHAT[-2].tokens[:1])),
    "an idle stage's vector": ("2/hnd", blocks_only("head", "gamma", clear=b"?")),
}
ACCEPTED["an idle stage's vector"][1].update(
    parts=put(parts=lambda old: [Record(**vars(old[0]) | {"segment": None})]),
    statement=put(rows=2, input=OTHER, memory=None),
)
IDLE_TILE = ACCEPTED["an idle stage's vector"][1] | {
    "registration": tensor("head", "head", tiles=first(OUTSIDE))
}

# (kind, changes), and the cause as the second verifier and as the product name it.
REFUSED = [
    ("derived", {"registration": put(scheme="pedersen-tiles/1")}, "rules", "scheme is unknown"),
    ("2/derived", {"registration": put(relation="field")}, "rules", "scheme is unknown"),
    ("2/chat", {"shape": put(groups=3)}, "dimensions", "its dimensions"),
    ("2/chat", {"shape": put(windows=[0])}, "dimensions", "its dimensions"),
    ("2/chat", {"shape": put(activation="swish")}, "dimensions", "its dimensions"),
    ("2/gemma", {"shape": within("local_rotary", frequencies=[1])}, "dimensions", "its dimensions"),
    ("2/chat", {"shape": put(mlp_bias=True)}, "tensors", "its tensors"),
    ("2/chat", {"shape": put(tied=False)}, "tiles", "its commitments"),
    ("2/kzg", {"registration": tensor("head", "head", tiles=b"")}, "tiles", "its commitments"),
    ("2/derived", {"registration": tensor("0", "a", tiles=FINITE)}, "tiles", "its commitments"),
    ("2/chat", {"registration": lambda r: put(tile=5)(r.stages[-1])}, "one v", "its tiles"),
    ("2/derived", {"registration": put(parameters=flip)}, "generators", "its generators"),
    ("2/derived", {"registration": put(g2=b"?")}, "generators", "its generators"),
    ("2/gemma", {"registration": put(language=None)}, "language", "its language"),
    ("2/gemma", language(pieces=pieces(265)), "pieces", "its tokens"),
    ("2/gemma", language(pieces=pieces(0)), "pieces", "cut short"),
    ("2/gemma", language(pieces=lambda old: old + b"?"), "pieces", "the lengths that are given"),
    ("2/gemma", language(pieces=pieces(1)), "tokens", "the head chose"),
    ("2/derived", {"registration": tensor("0", "w2", tiles=first(OFF_CURVE))}, "point", "not on the curve"),
    ("2/hnd", IDLE_TILE, "point", "outside the subgroup"),
    ("2/chat", language(pieces=b""), "stop strings", "has stop strings"),
    ("gpt2", {"request": generate(stop=["a"])}, "stop strings", "has stop strings"),
    (
        "2/derived",
        {"receipt": lambda r: put(version=1, decisions=r.parts[0].decisions, tokens=[])(r)},
        "format",
        "its model's format",
    ),
    ("2/derived", {"part": put(aggregation=None)}, "form of the opening", "not that of its model"),
    ("2/kzg", {"receipt": put(table=ZEROS)}, "form of the opening", "not that of its model"),
    ("2/kzg", {"part": put(segment=None)}, "segments", "runs as segments"),
    ("2/derived", {"part": put(segment=CHAT[0].segment)}, "segments", "runs as segments"),
    ("2/derived", parts(lambda old: [old[0], deepcopy(old[0])]), "segments", "goes on after"),
    ("2/gemma", parts(lambda old: [*old, deepcopy(old[-1])]), "goes on", "goes on after"),
    ("2/chat", parts(lambda old: old[:-1]), "ends early", "ends before the text"),
    ("2/gemma", parts(lambda old: old[1:]), "start", "the next row"),
    (
        "2/gemma",
        {"signed_segment": put(key=OTHER)},
        "the sender of a segment",
        "a segment is signed by a key",
    ),
    ("2/gemma", {"segment_1": put(pasts=lambda old: old[::-1])}, "pasts", "a segment's past"),
    ("2/gemma", {"segment_0": put(pasts=[ZEROS] * 2)}, "pasts", "does not fit"),
    ("2/gemma", {"segment_0": put(tokens=first([7]))}, "known tokens", "other tokens than the job's"),
    ("2/gemma", {"segment_1": put(tokens=lambda old: old[:-1])}, "known tokens", "known already"),
    ("2/gemma", {"segment_1": within("head", limit=500)}, "most rows", "does not fit"),
    (
        "2/gemma",
        {"shape": put(context=4096), "segment_1": within("head", limit=1000)},
        "most rows",
        "does not fit",
    ),
    ("2/reuse", {f"segment_{LAST - 1}": within("head", answered=400)}, "answered", "does not fit"),
    ("2/gemma", {"segment_1": put(job=OTHER)}, "the prompt's end", "only a segment of this job"),
    ("2/gemma", {"segment_1": within("head", answered=1)}, "options", "other options"),
    ("2/gemma", {"segment_1": decoding(min_p=0.5)}, "options", "other options"),
    ("2/gemma", {"statement": put(memory=None)}, "memory", "name a memory|a segment's past"),
    ("2/derived", {"statement": put(memory=OTHER)}, "memory", "name a memory"),
    ("2/gemma", {"evaluation": put(memory=OTHER)}, "keys and values", "other keys and values"),
    ("2/gemma", {"query": put(place=None)}, "response", "another query"),
    ("2/chat", {"query": lambda q: q.choice and put(answered=0)(q.choice)}, "response", "another query"),
    ("2/gemma", {"part_0": put(tokens=[1])}, "tokens", "generates none"),
    ("2/chat", {f"segment_{LAST - 1}": within("head", limit=15)}, "tokens", "past its end"),
    ("2/chat", {f"segment_{LAST - 1}": within("head", limit=17)}, "stopping", "stops before"),
    ("2/chat", {"request": generate(stop=[])}, "stopping", "stops before"),
    ("2/chat", language(ends=CHAT[-2].tokens[:1]), "stopping", "past its end"),
    ("2/chat", {"receipt": put(history=flip)}, "history", "history does not follow"),
    ("2/derived", {"argument": put(opening=b"")}, "hint", "name its hint"),
    (
        "2/gemma",
        {"aggregation_1": put(evaluations=lambda old: old[1:])},
        "aggregation lengths",
        "evaluations, not",
    ),
    (
        "2/derived",
        {"aggregation": put(sumcheck=lambda old: old[2:])},
        "aggregation lengths",
        "a sum-check has",
    ),
    ("2/gemma", {"aggregation_0": put(sumcheck=first([1]))}, "aggregation", "sum-check does not hold"),
    ("2/derived", {"receipt": put(table=lambda old: old * 2)}, "table length", "bytes, not"),
    ("2/derived", {"receipt": put(table=first(b"\xff" * 32))}, "scalar", "reason opening"),
    ("2/derived", {"receipt": put(table=first(packed([1])))}, "table value", "the claimed value"),
    (
        "2/derived",
        {"registration": tensor("0", "w2", tiles=first(FINITE))},
        "table commitment",
        "does not open",
    ),
]


@pytest.mark.parametrize("case", ACCEPTED)
def test_both_accept(case):
    kind, changes = ACCEPTED[case]
    both_accept(*reissue(kind, **changes), TRUST)


@pytest.mark.parametrize(("kind", "changes", "check", "complaint"), REFUSED)
def test_both_refuse(kind, changes, check, complaint):
    both_refuse(check, complaint, *reissue(kind, **changes), TRUST)


def test_both_take_a_format_1_generation_with_a_penalty():
    both_accept(*reissue("gpt2", request=lambda r: put(presence_penalty=0.5)(r.generation.decoding)), TRUST)


def test_both_take_an_id_for_the_registrars_word_only_under_pedersen():
    pedersen, kzg = reissue("2/derived"), reissue("2/kzg")
    both_accept(*pedersen, golden.trusting("client", models=pedersen[1]))
    both_refuse("untrusted", "the registrar", *pedersen, golden.trusting("client"))
    both_refuse("untrusted", "the registrar", *kzg, golden.trusting("client", models=kzg[1]))


def nudged(value):
    if isinstance(value, list):
        return value[:-1]
    if isinstance(value, Record):
        return None
    return {int: lambda: value + 1, float: lambda: abs(value - 0.25), bytes: lambda: flip(value)}[
        type(value)
    ]()


@pytest.mark.parametrize("number", [LAST - 1, LAST], ids=["reused", "own"])
@pytest.mark.parametrize(
    ("path", "name"),
    [
        (path, name)
        for tag, path in {"segment": [], "Head": ["head"], "Decoding": ["head", "decoding"]}.items()
        for name, _ in RECORDS[2][tag]
        if name != "decoding"
    ],
)
def test_both_give_one_verdict_on_each_field_of_a_segment(number, path, name):
    def change(record):
        for step in path:
            record = getattr(record, step)
        put(**{name: nudged})(record)

    given, verdicts = (*reissue("2/reuse", **{f"segment_{number}": change}), TRUST), []
    for verify in (second.verify, product):
        try:
            verdicts.append(bool(verify(*given)))
        except (Refused, Error):
            verdicts.append(False)
    free = name == "limit" or (number < LAST and (name == "job" or bool(path)))
    assert verdicts == [free, free]
