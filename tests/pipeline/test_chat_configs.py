"""What a chat checkpoint's config.json and weights may hold, and what is refused by name."""

import re

import numpy as np
import pytest
from support.chat_models import CHAT_TYPES, chat_checkpoint, chat_tensors, small_family
from support.chat_variants import FULL, SLIDING, VARIANTS

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.protocol.families import Memory

LLAMA3 = {"rope_type": "llama3", "factor": 8, "low_freq_factor": 1, "high_freq_factor": 4}
YARN = {"rope_type": "yarn", "factor": 8}
BY_ALL = [
    *(
        ({name: value}, f"`{name}`")
        for name, value in [
            ("is_causal", False),
            ("use_bidirectional_attention", True),
            ("rope_interleaved", True),
            ("partial_rotary_factor", 0.5),
            ("per_layer_config", {"0": {}}),
            ("pruned_heads", {"0": [1]}),
            ("attn_logit_softcapping", 50.0),
            ("final_logit_softcapping", 30.0),
            ("attention_chunk_size", 8),
            ("num_key_value_heads", 3),
            ("head_dim", 5),
            ("head_dim", 514),
            ("rope_theta", "1e4"),
            ("rope_theta", float("nan")),
            ("rope_scaling", "yarn"),
            ("tie_word_embeddings", "yes"),
            ("layer_types", [FULL]),
            ("layer_types", [FULL, "linear_attention"]),
            ("layer_types", 2),
        ]
    ),
    ({"auto_map": {"AutoModelForCausalLM": "own.Model"}}, "`auto_map.AutoModelForCausalLM`"),
    *(
        ({"rope_scaling": scaling}, f"`rope_scaling.{name}`")
        for scaling, name in [
            ({"rope_type": "dynamic", "factor": 2}, "rope_type"),
            ({"type": "longrope"}, "type"),
            (YARN | {"type": "linear"}, "type"),
            ({"factor": 2}, "factor"),
            ({"rope_type": "linear"}, "factor"),
            ({"rope_type": "linear", "factor": 0}, "factor"),
            (YARN | {"mrope_section": [1, 1]}, "mrope_section"),
            (YARN | {"\x1b[2J": 1}, r"'\x1b[2J'"),
            (YARN | {"partial_rotary_factor": 0.5}, "partial_rotary_factor"),
            (YARN | {"attention_factor": 3}, "attention_factor"),
            (YARN | {"factor": 1e9}, "factor"),
            (LLAMA3 | {"low_freq_factor": 5}, "high_freq_factor"),
        ]
    ),
]
BY_ONE = [
    ("llama", {"hidden_act": "relu2"}, "`hidden_act`"),
    ("llama", {"sliding_window": 4}, "`sliding_window`"),
    ("llama", {"layer_types": [SLIDING, FULL]}, "`layer_types`"),
    ("mistral", {"sliding_window": 0}, "`sliding_window`"),
    ("qwen2", {"sliding_window": 4, "layer_types": [SLIDING, FULL]}, "no `sliding_window` is in use"),
    ("qwen3", {"rope_parameters": {FULL: YARN}}, "`rope_parameters.full_attention`"),
    ("gemma3_text", {"hidden_activation": "tanh"}, "`hidden_activation`"),
    ("gemma3_text", {"sliding_window": None}, "no `sliding_window` is in use"),
    ("gemma3_text", {"rope_parameters": YARN}, "`rope_parameters.rope_type`"),
    ("gemma3_text", {"rope_scaling": {"type": "linear", "factor": 2}}, "`rope_scaling.type`"),
    ("gemma3_text", {"rope_scaling": YARN | {"truncate": False}}, "`rope_scaling.truncate`"),
]


@pytest.mark.parametrize(("options", "named"), BY_ALL, ids=ascii)
def test_every_family_refuses_by_name(options, named):
    for model_type in CHAT_TYPES:
        with pytest.raises(BadInput, match=re.escape(named)):
            small_family(model_type, **options)


@pytest.mark.parametrize(("model_type", "options", "named"), BY_ONE, ids=str)
def test_one_family_refuses_by_name(model_type, options, named):
    with pytest.raises(BadInput, match=re.escape(named)):
        small_family(model_type, **options)


def test_each_option_reaches_a_record_that_decodes():
    for model_type, options, ignoring in VARIANTS:
        family = small_family(model_type, **options)
        assert family.consistent()
        assert type(family).decode(family.encode()) == family != small_family(model_type, **ignoring)


def test_a_long_context_or_window_is_cut_to_what_we_serve():
    family = small_family("mistral", max_position_embeddings=131_072, sliding_window=32_768)
    assert (family.context, family.memory(1)) == (16_384, Memory(2, 4, 16_384))
    assert small_family("mistral").context == 512


def test_a_window_applies_only_where_it_is_turned_on():
    options = {"sliding_window": 4, "max_window_layers": 1}
    assert small_family("qwen2", **options).windows == (0, 0)
    assert small_family("qwen2", **options, use_sliding_window=True).windows == (0, 4)
    assert small_family("llama", sliding_window=512).windows == (0, 0)


@pytest.mark.parametrize("model_type", CHAT_TYPES)
def test_a_checkpoint_may_hold_old_frequencies_and_a_copy_of_its_tied_head(tmp_path, model_type):
    family = small_family(model_type, tie_word_embeddings=True)
    tensors = chat_tensors(family)
    tensors["lm_head.weight"] = tensors["embed_tokens.weight"].copy()
    tensors["layers.1.self_attn.rotary_emb.inv_freq"] = np.ones(2, np.float32)
    assert (
        open_checkpoint(chat_checkpoint(tmp_path, model_type, tensors, tie_word_embeddings=True)).family
        == family
    )


def test_an_option_with_no_default_is_named():
    with pytest.raises(BadInput, match=r"lacks `rope_scaling\.factor`"):
        small_family("llama", rope_scaling={"rope_type": "linear"})
