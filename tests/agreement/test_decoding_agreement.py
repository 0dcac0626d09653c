"""The plain definitions of decoding, against the processors that transformers' `generate` builds."""

import random

import pytest
from support import plain_decoding as plain

from gkr_hnd.protocol.wire.messages import Decoding

pytestmark = pytest.mark.agreement


def test_the_order_of_transformers_processors():
    import torch
    from transformers import GenerationConfig, GPT2Config, GPT2LMHeadModel

    model = GPT2LMHeadModel(GPT2Config(n_embd=4, n_layer=1, n_head=1, vocab_size=30))
    rng = random.Random(0)
    for _ in range(200):
        options = {
            "temperature": rng.uniform(0.3, 3),
            "top_k": rng.choice([0, 5, 20]),
            "top_p": rng.uniform(0.3, 1),
            "min_p": rng.uniform(0, 0.5),
            "repetition_penalty": rng.uniform(0.5, 2),
        }
        logits, prompt = [rng.gauss(0, 2) for _ in range(30)], rng.choices(range(30), k=10)
        config = GenerationConfig(do_sample=True, **options)
        model._prepare_special_tokens(config, device="cpu")
        processors = model._get_logits_processor(config, len(prompt), logits_processor=[], device="cpu")
        theirs = processors(torch.tensor([prompt]), torch.tensor([logits], dtype=torch.float64)).softmax(1)[0]
        ours = plain.distribution(
            plain.penalised(logits, decoding := Decoding(**options), prompt, []), decoding
        )
        assert ours == pytest.approx({token: p for token, p in enumerate(theirs.tolist()) if p})
