"""Llama's block: RMSNorm, rotary positions, grouped-query softmax attention and a gated MLP.

Mistral and Qwen have the same block, and kin.py says how their config.json turns its parts on.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.exact.matrix import Integers

from ..model.attention import score_scale
from ..model.direct import GELU_ERF, GELU_TANH, SILU
from ..model.ops import Ops
from ..model.rotary import MAX_HEAD_SIZE, Rotary
from ..wire.encoding import Between, Name
from ..wire.limits import MAX_BLOCKS, MAX_HEADS, MAX_TOKENS, MAX_VOCABULARY, MAX_WIDTH
from .base import MAX_POSITIONS, Config, Epsilon, Family, Heads, Memory, Tensor, Width
from .rope import read_rotary

FULL, SLIDING = "full_attention", "sliding_attention"
_ACTIVATIONS = {"silu": SILU, "gelu_pytorch_tanh": GELU_TANH, "gelu": GELU_ERF, "relu": None}
_SYNONYMS = {"swish": "silu", "gelu_new": "gelu_pytorch_tanh"}


@dataclass(frozen=True)
class Llama(Family):
    tag = "llama"
    direct = True
    prefixes = ("model.",)
    usual_end_of_text: ClassVar[int | None] = 2

    # What transformers takes for a key that config.json lacks.
    defaults: ClassVar[Mapping[str, Any]] = {
        "vocab_size": 32_000,
        "hidden_size": 4096,
        "intermediate_size": 11_008,
        "num_hidden_layers": 32,
        "num_attention_heads": 32,
        "max_position_embeddings": 2048,
    }
    activation_key: ClassVar[str] = "hidden_act"
    head_norms: ClassVar[bool] = False  # each head of q and of k has an RMSNorm
    norms: ClassVar[tuple[str, ...]] = ("input_layernorm", "post_attention_layernorm")

    heads: Heads
    groups: Heads  # of heads that share their keys and values
    head_size: Annotated[int, Between(2, MAX_HEAD_SIZE)]
    d_ff: Width
    epsilon: Epsilon
    activation: Name
    qkv_bias: bool
    output_bias: bool
    mlp_bias: bool
    tied: bool
    windows: Annotated[tuple[Annotated[int, Between(0, MAX_TOKENS)], ...], Between(1, MAX_BLOCKS)]  # 0: none
    rotary: Rotary

    def block(self, ops: Ops, x: Integers, index: int) -> Integers:
        u = ops.add(x, self._attention(ops, self._norm(ops, x, "input_layernorm"), index))
        return ops.add(u, self._mlp(ops, self._norm(ops, u, "post_attention_layernorm")))

    def _attention(self, ops: Ops, x: Integers, index: int) -> Integers:
        q, k, v = (
            _dense(ops, x, f"self_attn.{name}_proj", self.qkv_bias).reshape(len(x), -1, self.head_size)
            for name in "qkv"
        )  # (T, H, d_h), and twice (T, G, d_h)
        if self.head_norms:
            q, k = self._norm(ops, q, "self_attn.q_norm"), self._norm(ops, k, "self_attn.k_norm")
        q, k = ops.rotate(q, self._rotary(index)), ops.rotate(k, self._rotary(index))
        z = ops.softmax_attention(q, k, v, self._score_scale(ops.fraction_bits), self.windows[index])
        return _dense(ops, z.reshape(len(x), -1), "self_attn.o_proj", self.output_bias)

    def _mlp(self, ops: Ops, x: Integers) -> Integers:
        gate, up = (_dense(ops, x, f"mlp.{name}_proj", self.mlp_bias) for name in ("gate", "up"))  # (T, d_ff)
        return _dense(ops, ops.gate(gate, up, _ACTIVATIONS[self.activation]), "mlp.down_proj", self.mlp_bias)

    def final_norm(self, ops: Ops, x: Integers) -> Integers:
        return self._norm(ops, x, "norm")

    def _norm(self, ops: Ops, x: Integers, name: str) -> Integers:
        return ops.rms_norm(x, self.epsilon, f"{name}.weight")

    def _rotary(self, index: int) -> Rotary:
        return self.rotary

    def _score_scale(self, fraction_bits: int) -> int:
        return score_scale(self.head_size, fraction_bits)

    def memory(self, index: int) -> Memory:
        return Memory(self.groups, self.head_size, self.windows[index])

    def block_tensors(self, index: int) -> dict[str, Tensor]:
        d, queries, keys = self.width, self.heads * self.head_size, self.groups * self.head_size
        linear = {
            "self_attn.q_proj": (d, queries, self.qkv_bias),
            "self_attn.k_proj": (d, keys, self.qkv_bias),
            "self_attn.v_proj": (d, keys, self.qkv_bias),
            "self_attn.o_proj": (queries, d, self.output_bias),
            "mlp.gate_proj": (d, self.d_ff, self.mlp_bias),
            "mlp.up_proj": (d, self.d_ff, self.mlp_bias),
            "mlp.down_proj": (self.d_ff, d, self.mlp_bias),
        }
        shapes: dict[str, tuple[int, ...]] = {f"{name}.weight": (m, n) for name, (m, n, _) in linear.items()}
        shapes |= {f"{name}.bias": (n,) for name, (_, n, biased) in linear.items() if biased}
        shapes |= {f"{name}.weight": (d,) for name in self.norms}
        if self.head_norms:
            shapes |= {f"self_attn.{name}_norm.weight": (self.head_size,) for name in "qk"}
        return {
            name: Tensor(f"layers.{index}.{name}", shape, transposed=len(shape) == 2)
            for name, shape in shapes.items()
        }

    def embed_tensors(self) -> dict[str, Tensor]:
        return {"tokens": Tensor("embed_tokens.weight", (self.vocabulary, self.width))}

    def head_tensors(self) -> dict[str, Tensor]:
        key = "embed_tokens.weight" if self.tied else "lm_head.weight"
        return {
            "head": Tensor(key, (self.width, self.vocabulary), transposed=True),
            "norm.weight": Tensor("norm.weight", (self.width,)),
        }

    def ignores(self, key: str) -> bool:
        """The rotary frequencies, which old checkpoints saved, and transformers computes afresh."""
        return re.fullmatch(r"(layers\.[0-9]{1,4}\.self_attn\.)?rotary_emb\.inv_freq", key) is not None

    def copies(self) -> dict[str, str]:
        return {"lm_head.weight": "embed_tokens.weight"} if self.tied else {}

    def consistent(self) -> bool:
        return (
            self.heads % self.groups == 0
            and self.heads * self.head_size <= MAX_WIDTH
            and self.head_size == 2 * len(self.rotary.frequencies)
            and len(self.windows) == self.blocks
            and self.activation in _ACTIVATIONS
            and self.vocabulary * self.context > 0
        )

    @classmethod
    def from_config(cls, config: Config) -> Self:
        config = Config({**cls.defaults, **config.values})
        _refuse_other_mathematics(config)
        width, blocks = (
            config.integer("hidden_size", MAX_WIDTH),
            config.integer("num_hidden_layers", MAX_BLOCKS),
        )
        heads, groups, size = _heads(config, width)
        positions = config.integer("max_position_embeddings", MAX_POSITIONS)
        activation = config.choice(cls.activation_key, *_ACTIVATIONS, *_SYNONYMS)
        qkv_bias, output_bias, mlp_bias = cls._biases(config)
        return cls(
            width=width,
            blocks=blocks,
            vocabulary=config.integer("vocab_size", MAX_VOCABULARY),
            context=min(positions, MAX_TOKENS),
            heads=heads,
            groups=groups,
            head_size=size,
            d_ff=config.integer("intermediate_size", MAX_WIDTH),
            epsilon=config.epsilon("rms_norm_eps", 1e-6),
            activation=_SYNONYMS.get(activation, activation),
            qkv_bias=qkv_bias,
            output_bias=output_bias,
            mlp_bias=mlp_bias,
            tied=config.flag("tie_word_embeddings"),
            windows=cls._windows(config, blocks),
            **cls._positional_fields(config, size, positions),
        )

    @classmethod
    def _biases(cls, config: Config) -> tuple[bool, bool, bool]:
        """Of q, k and v; of the attention's output; and of the MLP."""
        return config.flag("attention_bias"), config.flag("attention_bias"), config.flag("mlp_bias")

    @classmethod
    def _windows(cls, config: Config, blocks: int) -> tuple[int, ...]:
        # transformers would cut a Llama's cache to such a window, but not its mask.
        if 0 < sliding_window(config) < min(config.values["max_position_embeddings"], MAX_TOKENS):
            config.refuse("sliding_window", "a llama model has no sliding window")
        return layer_windows(config, 0, [False] * blocks)

    @classmethod
    def _positional_fields(cls, config: Config, size: int, positions: int) -> dict[str, Any]:
        options = config.section("rope_scaling" if config.values.get("rope_scaling") else "rope_parameters")
        if config.has(key := "original_max_position_embeddings"):
            options = Config({**options.values, key: config.integer(key, MAX_POSITIONS)}, options.path)
        return {"rotary": read_rotary(options, config, "rope_theta", 10_000, size, positions)}


