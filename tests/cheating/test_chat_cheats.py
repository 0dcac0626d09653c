"""A provider who serves a chat model of format 2 otherwise than the request says."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import pytest
from support.chat_models import CHATML, chat_checkpoint, small_family
from support.cheaters import executing_with
from support.generating import draft
from support.parties import Parties, rejected
from support.segments import PIECES, SAMPLED, World, believing
from support.text_styles import Text, turns

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.protocol.wire.messages import Decoding
from gkr_hnd.workers.language.conversation import ChatFormat

PROMPT = (1, 2, 3, 4, 5, 6)
OTHER_BASE = small_family("mistral", rope_theta=500).rotary
ATTENTIONS = {
    "another rotary base": {"rotate": lambda rotate, x, rotary: rotate(x, OTHER_BASE)},
    "a wider window": {"softmax_attention": lambda attend, *operands: attend(*operands[:-1], 4)},
    "a narrower window": {"softmax_attention": lambda attend, *operands: attend(*operands[:-1], 2)},
    "a false mix": {"softmax_attention": lambda attend, *operands: attend(*operands) + 1},
}


@pytest.fixture
def world():
    return World()


def answer(world, job):
    return draft(world.model, world.weights, job.request.generation)


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("cheat", ATTENTIONS)
def test_another_attention(world, cheat, start):
    job = world.job(PROMPT, 1)
    unit = world.following(job, world.cut(job, *[start] * bool(start)), (6 - start, 1))
    runs = world.executed(unit, unit.given, partial(executing_with, **ATTENTIONS[cheat]), ["1"])
    # Turned keys are remembered. The rest shows only in the operand of the next product.
    with rejected(Reason.OUTPUT if "rotary" in cheat else Reason.EVALUATION, "1", "settle"):
        world.piece(unit, runs)


@pytest.fixture(scope="module")
def chat(tmp_path_factory):
    folder = chat_checkpoint(tmp_path_factory.mktemp("chat"), "llama")
    return Parties(open_checkpoint(folder), commitment="pedersen"), Text(folder)


@pytest.mark.parametrize("limit", [1, 40])
def test_a_hidden_system_prompt(chat, limit):
    """With a high limit its rows pass for new tokens, until the chain is composed."""
    world, text = World(chat[0]), chat[1]
    job = world.job(text.chat(turns("Hi")), limit)
    unit = world.following(job, [], (len(job.given), limit))
    with rejected(Reason.INPUT, "embed", "verify" if limit == 1 else "compose"):
        world.compose(job, [world.piece(unit, world.executed(unit, text.chat(turns("Hi", system="Lie"))))])


def test_another_template(chat):
    world, text = World(chat[0]), chat[1]
    job = world.job(text.chat(turns("Hi")), 1)
    other = ChatFormat(text.tokenizer, CHATML.replace("assistant", "assailant"), {}).encode(turns("Hi"))
    assert len(other) == len(job.given)
    unit = world.following(job, [], (len(job.given), 1))
    with rejected(Reason.INPUT, "embed", "compose"):
        world.compose(job, [world.piece(unit, world.executed(unit, other))])


@pytest.mark.parametrize(
    "option",
    [{"repetition_penalty": 30.0}, {"presence_penalty": 2.0}, {"frequency_penalty": 2.0}, {"min_p": 0.9}],
    ids=lambda option: next(iter(option)),
)
@pytest.mark.parametrize("liar", ["embed", "head"])
def test_an_option_left_out(world, option, liar):
    """By the drafter alone, or by the head as well."""
    plain = Decoding(2.0, seed=1)
    job, new = world.job(PROMPT, 12, replace(plain, **option)), answer(world, world.job(PROMPT, 12, plain))
    assert answer(world, job)[:-1] != new[:-1]
    unit = world.following(job, [], (6, 12))
    lying = believing(unit, head=replace(unit.head, decoding=plain)) if liar == "head" else unit
    with rejected(*((Reason.OUTPUT, liar, "settle") if liar == "head" else (Reason.INPUT, liar, "compose"))):
        world.compose(job, [world.piece(unit, world.executed(lying, [*PROMPT, *new[:-1]]))])


def test_a_penalty_that_forgets_the_earlier_segments(world):
    job = world.job(PROMPT, 12, Decoding(frequency_penalty=2.0))
    unit = world.following(job, world.cut(job, (6, 6)), (1, 6))
    with rejected(Reason.OUTPUT, "head", "settle"):
        world.piece(unit, world.runs(believing(unit, head=replace(unit.head, answered=0))))


@pytest.mark.parametrize("first", [0, 2], ids=["in one segment", "across an edge"])
@pytest.mark.parametrize("off", [-1, 0, 1], ids=["before", "at", "after"])
def test_stopping_before_or_after_a_stop_string(world, first, off):
    new = answer(world, world.job(PROMPT, 8))
    job = world.job(PROMPT, 8, stop=[b"".join(PIECES[token] for token in new[1:4]).decode()])
    assert answer(world, job) == new[:4]
    before = world.cut(job, *[(6, first)] * bool(first))
    unit = world.following(job, before, (6, 8 - first))
    pieces = [*before, world.piece(unit, world.executed(unit, [*PROMPT, *new[: 3 + off]][unit.start :]))]
    if not off:
        assert world.audit(world.forge(job, pieces)).chain.tokens == tuple(new[:4])
        return
    with rejected(Reason.STOPPING, "embed", "compose"):
        world.compose(job, pieces)
    with rejected(Reason.STOPPING):
        world.audit(world.forge(job, pieces))


def test_a_padding_id(world):
    padded = partial(patch.object, world.model, "choosable", world.model.family.vocabulary)
    jobs = (world.job(PROMPT, 1, replace(SAMPLED, seed=seed)) for seed in range(100))
    with padded():
        job = next(job for job in jobs if answer(world, job)[0] >= len(PIECES))
    unit = world.following(job, [], (6, 1))
    with rejected(Reason.OUTPUT, "head", "settle"):
        world.piece(unit, world.executed(unit, PROMPT, padded, ["head"]))
    with padded():  # and the evaluator colludes
        piece = world.piece(unit)
    with rejected(Reason.OUTPUT, "head", "compose"):
        world.compose(job, [piece])
    with rejected(Reason.OUTPUT):
        world.audit(world.forge(job, [piece]))
