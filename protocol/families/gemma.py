"""Gemma 3, for text: Llama's parts, with a norm after each as well, and a rotary of their own for windows."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt
from typing import Annotated, Any, ClassVar

from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.kernels.scales import UNIT

from ..model.attention import score_scale
from ..model.ops import Ops
from ..model.rotary import Rotary
from ..wire.encoding import Between
from ..wire.limits import MAX_WIDTH
from .base import MAX_POSITIONS, Config
from .llama import FULL, SLIDING, Llama, layer_windows, sliding_window
from .rope import read_rotary


@dataclass(frozen=True)
class Gemma3(Llama):
    tag = "gemma3_text"
    usual_end_of_text = 1
    defaults: ClassVar[Mapping[str, Any]] = {
        "vocab_size": 262_208,
        "hidden_size": 2304,
        "intermediate_size": 9216,
        "num_hidden_layers": 26,
        "num_attention_heads": 8,
        "num_key_value_heads": 4,
        "head_dim": 256,
        "hidden_activation": "gelu_pytorch_tanh",
        "max_position_embeddings": 131_072,
        "tie_word_embeddings": True,
        "sliding_window": 4096,
    }
    activation_key = "hidden_activation"
    head_norms = True
    norms = (*Llama.norms, "pre_feedforward_layernorm", "post_feedforward_layernorm")

    local_rotary: Rotary  # of the blocks that have a window
    score_divisor: Annotated[int, Between(1, MAX_WIDTH)]  # scores are divided by its square root

    def embed(self, ops: Ops, rows: Integers) -> Integers:
        """Times √d, taken to nearest at 2^30."""
        return ops.scale(rows, (isqrt(self.width << 2 * UNIT + 2) + 1) // 2)

    def block(self, ops: Ops, x: Integers, index: int) -> Integers:
        z = self._attention(ops, self._norm(ops, x, "input_layernorm"), index)
        u = ops.add(x, self._norm(ops, z, "post_attention_layernorm"))
        p = self._mlp(ops, self._norm(ops, u, "pre_feedforward_layernorm"))
        return ops.add(u, self._norm(ops, p, "post_feedforward_layernorm"))

    def _norm(self, ops: Ops, x: Integers, name: str) -> Integers:
        return ops.rms_norm(x, self.epsilon, f"{name}.weight", plus_one=True)

    def _rotary(self, index: int) -> Rotary:
        return self.local_rotary if self.windows[index] else self.rotary

    def _score_scale(self, fraction_bits: int) -> int:
        return score_scale(self.score_divisor, fraction_bits)

    def consistent(self) -> bool:
        return super().consistent() and self.head_size == 2 * len(self.local_rotary.frequencies)

    @classmethod
    def _biases(cls, config: Config) -> tuple[bool, bool, bool]:
        return config.flag("attention_bias"), config.flag("attention_bias"), False

    @classmethod
    def _windows(cls, config: Config, blocks: int) -> tuple[int, ...]:
        period = config.integer("sliding_window_pattern", MAX_POSITIONS, 6)
        return layer_windows(config, sliding_window(config), [(n + 1) % period > 0 for n in range(blocks)])

    @classmethod
    def _positional_fields(cls, config: Config, size: int, positions: int) -> dict[str, Any]:
        by_layer = config.section("rope_parameters")
        by_layer.only(FULL, SLIDING)
        full, local = by_layer.section(FULL), by_layer.section(SLIDING)
        if (scaling := config.section("rope_scaling")).values:
            # As in transformers, a `type` alone does not replace this `rope_type`. So it is refused.
            start = full.values if config.has("rope_parameters") else {"rope_type": "default"}
            full = Config({**start, **scaling.values}, scaling.path)
        for options in (full, local):
            options.choice("truncate", True)  # transformers reads it only where all layers share a rotary
        return {
            "rotary": read_rotary(full, config, "rope_theta", 1_000_000, size, positions),
            "local_rotary": read_rotary(local, config, "rope_local_base_freq", 10_000, size, positions),
            "score_divisor": config.integer("query_pre_attn_scalar", MAX_WIDTH, 256),
        }
