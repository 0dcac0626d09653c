"""A chat family's record is bound field by field, and a prover cannot run another one in its place."""

from dataclasses import replace
from functools import cache

import pytest
from support.chat_models import CHAT_TYPES, chat_source, small_family
from support.cheaters import executing_with, signing
from support.generating import generate
from support.parties import Parties, rejected
from support.tampering import mutations, paths, well_formed

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.protocol import audit
from gkr_hnd.protocol.families import FAMILIES
from gkr_hnd.protocol.families.llama import Llama
from gkr_hnd.protocol.model.rotary import Rotary
from gkr_hnd.protocol.registration import Model

PROMPT = list(range(9))


@cache
def honest(model_type):
    parties = Parties(chat_source(model_type))
    return parties, generate(parties, PROMPT, 2)[0]


def registered(parties, architecture):
    record = replace(parties.model.registration, architecture=architecture)
    return Model(signing(parties.keys["registrar"], record.encode()))


def test_every_chat_family_is_attacked():
    assert {tag for tag, family in FAMILIES.items() if issubclass(family, Llama)} == set(CHAT_TYPES)


@pytest.mark.parametrize("model_type", CHAT_TYPES)
def test_each_field_matters(model_type):
    (parties, receipt), kind, attacked = honest(model_type), FAMILIES[model_type], set()
    for path, data in mutations(kind, parties.model.family.encode()):
        with pytest.raises(Rejected) as caught:
            audit.audit(receipt, lambda model_id, data=data: registered(parties, data), parties.trust)
        if well_formed(kind, data):
            assert caught.value.reason in (Reason.BINDING, Reason.REGISTRATION)
            attacked.add(path.partition(".")[0])
        else:
            assert caught.value.reason == Reason.MALFORMED
    assert attacked == {path.partition(".")[0] for path in paths(kind)}


@pytest.mark.parametrize(
    "changes",
    [
        {"groups": 3},
        {"heads": 256, "head_size": 512, "rotary": Rotary((1,) * 256), "local_rotary": Rotary((1,) * 256)},
        {"rotary": Rotary((1,))},
        {"local_rotary": Rotary((1,))},
        {"windows": (0,)},
        {"activation": "tanh"},
        {"context": 0},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_fields_that_do_not_fit_together_are_refused(changes):
    parties, _ = honest("gemma3_text")
    with pytest.raises(Rejected, match="its dimensions"):
        registered(parties, replace(parties.model.family, **changes).encode())


OTHER_BASE = small_family("mistral", rope_theta=500).rotary
CHEATS = {
    "another rotary base": {"rotate": lambda rotate, x, rotary: rotate(x, OTHER_BASE)},
    "another window": {
        "softmax_attention": lambda attend, q, k, v, scale, window: attend(q, k, v, scale, window + 1)
    },
    "a false mix": {"softmax_attention": lambda attend, *operands: attend(*operands) + 1},
}


@pytest.mark.parametrize("cheat", CHEATS)
def test_a_prover_that_attends_otherwise_is_rejected(cheat):
    parties, _ = honest("mistral")
    with executing_with(**CHEATS[cheat]), rejected(Reason.EVALUATION, "0", "settle"):
        generate(parties, PROMPT, 2)
