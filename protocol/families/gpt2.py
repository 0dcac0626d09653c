"""GPT-2, unmodified: LayerNorm, softmax attention and a GELU MLP, all with biases."""

import re
from dataclasses import dataclass
from typing import Self

from gkr_hnd.crypto.exact.matrix import Integers

from ..model.attention import score_scale
from ..model.direct import GELU_ERF, GELU_TANH
from ..model.ops import Ops
from ..wire.encoding import Name
from ..wire.limits import MAX_BLOCKS, MAX_TOKENS, MAX_VOCABULARY, MAX_WIDTH
from .base import Config, Epsilon, Family, Heads, Memory, Tensor, Width

_ACTIVATIONS = {
    "gelu_new": GELU_TANH,
    "gelu_pytorch_tanh": GELU_TANH,
    "gelu_fast": GELU_TANH,
    "gelu": GELU_ERF,
    "relu": None,
}
# transformers reads these names in place of GPT-2's own.
_ALIASES = {
    "hidden_size": "n_embd",
    "max_position_embeddings": "n_positions",
    "num_attention_heads": "n_head",
    "num_hidden_layers": "n_layer",
}


@dataclass(frozen=True)
class Gpt2(Family):
    tag = "gpt2"
    direct = True
    prefixes = ("transformer.",)
    usual_end_of_text = 50256

    heads: Heads
    hidden: Width
    epsilon: Epsilon
    activation: Name
    scale_by_size: bool  # scores are divided by √d_h
    scale_by_layer: bool  # and by the block's number, from 1
    tied: bool

    @property
    def d_ff(self) -> int:
        """The record calls it `hidden`, which transformers uses for d."""
        return self.hidden

    def block(self, ops: Ops, x: Integers, index: int) -> Integers:
        qkv = _dense(ops, self._norm(ops, x, "ln_1"), "attn.c_attn")  # (T, 3d)
        q, k, v = qkv.reshape(len(x), 3, self.heads, -1).swapaxes(0, 1)  # (T, H, d_h)
        z = ops.softmax_attention(q, k, v, self._score_scale(index, ops.fraction_bits))
        u = ops.add(x, _dense(ops, z.reshape(x.shape), "attn.c_proj"))
        g = _dense(ops, self._norm(ops, u, "ln_2"), "mlp.c_fc")  # (T, d_ff)
        return ops.add(u, _dense(ops, ops.activate(g, _ACTIVATIONS[self.activation]), "mlp.c_proj"))

    def memory(self, index: int) -> Memory:
        return Memory(self.heads, self.width // self.heads)

    def final_norm(self, ops: Ops, x: Integers) -> Integers:
        return self._norm(ops, x, "ln_f")

    def _norm(self, ops: Ops, x: Integers, name: str) -> Integers:
        return ops.layer_norm(x, self.epsilon, f"{name}.weight", f"{name}.bias")

    def _score_scale(self, index: int, fraction_bits: int) -> int:
        size = self.width // self.heads if self.scale_by_size else 1
        return score_scale(size * (index + 1 if self.scale_by_layer else 1) ** 2, fraction_bits)

    def block_tensors(self, index: int) -> dict[str, Tensor]:
        d, d_ff = self.width, self.d_ff
        # Conv1D stores (in, out), as the paper does.
        weights = {
            "attn.c_attn": (d, 3 * d),
            "attn.c_proj": (d, d),
            "mlp.c_fc": (d, d_ff),
            "mlp.c_proj": (d_ff, d),
            "ln_1": (d,),
            "ln_2": (d,),
        }
        shapes = {f"{name}.weight": shape for name, shape in weights.items()}
        shapes |= {f"{name}.bias": shape[-1:] for name, shape in weights.items()}
        return {name: Tensor(f"h.{index}.{name}", shape) for name, shape in shapes.items()}

    def embed_tensors(self) -> dict[str, Tensor]:
        return {
            "tokens": Tensor("wte.weight", (self.vocabulary, self.width)),
            "positions": Tensor("wpe.weight", (self.context, self.width)),
        }

    def head_tensors(self) -> dict[str, Tensor]:
        key = "wte.weight" if self.tied else "lm_head.weight"
        return {
            "head": Tensor(key, (self.width, self.vocabulary), transposed=True),
            **{name: Tensor(name, (self.width,)) for name in ("ln_f.weight", "ln_f.bias")},
        }

    def ignores(self, key: str) -> bool:
        """The causal mask, which old checkpoints saved."""
        found = re.fullmatch(r"h\.([0-9]{1,4})\.attn\.(masked_)?bias", key)
        return found is not None and int(found[1]) < self.blocks

    def copies(self) -> dict[str, str]:
        return {"lm_head.weight": "wte.weight"} if self.tied else {}

    def consistent(self) -> bool:
        return (
            self.width % self.heads == 0
            and self.activation in _ACTIVATIONS
            and self.vocabulary * self.context > 0
        )

    @classmethod
    def from_config(cls, config: Config) -> Self:
        config = Config(
            {**config.values, **{own: config.values[a] for a, own in _ALIASES.items() if config.has(a)}}
        )
        config.choice("add_cross_attention", False)
        config.choice("pruned_heads", {})
        config.choice("is_causal", True)
        # `reorder_and_upcast_attn` changes only float rounding, and dropout is off in inference.
        width = config.integer("n_embd", MAX_WIDTH, 768)
        return cls(
            width=width,
            blocks=config.integer("n_layer", MAX_BLOCKS, 12),
            vocabulary=config.integer("vocab_size", MAX_VOCABULARY, 50257),
            context=config.integer("n_positions", MAX_TOKENS, 1024),
            heads=config.heads("n_head", width, 12),
            hidden=config.integer("n_inner", MAX_WIDTH, 4 * width),
            epsilon=config.epsilon("layer_norm_epsilon", 1e-5),
            activation=config.choice("activation_function", *_ACTIVATIONS),
            scale_by_size=config.choice("scale_attn_weights", True, False),
            scale_by_layer=config.choice("scale_attn_by_inverse_layer_idx", False, True),
            tied=config.choice("tie_word_embeddings", True, False),
        )


def _dense(ops: Ops, x: Integers, name: str) -> Integers:
    return ops.dense(x, f"{name}.weight", f"{name}.bias")
