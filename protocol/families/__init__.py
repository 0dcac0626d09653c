"""The families of models, by their `model_type`."""

from .base import Config, Family, Memory, Tensor
from .gemma import Gemma3
from .gpt2 import Gpt2
from .hnd import Hnd
from .kin import Mistral, Qwen2, Qwen3
from .llama import Llama

FAMILIES: dict[str, type[Family]] = {
    family.tag: family for family in (Hnd, Gpt2, Llama, Mistral, Qwen2, Qwen3, Gemma3)
}

__all__ = ["FAMILIES", "Config", "Family", "Memory", "Tensor"]
