"""The product and the second verifier give one verdict on unusual receipts, and for the same cause."""

from dataclasses import replace
from types import SimpleNamespace as Record

import golden_files as golden
import pytest
import second_verifier as second
from reissuing import INFINITY, reissue
from second_encoding import Refused, table
from unusual import (
    FAULT,
    FINITE,
    HUGE,
    OFF_CURVE,
    OTHER,
    OUTSIDE,
    TRUST,
    ZEROS,
    assign,
    blocks_only,
    both,
    both_accept,
    both_refuse,
    first,
    flip,
    generate,
    put,
    tensor,
)

from gkr_hnd.protocol.relations.field import Field
from gkr_hnd.workers.home.models import read_registration


def gpt2_vectors(**rows):
    names = {"u": "attn.c_proj.bias", "gain": "ln_2.weight", "bias": "mlp.c_proj.bias"}
    return {"registration": both(*(tensor("0", names[n], clear=table([row])) for n, row in rows.items()))}


ACCEPTED = {
    **{kind: (kind, {}) for kind in golden.MODELS},
    "expired": ("derived", {"request": put(expires=0)}),
    "shared home": ("derived", {"request": put(shared_home=lambda old: not old)}),
    "an idle evaluator's key": ("derived", {"request": assign(evaluators=lambda old: [ZEROS, *old])}),
    "any witness": ("derived", {"statement": put(witness=ZEROS)}),
    "any labels": ("derived", {"registration": put(source=ZEROS, parameters=ZEROS, tokenizer=ZEROS)}),
    "end-of-text outside the vocabulary": ("hnd", {"registration": put(end_of_text=2**19 - 1)}),
    "a vector's tile": ("derived", {"registration": tensor("0", "gamma1", tiles=first(OFF_CURVE))}),
    "a scalar's tile": ("field", {"registration": tensor("0", "a", tiles=OFF_CURVE)}),
    "an idle stage's tile": ("hnd", blocks_only("head", "head", tiles=first(OFF_CURVE))),
    "an idle stage's vector": ("hnd", blocks_only("head", "gamma", clear=b"?")),
    "huge biases": ("gpt2", gpt2_vectors(u=[HUGE] * 6, bias=[1] * 6)),
}

