"""Mistral and Qwen: Llama's block, with other defaults, biases and sliding windows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from .base import MAX_POSITIONS, Config
from .llama import Llama, layer_windows, sliding_window


@dataclass(frozen=True)
class Mistral(Llama):
    tag = "mistral"
    defaults: ClassVar[Mapping[str, Any]] = {
        **Llama.defaults,
        "intermediate_size": 14_336,
        "num_key_value_heads": 8,
        "max_position_embeddings": 131_072,
        "sliding_window": 4096,
    }

    @classmethod
    def _biases(cls, config: Config) -> tuple[bool, bool, bool]:
        return False, False, False

    @classmethod
    def _windows(cls, config: Config, blocks: int) -> tuple[int, ...]:
        window = sliding_window(config)
        return layer_windows(config, window, [window > 0] * blocks)


@dataclass(frozen=True)
class Qwen2(Llama):
    tag = "qwen2"
    usual_end_of_text = None
    defaults: ClassVar[Mapping[str, Any]] = {
        **Llama.defaults,
        "vocab_size": 151_936,
        "intermediate_size": 22_016,
        "num_key_value_heads": 32,
        "max_position_embeddings": 32_768,
        "sliding_window": 4096,
    }

    @classmethod
    def _biases(cls, config: Config) -> tuple[bool, bool, bool]:
        return True, False, False

    @classmethod
    def _windows(cls, config: Config, blocks: int) -> tuple[int, ...]:
        window = sliding_window(config) if config.flag("use_sliding_window") else 0
        first = config.integer("max_window_layers", MAX_POSITIONS, 28, low=0) if window else blocks
        return layer_windows(config, window, [index >= first for index in range(blocks)])


@dataclass(frozen=True)
class Qwen3(Qwen2):
    tag = "qwen3"
    defaults: ClassVar[Mapping[str, Any]] = {**Qwen2.defaults, "head_dim": 128}
    head_norms = True

    @classmethod
    def _biases(cls, config: Config) -> tuple[bool, bool, bool]:
        return config.flag("attention_bias"), config.flag("attention_bias"), False
