"""A family in the manner of Llama fits the interface: RoPE, grouped-query attention and a gated MLP."""

from dataclasses import dataclass
from functools import cache
from math import isqrt

import gmpy2
import numpy as np
import pytest
from support.generating import exact_logits, generate
from support.parties import Parties, random_checkpoint, rejected

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.protocol.families import FAMILIES, Config, Family, Memory, Tensor
from gkr_hnd.protocol.families.base import Heads, Width
from gkr_hnd.protocol.model.direct import Curve, normalise, relu, softmax
from gkr_hnd.protocol.model.ops import BAND
from gkr_hnd.protocol.registration import RELATIONS
from gkr_hnd.protocol.wire.limits import MAX_BLOCKS, MAX_TOKENS, MAX_VOCABULARY, MAX_WIDTH
from gkr_hnd.workers.registrar import Source

SILU = Curve(lambda x: x / (1 + gmpy2.exp(x)), 25)  # SiLU(x) = max(x, 0) − gap(|x|)


@cache
def rotation(position, size, fraction_bits):
    """cos and sin of each pair's angle. From MPFR, so that no bit depends on libm."""
    with gmpy2.context(precision=128):
        angles = [position / gmpy2.mpfr(10_000) ** (gmpy2.mpfr(j) / size) for j in range(0, size, 2)]
        return [
            [int(gmpy2.rint_round(f(a) * 2**fraction_bits)) for a in angles] for f in (gmpy2.cos, gmpy2.sin)
        ]


def rope(ops, x):
    """x is (T, H, d_h), and its first row is at position `ops.start`."""
    tables = np.array([rotation(ops.start + t, x.shape[-1], ops.fraction_bits) for t in range(len(x))])
    (cos, sin), (a, b) = np.split(np.tile(tables, 2), 2, axis=1), np.split(x, 2, axis=-1)
    return ops.add(ops.times(x, cos), ops.times(np.concatenate([-b, a], axis=-1), sin))


@dataclass(frozen=True)
class Toy(Family):
    tag = "toy"

    heads: Heads
    groups: Heads  # of keys and values
    d_ff: Width

    def block(self, ops, x, index):
        f, size = ops.fraction_bits, self.width // self.heads
        scale = np.array([isqrt(4**f // size)])
        h = self._norm(ops, x, "norm1")
        q, k, v = (ops.rescale(ops.linear(h, w)).reshape(len(x), -1, size) for w in "qkv")
        k, v = (np.repeat(t, self.heads // self.groups, axis=1) for t in (rope(ops, k), v))
        z = ops.attention(
            rope(ops, q), k, v, lambda s, mask: softmax(ops.times(ops.rescale(s), scale), mask, f)
        )
        u = ops.add(x, ops.rescale(ops.linear(ops.rescale(z).reshape(x.shape), "o")))
        h = self._norm(ops, u, "norm2")
        gate, up = (ops.rescale(ops.linear(h, w)) for w in ("gate", "up"))
        return ops.add(u, ops.rescale(ops.linear(ops.times(relu(gate, f, SILU), up), "down")))

    def memory(self, index):
        return Memory(self.heads, self.width // self.heads)

    def final_norm(self, ops, x):
        return self._norm(ops, x, "norm")

    def _norm(self, ops, x, name):
        return ops.times(normalise(x, 1e-5, ops.fraction_bits, centre=False), ops.vector(name))

    def block_tensors(self, index):
        d, shared, d_ff = self.width, self.width // self.heads * self.groups, self.d_ff
        shapes = {"q": (d, d), "k": (d, shared), "v": (d, shared), "o": (d, d), "norm1": (d,), "norm2": (d,)}
        shapes |= {"gate": (d, d_ff), "up": (d, d_ff), "down": (d_ff, d)}
        return {name: Tensor(f"{index}.{name}", shape) for name, shape in shapes.items()}

    def embed_tensors(self):
        return {"tokens": Tensor("tokens", (self.vocabulary, self.width))}

    def head_tensors(self):
        return {"norm": Tensor("norm", (self.width,)), "head": Tensor("head", (self.width, self.vocabulary))}

    def consistent(self):
        return self.width % (2 * self.heads) == 0 and self.heads % self.groups == 0

    @classmethod
    def from_config(cls, config):
        width = config.integer("hidden_size", MAX_WIDTH)
        heads = config.heads("num_attention_heads", width)
        return cls(
            width=width,
            blocks=config.integer("num_hidden_layers", MAX_BLOCKS),
            vocabulary=config.integer("vocab_size", MAX_VOCABULARY),
            context=config.integer("max_position_embeddings", MAX_TOKENS),
            heads=heads,
            groups=config.integer("num_key_value_heads", heads, heads),
            d_ff=config.integer("intermediate_size", MAX_WIDTH),
        )


CONFIG = {
    "hidden_size": 16,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "intermediate_size": 20,
    "num_hidden_layers": 2,
    "vocab_size": 50,
    "max_position_embeddings": 200,
}
TOY = Toy.from_config(Config(CONFIG))
WEIGHTS = random_checkpoint(TOY)
SOURCE = Source(TOY, WEIGHTS.__getitem__)
PROMPT = np.random.default_rng(0).integers(0, 50, BAND - 2).tolist()


def float_logits(tokens, w=WEIGHTS):
    def norm(x, name):
        return x / np.sqrt((x**2).mean(1, keepdims=True) + 1e-5) * w[name]

    def turned(x):  # each pair (j, j + 2) of a head is a complex number
        return (x[:, :2] + 1j * x[:, 2:]) * np.exp(1j * np.outer(range(len(x)), [1, 0.01]))

    x = w["tokens"][tokens]
    for i in range(2):
        h, mixed = norm(x, f"{i}.norm1"), []
        q, k, v = (np.hsplit(h @ w[f"{i}.{name}"], n) for name, n in zip("qkv", (4, 2, 2), strict=True))
        for head in range(4):
            weights = np.tril(np.exp((turned(q[head]) @ turned(k[head // 2]).conj().T).real / 2))
            mixed.append(weights / weights.sum(1, keepdims=True) @ v[head // 2])
        x = x + np.hstack(mixed) @ w[f"{i}.o"]
        gate, up = (norm(x, f"{i}.norm2") @ w[f"{i}.{name}"] for name in ("gate", "up"))
        x = x + (gate / (1 + np.exp(-gate)) * up) @ w[f"{i}.down"]
    return norm(x, "norm") @ w["head"]


@pytest.fixture
def parties(monkeypatch):
    monkeypatch.setitem(FAMILIES, Toy.tag, Toy)
    monkeypatch.setitem(RELATIONS, "fixed", tuple(FAMILIES))
    return Parties(SOURCE)


def test_its_logits_are_those_of_floats():
    assert np.abs(exact_logits(SOURCE, [PROMPT])[0] / 2**20 - float_logits(PROMPT)).max() < 5e-4


def test_it_drafts_proves_and_is_audited(parties):
    receipt, tokens = generate(parties, PROMPT, 6)
    assert tokens == float_logits(PROMPT + tokens[:-1])[-6:].argmax(axis=1).tolist()
    assert list(parties.audit(receipt).chain.tokens) == tokens


def test_a_changed_weight_is_caught(parties):
    parties.matrices["1"]["gate"] = Matrix(parties.matrices["1"]["gate"].values + np.eye(16, 20))
    with rejected(Reason.OPENING, "1", "verify"):
        generate(parties, PROMPT[:3], 2)
