"""Tiny random models of the chat families. Keyword arguments are options of config.json.

family = small_family("qwen3", head_dim=4)
folder = chat_checkpoint(tmp_path, "llama")
"""

import json

import ml_dtypes
import numpy as np
from safetensors.numpy import save_file

from gkr_hnd.protocol.families import FAMILIES, Config
from gkr_hnd.protocol.registration import stage_tensors
from gkr_hnd.workers.registrar import Source
from support.generating import END_OF_TEXT, byte_tokenizer

CHAT_TYPES = ("llama", "mistral", "qwen2", "qwen3", "gemma3_text")
# The ids before these are bytes. The vocabulary has padding after them, as published ones do.
CONTROL = {"<|endoftext|>": END_OF_TEXT, "<|im_start|>": 257, "<|im_end|>": 258}
START_OF_TURN, END_OF_TURN, VOCABULARY = 257, 258, 264
CHATML = (
    "{% for message in messages %}"
    "{{ '<|im_start|>' + message['role'] + '\\n' + message['content'] + '<|im_end|>\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)
_COMMON = {
    "hidden_size": 16,
    "intermediate_size": 24,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 512,
    "vocab_size": VOCABULARY,
    "bos_token_id": END_OF_TEXT,
    "eos_token_id": END_OF_TURN,
}
# Each type shows what is its own.
_OWN = {
    "mistral": {"sliding_window": 5},
    "qwen3": {"head_dim": 8},
    "gemma3_text": {
        "head_dim": 8,
        "query_pre_attn_scalar": 6,
        "sliding_window": 5,
        "sliding_window_pattern": 2,
    },
}


def chat_config(model_type, **config):
    """An option that is `...` is left out."""
    values = {"model_type": model_type} | _COMMON | _OWN.get(model_type, {}) | config
    return {name: value for name, value in values.items() if value is not ...}


def small_family(model_type, **config):
    return FAMILIES[model_type].from_config(Config(chat_config(model_type, **config)))


def chat_tensors(family, seed=0):
    """In bfloat16, by the family's keys. A tensor's values depend only on its key, its shape and the seed."""
    tensors = {}
    for tensor in (tensor for stage in stage_tensors(family).values() for tensor in stage.values()):
        rng = np.random.default_rng([seed, *tensor.key.encode()])
        gain = tensor.key.endswith("norm.weight") and family.tag != "gemma3_text"
        values = rng.normal(gain, 0.4, tensor.shape[::-1] if tensor.transposed else tensor.shape)
        tensors[tensor.key] = values.astype(ml_dtypes.bfloat16)
    return tensors


def chat_source(model_type, **config):
    """With no tokenizer, and no end token."""
    family = small_family(model_type, **config)
    return Source(family, chat_tensors(family).__getitem__)


def chat_tokenizer():
    values = byte_tokenizer()
    values["model"]["vocab"] |= CONTROL
    (usual,) = values["added_tokens"]
    values["added_tokens"] = [usual | {"id": id_, "content": text} for text, id_ in CONTROL.items()]
    return values


def chat_checkpoint(folder, model_type, tensors=None, **config):
    """Writes it as transformers would. `tensors` stands in for `chat_tensors`."""
    folder.mkdir(exist_ok=True)
    files = {
        "config.json": chat_config(model_type, **config),
        "tokenizer.json": chat_tokenizer(),
        "tokenizer_config.json": {
            "tokenizer_class": "PreTrainedTokenizerFast",
            "bos_token": "<|endoftext|>",
            "eos_token": "<|im_end|>",
            "chat_template": CHATML,
        },
    }
    for name, values in files.items():
        (folder / name).write_text(json.dumps(values))
    tensors = tensors or chat_tensors(small_family(model_type, **config))
    stored = {key if key == "lm_head.weight" else f"model.{key}": values for key, values in tensors.items()}
    save_file(stored, folder / "model.safetensors", {"format": "pt"})
    return folder