def sliding_window(config: Config) -> int:
    """0 for null. No row can tell a longer one from the longest context."""
    return (
        min(config.integer("sliding_window", MAX_POSITIONS), MAX_TOKENS)
        if config.has("sliding_window")
        else 0
    )


def layer_windows(config: Config, window: int, usually: list[bool]) -> tuple[int, ...]:
    """Each block's window. `usually` says which blocks slide if there are no `layer_types`."""
    sliding = usually
    if config.has("layer_types"):
        kinds = config.values["layer_types"]
        if (
            type(kinds) is not list
            or len(kinds) != len(usually)
            or any(k not in (FULL, SLIDING) for k in kinds)
        ):
            config.refuse(
                "layer_types", f"it must list {FULL!r} or {SLIDING!r} for each of {len(usually)} layers"
            )
        sliding = [kind == SLIDING for kind in kinds]
    if any(sliding) and not window:
        raise BadInput(f"config.json: `layer_types` has {SLIDING!r}, but no `sliding_window` is in use")
    return tuple(window * slides for slides in sliding)


def _heads(config: Config, width: int) -> tuple[int, int, int]:
    """H, G and d_h."""
    heads = config.integer("num_attention_heads", MAX_HEADS)
    groups = config.integer("num_key_value_heads", MAX_HEADS, heads)
    size = config.integer("head_dim", min(MAX_HEAD_SIZE, MAX_WIDTH // heads), width // heads, low=2)
    if heads % groups:
        raise BadInput(f"config.json: `num_key_value_heads` = {groups} does not divide the {heads} heads")
    if size % 2:
        raise BadInput(f"config.json: `head_dim` = {size} is odd, and rotary positions turn pairs")
    return heads, groups, size


def _refuse_other_mathematics(config: Config) -> None:
    # `pretraining_tp` changes only float rounding, and dropout is off in inference.
    config.choice("is_causal", True)
    config.choice("use_bidirectional_attention", False)
    config.choice("rope_interleaved", False)
    config.choice("partial_rotary_factor", 1.0, 1)
    for name in ("per_layer_config", "pruned_heads"):
        config.choice(name, {})
    for name in ("attn_logit_softcapping", "final_logit_softcapping", "attention_chunk_size"):
        config.refuse(name, "it must be null")
    config.section("auto_map").refuse("AutoModelForCausalLM", "gkr-hnd does not run a checkpoint's own code")


def _dense(ops: Ops, x: Integers, name: str, biased: bool) -> Integers:
    return ops.dense(x, f"{name}.weight", f"{name}.bias" if biased else None)
