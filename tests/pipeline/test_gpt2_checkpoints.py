"""GPT-2 as it is published: its files, its keys and its options."""

import json
import math

import numpy as np
import pytest
from support.generating import GPT2_CONFIG, GPT2_VARIANTS, exact_logits, gpt2_checkpoint, gpt2_tensors
from support.parties import Parties

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.protocol.families import Config
from gkr_hnd.protocol.families.gpt2 import Gpt2

TENSORS = gpt2_tensors()
WTE = TENSORS["wte.weight"]
PREFIXED = {f"transformer.{key}": values for key, values in TENSORS.items()}
MASKS = {
    "h.0.attn.bias": np.tri(160, dtype=bool)[None, None],
    "h.1.attn.bias": np.tri(160, dtype=np.uint8)[None, None],
    "h.1.attn.masked_bias": np.array(-1e4, np.float32),
}


def float_logits(config, w, tokens):
    """GPT-2 in float64, read straight from config.json."""
    heads, blocks = config.get("num_attention_heads", config["n_head"]), config.get("num_hidden_layers", 2)
    activation = {
        "relu": lambda g: np.maximum(g, 0),
        "gelu": lambda g: g * (1 + np.vectorize(math.erf)(g / 2**0.5)) / 2,
    }.get(
        config.get("activation_function"),
        lambda g: g * (1 + np.tanh((2 / math.pi) ** 0.5 * (g + 0.044715 * g**3))) / 2,
    )

    def norm(x, name):
        deviation = np.sqrt(x.var(1, keepdims=True) + config.get("layer_norm_epsilon", 1e-5))
        return (x - x.mean(1, keepdims=True)) / deviation * w[f"{name}.weight"] + w[f"{name}.bias"]

    def dense(x, name):
        return x @ w[f"{name}.weight"] + w[f"{name}.bias"]

    x = w["wte.weight"][tokens].astype(np.float64) + w["wpe.weight"][: len(tokens)]
    for i in range(blocks):
        fused = np.hsplit(dense(norm(x, f"h.{i}.ln_1"), f"h.{i}.attn.c_attn"), 3)
        q, k, v = (np.stack(np.hsplit(part, heads)) for part in fused)
        scores = q @ k.mT / (q.shape[-1] ** 0.5 if config.get("scale_attn_weights", True) else 1)
        weights = np.tril(np.exp(scores / (i + 1 if config.get("scale_attn_by_inverse_layer_idx") else 1)))
        x = x + dense(np.hstack(weights / weights.sum(-1, keepdims=True) @ v), f"h.{i}.attn.c_proj")
        x = x + dense(activation(dense(norm(x, f"h.{i}.ln_2"), f"h.{i}.mlp.c_fc")), f"h.{i}.mlp.c_proj")
    return norm(x, "ln_f") @ w.get("lm_head.weight", w["wte.weight"]).T


@pytest.mark.parametrize("options", GPT2_VARIANTS, ids=str)
def test_an_option_is_honoured(tmp_path, options):
    tokens = list(range(0, 256, 7 if options else 2)) + [256] * 4
    tokens = tokens[: options.get("max_position_embeddings")]
    (logits,) = exact_logits(open_checkpoint(gpt2_checkpoint(tmp_path, **options)), [tokens])
    assert (
        np.abs(logits / 2**20 - float_logits(GPT2_CONFIG | options, gpt2_tensors(**options), tokens)).max()
        < 5e-5
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("add_cross_attention", True),
        ("pruned_heads", {"0": [1]}),
        ("is_causal", False),
        ("activation_function", "silu"),
        ("activation_function", ["gelu"]),
        ("scale_attn_weights", 0),
        ("scale_attn_by_inverse_layer_idx", "false"),
        ("tie_word_embeddings", 1),
        ("layer_norm_epsilon", -1e-5),
        ("n_head", 5),
        ("n_layer", 0),
        ("n_positions", 10**6),
        ("n_inner", 48.0),
        ("eos_token_id", [1, "2"]),
        ("eos_token_id", -1),
    ],
)
def test_an_option_is_refused_by_name(tmp_path, name, value):
    with pytest.raises(BadInput, match=f"config.json: `{name}`"):
        open_checkpoint(gpt2_checkpoint(tmp_path, TENSORS, **{name: value}))


def test_options_that_are_left_out_are_those_of_gpt2_small():
    expected = Gpt2(768, 12, 50257, 1024, 12, 3072, 1e-5, "gelu_new", True, False, True)
    assert Gpt2.from_config(Config({"n_inner": None})) == expected


@pytest.mark.parametrize(("given", "bound"), [(7, 7), (0, 0), ([7], 7), (None, None), (50256, None)])
def test_the_end_of_text_token(tmp_path, given, bound):
    assert open_checkpoint(gpt2_checkpoint(tmp_path, eos_token_id=given)).end_of_text == bound


def model_id(folder, tensors=None, **options):
    return Parties(open_checkpoint(gpt2_checkpoint(folder, tensors, **options))).model.id


def test_every_way_to_store_the_weights_gives_one_model(tmp_path):
    without_wte = {key: values for key, values in TENSORS.items() if key != "wte.weight"}
    stored = [
        TENSORS,
        PREFIXED,
        TENSORS | MASKS,
        PREFIXED | {f"transformer.{key}": mask for key, mask in MASKS.items()} | {"lm_head.weight": WTE},
        without_wte | {"lm_head.weight": WTE},
    ]
    assert len({model_id(tmp_path, tensors) for tensors in stored}) == 1


def test_the_model_id_binds_options_end_of_text_and_tokenizer(tmp_path):
    changes = [{"activation_function": "gelu"}, {"scale_attn_weights": False}, {"eos_token_id": 7}, {}]
    ids = [model_id(tmp_path, **options) for options in changes]
    values = json.loads((tmp_path / "tokenizer.json").read_text())
    values["pre_tokenizer"]["add_prefix_space"] = True
    (tmp_path / "tokenizer.json").write_text(json.dumps(values))
    assert len({*ids, Parties(open_checkpoint(tmp_path)).model.id}) == 5


@pytest.mark.parametrize(
    ("changes", "options", "complaint"),
    [
        ({"lm_head.weight": WTE + 1}, {}, "lm_head.weight.* differs from .*wte.weight"),
        ({}, {"tie_word_embeddings": False}, "missing tensor .lm_head.weight"),
        ({"h.0.attn.c_attn.lora_A.weight": WTE}, {}, "holds an adapter.*lora_A.*merge_and_unload"),
        ({"transformer.wte.weight": WTE}, {}, "stored twice"),
        ({"h.0.mlp.c_fc.weight": np.zeros((48, 12))}, {}, "c_fc.weight.*store its transpose"),
    ],
)
def test_weights_of_another_model_are_refused(tmp_path, changes, options, complaint):
    with pytest.raises(BadInput, match=complaint):
        open_checkpoint(gpt2_checkpoint(tmp_path, TENSORS | changes, **options))


def test_tensors_that_transformers_would_ignore_get_a_notice(tmp_path, notices):
    plain = model_id(tmp_path, TENSORS | MASKS)
    assert not notices
    assert model_id(tmp_path, TENSORS | {"score.weight": WTE, "v_head.bias": np.ones(1, int)}) == plain
    assert "ignoring 'score.weight', 'v_head.bias'" in notices[0]
    assert model_id(tmp_path, TENSORS | {"h.2.attn.bias": MASKS["h.0.attn.bias"]}) == plain
    assert "ignoring 'h.2.attn.bias'" in notices[1]  # the mask of a block that config.json lacks
