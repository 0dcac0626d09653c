"""The HND Transformer: RMSNorm, L1-normalised linear attention and a quadratic MLP."""

from dataclasses import dataclass
from typing import Self

from gkr_hnd.crypto.exact.matrix import Integers

from ..model.fixedpoint import inverse_l1, inverse_rms
from ..model.ops import Ops
from ..wire.limits import MAX_BLOCKS, MAX_TOKENS, MAX_VOCABULARY, MAX_WIDTH
from .base import Config, Epsilon, Family, Heads, Memory, Tensor, Width


@dataclass(frozen=True)
class Hnd(Family):
    tag = "hnd"

    heads: Heads
    hidden: Width
    rms_epsilon: Epsilon
    attention_epsilon: Epsilon

    @property
    def d_ff(self) -> int:
        """The record calls it `hidden`, which transformers uses for d."""
        return self.hidden

    def block(self, ops: Ops, x: Integers, index: int) -> Integers:
        """The paper's fixed-point schedule, in its order. `ops.times` is RS(a ⊙ b)."""
        h1 = self._norm(ops, x, "c1", "gamma1")  # (T, d)
        q, k, v = (ops.rescale(ops.linear(h1, w)).reshape(len(x), self.heads, -1) for w in ("wq", "wk", "wv"))
        q, k = self._l1_norm(ops, q, "cq"), self._l1_norm(ops, k, "ck")  # (T, H, d_h)
        z = ops.rescale(ops.attention(q, k, v, lambda scores, mask: ops.rescale(scores) * mask))
        u = ops.add(x, ops.rescale(ops.linear(z.reshape(x.shape), "wo")))
        h2 = self._norm(ops, u, "c2", "gamma2")
        p = ops.rowwise(lambda g: _quadratic(ops, ops.rescale(g)), ops.linear(h2, "w1"))  # (T, d_ff)
        return ops.add(u, ops.rescale(ops.linear(p, "w2")))

    def memory(self, index: int) -> Memory:
        return Memory(self.heads, self.width // self.heads)

    def final_norm(self, ops: Ops, x: Integers) -> Integers:
        return self._norm(ops, x, "c", "gamma")

    def _norm(self, ops: Ops, x: Integers, correction: str, gamma: str) -> Integers:
        f = ops.fraction_bits
        c = ops.correction(correction, lambda: inverse_rms(x, self.rms_epsilon, f, 2 * f))
        return ops.rowwise(lambda x, c: ops.times(ops.times(x, c), ops.vector(gamma)), x, c)

    def _l1_norm(self, ops: Ops, x: Integers, correction: str) -> Integers:
        c = ops.correction(correction, lambda: inverse_l1(x, self.attention_epsilon, ops.fraction_bits))
        return ops.rowwise(ops.times, x, c)

    def consistent(self) -> bool:
        return self.width % self.heads == 0 and bool(self.vocabulary) == bool(self.context)

    def corrections(self) -> dict[str, tuple[int, ...]]:
        return {"c1": (), "c2": (), "cq": (self.heads,), "ck": (self.heads,)}

    def block_tensors(self, index: int) -> dict[str, Tensor]:
        d, at = self.width, f"blocks.{index}"
        return {
            **{f"w{x}": Tensor(f"{at}.attn.{x}.weight", (d, d), transposed=True) for x in "qkvo"},
            "w1": Tensor(f"{at}.mlp.up.weight", (d, self.d_ff), transposed=True),
            "w2": Tensor(f"{at}.mlp.down.weight", (self.d_ff, d), transposed=True),
            "gamma1": Tensor(f"{at}.norm1.weight", (d,)),
            "gamma2": Tensor(f"{at}.norm2.weight", (d,)),
            "a": Tensor(f"{at}.mlp.a", ()),
            "b": Tensor(f"{at}.mlp.b", ()),
        }

    def embed_tensors(self) -> dict[str, Tensor]:
        return {
            "tokens": Tensor("tok_emb.weight", (self.vocabulary, self.width)),
            "positions": Tensor("pos_emb.weight", (self.context, self.width)),
        }

    def head_tensors(self) -> dict[str, Tensor]:
        return {
            "gamma": Tensor("norm.weight", (self.width,)),
            "head": Tensor("lm_head.weight", (self.width, self.vocabulary), transposed=True),
        }

    @classmethod
    def from_config(cls, config: Config) -> Self:
        width = config.integer("hidden_size", MAX_WIDTH)
        language = config.has("vocab_size") or config.has("max_position_embeddings")
        return cls(
            width=width,
            blocks=config.integer("num_hidden_layers", MAX_BLOCKS),
            vocabulary=config.integer("vocab_size", MAX_VOCABULARY) if language else 0,
            context=config.integer("max_position_embeddings", MAX_TOKENS) if language else 0,
            heads=config.heads("num_attention_heads", width),
            hidden=config.integer("intermediate_size", MAX_WIDTH),
            rms_epsilon=config.epsilon("rms_norm_eps"),
            attention_epsilon=config.epsilon("attn_norm_eps"),
        )


def _quadratic(ops: Ops, g: Integers) -> Integers:
    """P = RS(RS(a·G) ⊙ G) + RS(b·G)"""
    return ops.add(ops.times(ops.times(g, ops.vector("a")), g), ops.times(g, ops.vector("b")))