# (kind, changes), and the cause as the second verifier and as the product name it.
REFUSED = [
    ("derived", {"registration": put(registrar=OTHER)}, "registrar", "its signer"),
    ("derived", {"registration": put(scheme="other")}, "rules", "scheme is unknown"),
    ("gpt2", {"registration": put(relation="field")}, "rules", "scheme is unknown"),
    ("derived", {"registration": put(fraction_bits=25)}, "bounds", "`fraction_bits` is out"),
    ("derived", {"registration": put(family="é" * 64)}, "rules", "scheme is unknown"),
    ("derived", {"registration": put(family="é" * 65)}, "bounds", "`family` is out"),
    ("derived", {"shape": put(rms_epsilon=-0.0)}, "bounds", "negative zero"),
    ("derived", {"shape": put(rms_epsilon=0)}, "type", "wrong type"),
    ("derived", {"shape": put(heads=4)}, "dimensions", "its dimensions"),
    ("derived", {"shape": put(context=8)}, "dimensions", "its dimensions"),
    ("gpt2", {"shape": put(activation="silu")}, "dimensions", "its dimensions"),
    ("gpt2", {"shape": put(vocabulary=0, context=0)}, "dimensions", "its dimensions"),
    ("derived", {"shape": put(blocks=2)}, "stages", "its stages"),
    ("derived", {"registration": lambda r: r.stages[0].tensors.reverse()}, "tensors", "its tensors"),
    ("derived", {"registration": put(g2=lambda old: old[: 4 * 96])}, "g2", "its G2 points"),
    ("hnd", blocks_only("head", "gamma", tiles=b""), "tiles", "its commitments"),
    ("hnd", blocks_only("head", "gamma", clear=b""), "clear", "its vectors"),
    ("derived", {"registration": tensor("0", "wq", clear=b"?")}, "clear", "its vectors"),
    ("derived", {"registration": put(g2=lambda old: old + b"?")}, "length", "1 bytes, not 96"),
    ("derived", {"registration": put(g2=first(INFINITY + bytes(48)))}, "point", "G2 point is at infinity"),
    ("derived", {"registration": tensor("0", "a", clear=table([[1, 2]]))}, "table", "a table is 1×2"),
    ("derived", {"registration": tensor("0", "a", clear=table([[HUGE + 1]]))}, "table", "value outside"),
    ("derived", {"registration": tensor("0", "w2", tiles=first(OUTSIDE))}, "point", "outside the subgroup"),
    ("field", {"registration": tensor("0", "gamma1", tiles=first(OFF_CURVE))}, "point", "not on the curve"),
    ("derived", {"signed_receipt": put(signature=flip)}, "signature", "signature is not valid"),
    ("derived", {"signed_proof": put(signature=lambda old: old[1:])}, "bounds", "`signature` is out"),
    ("derived", {"request": put(client=OTHER)}, "signers", "another client"),
    ("derived", {"request": put(verifier=OTHER)}, "signers", "a receipt is signed by a key"),
    ("derived", {"request": put(expires=2**40 + 1)}, "bounds", "`expires` is out"),
    ("derived", {"request": put(nonce=ZEROS)}, "nonce", "zero nonce"),
    ("hnd", {"request": put(rows=137)}, "context", "longer than the context"),
    ("hnd", {"request": put(generation=None)}, "assignments", "each stage once"),
    ("derived", {"request": assign(evaluators=lambda old: old * 2)}, "distinct keys", "one key twice"),
    ("derived", {"request": put(corrections=[ZEROS] * 2)}, "corrections", "only some blocks"),
    ("hnd", {"request": put(corrections=[ZEROS])}, "corrections", "not known yet"),
    ("gpt2", {"request": generate(prompt=first([257]))}, "prompt", "outside the vocabulary"),
    ("gpt2", {"request": put(input=ZEROS)}, "prompt", "two prompts"),
    ("gpt2", {"request": generate(max_new_tokens=13)}, "context", "outgrow"),
    ("field", {"request": put(corrections=[])}, "field corrections", "lacks corrections"),
    ("field", {"request": put(rows=2048)}, "field entries", "field elements a block"),
    ("derived", {"receipt": put(decisions=lambda old: old * 2)}, "decisions", "2 blocks are decided"),
    ("derived", {"decision": put(job=ZEROS)}, "decision", "another job"),
    ("derived", {"decision": put(fault=FAULT)}, "decision", "a decision that rejects"),
    ("derived", {"decision": put(response=None)}, "decision", "without a response"),
    ("derived", {"request": assign(prover=OTHER)}, "the sender of a proof", "a proof is signed by a key"),
    ("derived", {"statement": put(registration=ZEROS)}, "statement", "another model's block"),
    ("derived", {"argument": put(y=lambda old: old[1:])}, "lengths", "one claim for each"),
    ("derived", {"argument": put(y=first([1]))}, "sum-check", "reason sumcheck"),
    ("derived", {"argument": put(opening=lambda old: old + INFINITY)}, "lengths", "an opening has"),
    ("derived", {"argument": put(opening=first(b"\xe0"))}, "point", "not on the curve"),
    ("derived", {"argument": put(opening=first(FINITE))}, "opening", "reason opening"),
    ("field", {"argument": put(corrections=flip)}, "corrections", "other corrections"),
    ("field", {"argument": put(messages=lambda old: [*old, 0])}, "lengths", "goes on after"),
    ("field", {"argument": put(messages=first([1]))}, "sum-check", "reason sumcheck"),
    ("field", {"argument": put(opening=first(FINITE))}, "opening", "reason opening"),
    ("derived", {"request": assign(evaluators=[OTHER])}, "the sender of a response", "a response is signed"),
    ("derived", {"response": put(query=ZEROS)}, "response", "another query"),
    ("derived", {"response": put(fault=FAULT)}, "response", "refused the witness"),
    ("derived", {"response": put(evaluation=None)}, "response", "response is empty"),
    ("derived", {"evaluation": put(output=ZEROS)}, "boundaries", "another output"),
    ("supplied", {"evaluation": put(corrections=None)}, "evaluation", "other corrections"),
    ("field", {"evaluation": put(values=[0, 1])}, "evaluation", "values differ"),
    ("derived", {"decision": put(link=None)}, "link", "the link does not follow"),
    ("derived", {"receipt": put(history=flip)}, "history", "history does not follow"),
    ("derived", {"statement": put(rows=4)}, "chain", "for 4 tokens"),
    ("derived", {"statement": put(input=ZEROS)}, "chain", "does not start from"),
    ("gpt2", {"statement": put(output=ZEROS)}, "chain", "not the output of block"),
    ("derived", {"receipt": put(tokens=[1])}, "tokens", "generates none"),
    ("hnd", {"receipt": put(tokens=lambda old: [*old[:-1], old[-1] ^ 1])}, "output", "the head chose"),
    ("hnd", {"request": generate(max_new_tokens=4)}, "stopping", "stops before"),
    (
        "gpt2",
        {"registration": put(end_of_text=golden.records("gpt2")[0].tokens[0])},
        "stopping",
        "reason stopping",
    ),
]


@pytest.mark.parametrize("case", ACCEPTED)
def test_both_accept(case):
    kind, changes = ACCEPTED[case]
    both_accept(*reissue(kind, **changes), TRUST)


@pytest.mark.parametrize(("kind", "changes", "check", "complaint"), REFUSED)
def test_both_refuse(kind, changes, check, complaint):
    both_refuse(check, complaint, *reissue(kind, **changes), TRUST)


def test_both_need_the_registrar_and_either_the_client_or_the_evaluator():
    files = reissue("derived")
    both_accept(*files, golden.trusting("registrar", "evaluator"))
    both_refuse("untrusted", "neither its evaluator", *files, golden.trusting("registrar"))
    both_refuse("untrusted", "the registrar", *files, golden.trusting("client", "evaluator"))


@pytest.mark.parametrize(
    ("sizes", "most", "check", "complaint"),
    [
        ((1, 512, 8, 2048), 453, "field entries", "field elements a block"),
        ((256, 256, 256, 1), 2, "field receipt", "may need a receipt"),
        ((256, 64, 32, 64), 168, "field receipt", "may need a receipt"),
    ],
)
def test_both_take_a_field_request_up_to_the_same_length(sizes, most, check, complaint):
    model = read_registration(golden.registration("field"))
    shape = replace(model.family, **dict(zip(("blocks", "width", "heads", "hidden"), sizes, strict=True)))
    model.family = shape
    fits, longer = (Record(rows=rows, generation=None, corrections=[ZEROS]) for rows in (most, most + 1))
    second.check_field_request(shape, fits)
    assert Field().refusal(model, fits) is None
    with pytest.raises(Refused, match=check):
        second.check_field_request(shape, longer)
    assert complaint in Field().refusal(model, longer)
