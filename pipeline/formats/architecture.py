"""What a checkpoint's config.json describes: a family that we compute, or a kind of model that we refuse."""

from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.families import FAMILIES, Config, Family
from gkr_hnd.workers.home.text import quote, read_json

from .tensorfile import peek

CONFIG = "config.json"
MAX_CONFIG_BYTES = 4 << 20

_QUANTISED = ("quantization_config", "quantization", "compression_config")  # the second is MLX's
_EXPERTS = ("num_local_experts", "num_experts", "n_routed_experts", "moe_num_experts")
_MULTIMODAL = ("vision_config", "audio_config", "text_config", "thinker_config", "mm_vision_tower")


def read_family(path: Path) -> tuple[Family, Config]:
    peek(path)
    values = read_json(path, MAX_CONFIG_BYTES)
    if not isinstance(values, dict):
        raise BadInput(f"{path} must hold a JSON object, not {quote(values)}")
    if cause := _unsupported_kind(values):
        raise BadInput(f"{path}: {cause}")
    tag = values.get("model_type")
    if not isinstance(tag, str) or tag not in FAMILIES:
        cause = "`model_type` is missing" if tag is None else f"family {quote(tag)} is not supported"
        raise BadInput(f"{path}: {cause}; `model_type` must be {' or '.join(map(repr, FAMILIES))}")
    return FAMILIES[tag].from_config(Config(values)), Config(values)


def _unsupported_kind(values: dict[str, Any]) -> str | None:
    """Asked before `model_type`, which such a model may share with one that we compute."""
    for key in _MULTIMODAL:
        if values.get(key):
            return f"multimodal models (`{key}`) are not supported; register a text-only model"
    for key in _EXPERTS:
        if type(values.get(key)) is int and values[key] > 1:
            return f"a mixture of experts (`{key}` = {values[key]}) is not supported; register a dense model"
    for key in _QUANTISED:
        if values.get(key):
            return (
                f"a quantised checkpoint (`{key}`) is not supported; register the model that it was made from"
            )
    return None
