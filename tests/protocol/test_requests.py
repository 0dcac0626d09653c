"""What makes a signed request a job, and what the client refuses to request."""

from dataclasses import replace

import numpy as np
import pytest
from support.cheaters import STRANGER, badly_signed, scene
from support.generating import order_text
from support.parties import Parties, dropped, random_corrections, random_input, rejected, small_hnd
from support.segments import World

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.limits import MAX_STOP_LENGTH, MAX_STOPS, MAX_TOKENS
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.requester import decoding_options

X, SUPPLIED = random_input(small_hnd()), random_corrections(small_hnd())


@pytest.fixture(scope="module")
def s():
    return scene()


def test_only_a_known_clients_signature_makes_a_job(s):
    with dropped(Reason.WRONG_KEY):
        Job(s.job.signed, s.job.model, [STRANGER.public])
    with dropped(Reason.SIGNATURE):
        Job(badly_signed(s.job.signed), s.job.model, [s.job.signed.key])


@pytest.mark.parametrize(
    "changes",
    [
        {"client": STRANGER.public},
        {"model": bytes(32)},
        {"nonce": bytes(32)},
        {"corrections": (bytes(32),) * 2},
        {"corrections": (bytes(32),) * 4},
    ],
)
def test_a_request_that_does_not_fit(s, changes):
    with rejected(Reason.BINDING):
        s.job_with(**changes)


def test_a_request_that_does_not_fit_a_language_model():
    parties = Parties.random(small_hnd(blocks=1, vocabulary=5, context=2))
    inference, text = parties.order(X[:2]).job.request, order_text(parties, [4], 1).job.request
    outside = replace(
        text, input=token_boundary([5]).digest, generation=replace(text.generation, prompt=(5,))
    )
    for request, complaint in (
        (replace(inference, rows=3), "longer than the context"),
        (outside, "outside the vocabulary"),
        (replace(text, corrections=(bytes(32),)), "tokens that are not known yet"),
        (replace(text, generation=replace(text.generation, stop=("a",))), "does not bind its tokens' bytes"),
    ):
        with pytest.raises(Rejected, match=f"reason binding: .*{complaint}"):
            Job(Signed.by(parties.keys["client"], request), parties.model, [request.client])


def test_corrections_for_a_family_that_has_none(s, monkeypatch):
    monkeypatch.setattr(type(s.job.model.family), "corrections", lambda self: {})
    with rejected(Reason.BINDING):
        s.job_with(corrections=(bytes(32),) * 3)
    with pytest.raises(BadInput, match="takes no corrections"):
        s.parties.order(X, SUPPLIED)


def test_each_block_is_assigned_once_in_order_to_different_keys(s):
    a, b, c = s.job.request.assignments
    for assignments in (
        (a, b),
        (a, c, b),
        (a, b, c, c),
        (a, b, replace(c, stage="3")),
        (a, b, replace(c, evaluators=(c.prover,))),
        (a, b, replace(c, evaluators=(*c.evaluators, c.prover))),
        (a, b, replace(c, evaluators=c.evaluators * 2)),
    ):
        with rejected(Reason.BINDING):
            s.job_with(assignments=assignments)


def test_the_same_input_makes_a_new_job(s):
    first, second = s.parties.order(X).job, s.parties.order(X[None].tolist()).job
    assert first.request.input == second.request.input
    assert first.root != second.root


@pytest.mark.parametrize(
    ("x", "supplied", "message"),
    [
        (X.T, None, r"\(T, 6\)"),
        (X[0], None, r"\(T, 6\)"),
        (X[:0], None, r"\(T, 6\)"),
        ([[1.0] * 6, [1.0]], None, "different lengths"),
        (X * 1j, None, "real numbers"),
        (X * np.nan, None, "NaN"),
        (X * 2.0**50, None, "overflows"),
        (np.zeros((MAX_TOKENS + 1, 6)), None, "number of tokens"),
        (np.zeros((MAX_TOKENS, 6)), None, "witness"),
        (X, {"c1": SUPPLIED["c1"]}, "must be exactly"),
        (X, SUPPLIED | {"cq": SUPPLIED["c1"]}, "`cq` has shape"),
        (X, SUPPLIED | {"c2": SUPPLIED["c2"] * np.inf}, "`c2` holds NaN"),
    ],
)
def test_bad_input_is_named(s, x, supplied, message):
    with pytest.raises(BadInput, match=message):
        s.parties.order(x, supplied)


def test_a_language_model_takes_no_more_than_its_context():
    with pytest.raises(BadInput, match="the limit is 2"):
        Parties.random(small_hnd(blocks=1, vocabulary=5, context=2)).order(X)


@pytest.mark.parametrize(
    ("prompt", "message"), [([1] * 9, "9 tokens, and the model's context is 8"), ([1, -1], "vocabulary of 7")]
)
def test_a_prompt_that_the_model_cannot_take(prompt, message):
    with pytest.raises(BadInput, match=message):
        order_text(scene("generation").parties, prompt, None)


@pytest.mark.parametrize("value", [-3, 51, np.nan])
@pytest.mark.parametrize("option", ["min_p", "repetition_penalty", "presence_penalty", "frequency_penalty"])
def test_a_decoding_option_out_of_range(option, value):
    with pytest.raises(BadInput, match=option.replace("_", ".") + " must be from"):
        decoding_options(**{option: value})
    assert getattr(decoding_options(**{option: 0.5}), option) == 0.5


@pytest.mark.parametrize(
    ("stop", "message"),
    [
        (["a"] * (MAX_STOPS + 1), "number of stop strings"),
        (["a" * (MAX_STOP_LENGTH + 1)], "characters in a stop string"),
        *(([text], "must be valid text") for text in (b"a", "", "\ud800")),
    ],
)
def test_stop_strings_that_no_request_can_hold(stop, message):
    with pytest.raises(BadInput, match=message):
        World().order((1,), 1, stop=stop)
