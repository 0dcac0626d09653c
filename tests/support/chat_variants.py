"""Every option of the chat families that we honour.

A variant is (model_type, options of config.json, the same with one ignored, which is mostly the last).
"""

import numpy as np

TOKENS = np.random.default_rng(0).integers(0, 256, 140).tolist()
FULL, SLIDING = "full_attention", "sliding_attention"

_WIDE = {"head_dim": 32}  # enough frequencies to fall on a ramp
_ORIGINAL = {"original_max_position_embeddings": 64}
_LINEAR = {"rope_type": "linear", "factor": 4.0}
_LLAMA3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, **_ORIGINAL}
_YARN = {"rope_type": "yarn", "factor": 8.0, **_ORIGINAL}
_SCALINGS = [
    (None, _LINEAR),
    (None, {"type": "linear", "factor": 2}),
    (None, _LLAMA3),
    (None, _YARN),
    (None, {"type": "yarn", "factor": 4.0}),
    (None, _YARN | {"factor": None}),
    *((_LLAMA3, _LLAMA3 | change) for change in ({"low_freq_factor": 2.0}, {"high_freq_factor": 1.0})),
    *(
        (_YARN, _YARN | change)
        for change in (
            {"attention_factor": 0.8},
            {"beta_fast": 2.0},
            {"beta_slow": 3.0},
            {"mscale": 0.5, "mscale_all_dim": 1.5},
            {"truncate": False},
            {"original_max_position_embeddings": 256},
        )
    ),
]
_SHARED = [
    {"num_key_value_heads": 1},
    {"num_key_value_heads": None},
    {"head_dim": 6},
    {"rms_norm_eps": 0.1},
    {"rope_theta": 30},
]
_QWEN = [
    {"sliding_window": 4, "max_window_layers": 1, "use_sliding_window": True},
    {"use_sliding_window": True, "sliding_window": 4, "max_window_layers": 0},
    {"use_sliding_window": True, "max_window_layers": 0, "sliding_window": 4},
    {"use_sliding_window": True, "sliding_window": 4, "layer_types": [SLIDING, FULL]},
    {"sliding_window": 4, "max_window_layers": 0, "rope_theta": 30},  # and the window is off
]
_EVEN = [
    {"tie_word_embeddings": True},
    {"hidden_act": "gelu"},
    {"rope_parameters": {"rope_type": "default", "rope_theta": 30.0}},
    _WIDE | {"rope_scaling": _YARN},
]
VARIANTS = [
    (model_type, options, dict(list(options.items())[:-1]))
    for model_type, own in {
        "llama": [
            *_SHARED,
            *_EVEN,
            {"attention_bias": True},
            {"mlp_bias": True},
            *({"hidden_act": name} for name in ("gelu_pytorch_tanh", "gelu_new", "relu")),
            {"hidden_act": "swish", "pretraining_tp": 2, "attention_dropout": 0.5, "rope_theta": 30},
            _WIDE | {"rope_parameters": _LLAMA3 | {"rope_theta": 500.0}},
            {"rope_parameters": _LINEAR, "rope_theta": 30},
            {"rope_theta": 30, "rope_parameters": {"rope_theta": 900.0}},
            {"rope_parameters": {"rope_theta": 30.0}, "rope_scaling": _LINEAR},
            _WIDE | {"rope_scaling": _YARN, "original_max_position_embeddings": 256},
        ],
        "mistral": [
            *_SHARED[:1],
            *_SHARED[2:],
            *_EVEN,
            {"sliding_window": None},
            {"sliding_window": ...},
            {"sliding_window": 1},
            {"head_dim": 4, "layer_types": [FULL, SLIDING]},
        ],
        "qwen2": [*_SHARED, *_EVEN, *_QWEN],
        "qwen3": [*_SHARED, *_EVEN, *_QWEN, {"attention_bias": True}, {"head_dim": ...}],
        "gemma3_text": [
            *_SHARED[:1],
            *_SHARED[2:],
            {"tie_word_embeddings": False},
            {"hidden_activation": "silu"},
            {"attention_bias": True},
            {"query_pre_attn_scalar": ...},
            {"sliding_window": 2},
            {"sliding_window_pattern": 1},
            {"num_hidden_layers": 7, "sliding_window_pattern": ...},
            {"layer_types": [FULL, SLIDING]},
            {"rope_local_base_freq": 30},
            {"rope_theta": 100, "rope_scaling": _LINEAR},
            {"rope_parameters": {FULL: _LINEAR | {"rope_theta": 100.0}, SLIDING: {"rope_type": "default"}}},
            _WIDE | {"rope_parameters": {FULL: _LLAMA3, SLIDING: _YARN | {"rope_theta": 30.0}}},
        ],
    }.items()
    for options in own
]
VARIANTS += [("llama", _WIDE | {"rope_scaling": a}, _WIDE | {"rope_scaling": b}) for b, a in _SCALINGS]
