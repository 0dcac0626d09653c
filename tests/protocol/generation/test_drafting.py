"""The draft, the pass that proves it, and where both stop."""

from dataclasses import replace

import numpy as np
import pytest
from support.generating import GREEDY, drafted, exact_logits, generate, gpt2_parties, gpt2_source, order_text
from support.parties import Parties, random_checkpoint, rejected, small_hnd

from gkr_hnd.crypto.errors import BadInput, Reason
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.decoding import choose
from gkr_hnd.protocol.model.draft import Draft
from gkr_hnd.protocol.model.memory import Past
from gkr_hnd.protocol.model.ops import BAND
from gkr_hnd.protocol.registration import HEAD
from gkr_hnd.protocol.relations.fixed import Fixed
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decoding
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.prover import Prover
from gkr_hnd.workers.registrar import Source

PROMPT, FLAT = [5, 200, 17], Decoding(temperature=5.0, seed=11)


def prompt_of(length):
    return np.random.default_rng(length).integers(0, 256, length).tolist()


@pytest.fixture(scope="module", params=["gpt2", "hnd"])
def drafter(request):
    """Its parties, and its checkpoint. Neither has an end-of-text token."""
    family = small_hnd(blocks=2, vocabulary=257, context=160)
    if request.param == "gpt2":
        family = gpt2_parties().model.family
    source = Source(family, random_checkpoint(family).__getitem__)
    return Parties(source), source


@pytest.mark.parametrize(
    ("length", "count", "decoding"),
    [(1, 1, GREEDY), (1, 9, FLAT), (BAND - 3, 8, FLAT), (BAND + 1, 3, GREEDY), (160, 1, FLAT)],
)
def test_the_draft_is_what_the_one_pass_chooses_and_proves(drafter, length, count, decoding):
    (parties, source), prompt = drafter, prompt_of(length)
    tokens = drafted(parties, order_text(parties, prompt, count, decoding).job)
    (logits,) = exact_logits(source, [prompt + tokens[:-1]])
    assert tokens == [choose(logits[at - 1], decoding, at, 20) for at in range(length, length + count)]
    receipt, proved = generate(parties, prompt, count, decoding)
    assert proved == tokens
    assert {step.statement.rows for step in parties.audit(receipt).chain.steps} == {length + count - 1}


def test_a_seed_gives_one_text_whatever_the_job_and_wherever_the_prompt_ends():
    parties = gpt2_parties(None)

    def text(prompt, count, decoding=FLAT):
        return drafted(parties, order_text(parties, prompt, count, decoding).job)

    tokens = text(PROMPT, 8)
    assert text(PROMPT + tokens[:3], 5) == tokens[3:]
    assert text(PROMPT, 8, replace(FLAT, seed=12)) != tokens


@pytest.mark.parametrize(("at", "limit"), [(0, 8), (3, 8), (3, 4)])
def test_end_of_text_is_the_last_token(at, limit):
    endless = drafted(gpt2_parties(None), order_text(gpt2_parties(None), PROMPT, 8, FLAT).job)
    assert generate(gpt2_parties(endless[at]), PROMPT, limit, FLAT)[1] == endless[: at + 1]


def test_end_of_text_in_the_prompt_stops_nothing():
    assert len(generate(gpt2_parties(), [256, 1, 256], 3)[1]) == 3


@pytest.mark.parametrize(("length", "count"), [(3, 32), (129, 32), (150, 11), (160, 1)])
def test_the_default_limit_is_32_or_what_fits(length, count):
    job = order_text(gpt2_parties(), prompt_of(length), None).job
    assert job.request.generation.max_new_tokens == count


@pytest.mark.parametrize(
    ("prompt", "count", "complaint"),
    [
        (prompt_of(161), 1, "has 161 tokens, and the model's context is 160"),
        (prompt_of(150), 12, "has 150 tokens, and the model's context is 160.* 11 new tokens, not 12"),
        (PROMPT, 0, "at least 1, not 0"),
        ([257], 1, "outside the model's vocabulary of 257"),
    ],
)
def test_the_client_refuses_what_cannot_be_generated(prompt, count, complaint):
    with pytest.raises(BadInput, match=complaint):
        order_text(gpt2_parties(), prompt, count)


@pytest.mark.parametrize(
    "changes",
    [{"prompt": (5, 200, 18)}, {"prompt": (5, 200)}, {"prompt": (5, 200, 257)}, {"max_new_tokens": 159}],
)
def test_the_other_parties_refuse_a_request_that_contradicts_itself_or_the_model(changes):
    parties = gpt2_parties()
    request = order_text(parties, PROMPT, 4).job.request
    signed = Signed.by(
        parties.keys["client"], replace(request, generation=replace(request.generation, **changes))
    )
    with rejected(Reason.BINDING):
        Job(signed, parties.model, [signed.key])


def test_a_drafter_that_lacks_a_block_says_why_it_needs_it():
    parties = gpt2_parties()

    def weights(stage):
        if stage.name == "1":
            raise BadInput("no weights for block 1")
        return parties.weights(stage)

    job = order_text(parties, PROMPT, 4).job
    with pytest.raises(BadInput, match=r"`embed` drafts .* every block: no weights for block 1"):
        Prover(parties.keys["prover"], weights).draft(job)[:2]


def test_an_inference_on_a_language_model_is_the_backbone_alone():
    parties = gpt2_parties()
    receipt, output = parties.run(parties.order(np.ones((3, 12))))
    assert [step.statement.stage for step in parties.audit(receipt).chain.steps] == ["0", "1"]
    assert output.shape == (3, 12)


def test_the_heads_witness_is_counted_at_the_rows_that_choose_a_token():
    parties = gpt2_parties()
    job = order_text(parties, [7] * 150, 2).job
    head, rows = job.model.stages[HEAD], job.rows[-1]
    x = tensors.encode([np.random.default_rng(0).integers(-(2**30), 2**30, (rows, head.shapes["head"][0]))])
    witness = parties.prover.execute(job, HEAD, rows, x, None).execution.witness()
    bound = Fixed().witness_size(head, rows, job.choice(HEAD))
    assert len(witness.data) <= bound < Fixed().witness_size(head, rows) / 10


def test_a_draft_records_no_more_rows_than_it_has_room_for():
    parties = Parties(gpt2_source(), commitment="pedersen")
    pasts = {name: Past(stage, None, 2, None) for name, stage in parties.model.stages.items()}
    draft = Draft(parties.model, parties.weights, pasts, room=2)
    with pytest.raises(ValueError, match="no rows"):
        draft.take("0")
    draft.read([1, 2])
    with pytest.raises(ValueError, match="room for 2 rows"):
        draft.read([3])
