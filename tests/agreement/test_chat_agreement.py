"""The chat families against transformers in float64."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.chat_models import CHAT_TYPES, chat_checkpoint, chat_source
from support.chat_variants import TOKENS, VARIANTS
from support.generating import exact_logits

from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.sources import locate
from gkr_hnd.protocol.families import FAMILIES, Config

pytestmark = pytest.mark.agreement

MODEL = os.environ.get("AGREEMENT_CHAT_MODEL", "HuggingFaceTB/SmolLM2-135M-Instruct")
LENGTH = int(os.environ.get("AGREEMENT_LENGTH", 1024))  # of each text, at most
TEXTS = [path.read_bytes().decode() for path in sorted(Path(__file__).parent.glob("texts/*.txt"))]
SCALE = 2**20


def convert(dtype, layer, *_):
    layer.to(dtype)


def their_logits(folder, sequences):
    """transformers takes norms and rotary tables in float32 whatever the model's type, so here that type
    is another name for float64."""
    import torch
    from transformers import AutoModelForCausalLM

    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        model, report = AutoModelForCausalLM.from_pretrained(folder, dtype="auto", output_loading_info=True)
        assert not report["missing_keys"]
        assert not report["unexpected_keys"]
        layers, stored = model.model.layers, model.dtype
        for part in (model.model.embed_tokens, model.model.norm, model.lm_head):
            part.double()
        for layer in layers:  # one at a time: 1.7B weights in float64 take 14 GB
            layer.register_forward_pre_hook(partial(convert, torch.float64))
            layer.register_forward_hook(partial(convert, stored))
        for name in ("float", "float32"):
            patch.setattr(torch, name, torch.float64)
        patch.setattr(torch.Tensor, "float", torch.Tensor.double)
        model.model.rotary_emb = type(model.model.rotary_emb)(model.config)
        return [model(torch.tensor([tokens])).logits[0].numpy() for tokens in sequences]


def test_a_published_model():
    from transformers import AutoTokenizer

    folder = path if (path := locate(MODEL)).is_dir() else path.parent
    tokenizer = AutoTokenizer.from_pretrained(folder)
    turns = ([{"role": "user", "content": text}] for text in TEXTS)
    sequences = [tokenizer.apply_chat_template(turn, return_dict=False)[:LENGTH] for turn in turns]
    theirs = np.concatenate(their_logits(folder, sequences))
    ours = np.concatenate(exact_logits(open_checkpoint(folder), sequences)) / SCALE
    same, gap = ours.argmax(axis=1) == theirs.argmax(axis=1), np.abs(ours - theirs).max()
    print(f"{MODEL}: the same top token at {same.sum()} of {len(same)}, and logits within {gap:.4f}")
    assert len(same) >= min(2000, len(TEXTS) * LENGTH)
    assert same.mean() >= 0.999
    assert gap <= 0.01


@pytest.mark.parametrize(
    ("model_type", "options", "ignoring"), [*((name, {}, None) for name in CHAT_TYPES), *VARIANTS], ids=str
)
def test_each_option_means_what_it_means_to_transformers(tmp_path, model_type, options, ignoring):
    folder = chat_checkpoint(tmp_path, model_type, **options)
    (ours,), (theirs,) = exact_logits(open_checkpoint(folder), [TOKENS]), their_logits(folder, [TOKENS])
    assert np.abs(ours / SCALE - theirs).max() < 1e-3
    assert np.array_equal(ours.argmax(axis=1), theirs.argmax(axis=1))
    if ignoring is not None:
        (other,) = exact_logits(chat_source(model_type, **ignoring), [TOKENS])
        assert not np.array_equal(other.argmax(axis=1), theirs.argmax(axis=1))


@pytest.mark.parametrize("model_type", CHAT_TYPES)
def test_the_defaults_are_those_of_transformers(model_type):
    from transformers import AutoConfig

    family, theirs = FAMILIES[model_type], AutoConfig.for_model(model_type)
    assert family.from_config(Config({})) == family.from_config(Config(theirs.to_dict()))
    assert family.usual_end_of_text == theirs.eos_token_id
