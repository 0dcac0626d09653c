"""The stages, their witness and their products, as docs/arithmetic.md defines them."""

import math

import numpy as np
from second_arithmetic import Arithmetic, by_row, each, rescale, rotate
from second_commitments import eq
from second_encoding import P, table
from second_proof import BAND, is_chat, is_direct


def extension(matrix, row, column):
    rows, columns = (
        by_row(lambda i, at=at: eq(at, i), range(n))
        for at, n in zip((row, column), matrix.shape, strict=True)
    )
    return rows @ matrix @ columns % P


class Stage(Arithmetic):
    """One run of one stage. `tensors` are its quantised weights, and `supplied` its table of corrections.

    `before` is the same block's run on the segment before, and `choice` is the query's.
    """

    def __init__(self, model, name, tensors, x, supplied=None, choice=None, start=0, before=None):
        super().__init__(model)
        self.model, self.family, self.tensors, self.supplied = model, model.family, tensors, supplied
        self.start, self.before = start, before
        self.tables = [x] if supplied is None else [x, supplied]
        self.products = []  # (A, B, Y, whether B is registered)
        if name == "embed":
            self.output = self.embed(x[:, 0])
        elif name == "head":
            self.output = self.head(x, choice)
        elif model.family == "hnd":
            self.output = self.hnd(x)
        else:
            self.output = (self.chat if is_chat(model) else self.gpt2)(x, int(name))

    def memory(self, past):
        return past + b"".join(table(x[self.start :].tolist()) for x in self.remembered)

    def witness(self):
        return b"".join(table(values.tolist()) for values in self.tables)

    def values(self, r, rho, c):
        return [
            *(extension(y, r, c) for _, _, y, _ in self.products),
            *(extension(a, r, rho) for a, _, _, _ in self.products),
            *(extension(b, rho, c) for _, b, _, registered in self.products if not registered),
        ]

    # Accumulators

    def linear(self, a, name):
        self.tables.append(y := a @ self.tensors[name])
        self.products.append((a, self.tensors[name], y, True))
        return y

    def attend(self, q, k, v, weigh, window=0):
        if self.before:
            k, v = map(np.vstack, zip(self.before.remembered, (k, v), strict=True))
        self.remembered, heads, start = (k, v), self.shape.heads, self.start
        rows, size, total = len(q), q.shape[1] // heads, len(k)
        shared = [h * (k.shape[1] // size) // heads for h in range(heads)]
        q, k, v = (np.stack(np.hsplit(x, x.shape[1] // size)) for x in (q, k, v))
        k, v, inner, accumulators = k[shared], v[shared], -(-rows // BAND) * size, []
        shapes = (rows, inner), (inner, total), (rows, total), (rows, total), (rows, size)
        a, b, d, s, z = (np.zeros((heads, *shape), dtype=object) for shape in shapes)
        for number, top in enumerate(range(0, rows, BAND)):
            end, own = min(top + BAND, rows), slice(number * size, (number + 1) * size)
            band, keys = slice(top, end), slice(start + end)
            a[:, band, own], b[:, own, keys] = q[:, band], k[:, keys].mT
            d[:, band, keys] = q[:, band] @ k[:, keys].mT
            for h, i in ((h, i) for h in range(heads) for i in range(top, end)):
                seen = slice(max(0, start + i + 1 - window) if window else 0, start + i + 1)
                s[h, i, seen] = weigh(d[h, i, seen])
            z[:, band] = s[:, band, keys] @ v[:, keys]
            accumulators += [np.vstack(d[:, band, keys]), np.vstack(z[:, band])]
        if is_direct(self.model):
            return np.hstack(z)
        assert (a @ b == d).all()
        self.tables += accumulators
        self.products += [(a[h], b[h], d[h], False) for h in range(heads)]
        self.products += [(s[h], v[h], z[h], False) for h in range(heads)]
        return np.hstack(z)

    # Stages

    def rms_norm(self, x, gamma, column=None):
        c = by_row(lambda row: [self.inv_rms(row, self.shape.rms_epsilon, 2 * self.f)], x)
        return self.times(x, c if self.supplied is None else self.supplied[:, [column]], self.tensors[gamma])

    def l1_norm(self, x, first):
        heads = self.shape.heads
        c = by_row(lambda row: [self.inv_l1(head) for head in np.split(row, heads)], x)
        c = c if self.supplied is None else self.supplied[:, first : first + heads]
        return self.times(x, np.repeat(c, x.shape[1] // heads, axis=1))

    def hnd(self, x):
        h1 = self.rms_norm(x, "gamma1", 0)
        q, k, v = (self.rs(self.linear(h1, name)) for name in ("wq", "wk", "wv"))
        z = self.rs(self.attend(self.l1_norm(q, 2), self.l1_norm(k, 2 + self.shape.heads), v, self.rs))
        u = x + self.rs(self.linear(z, "wo"))
        g = self.rs(self.linear(self.rms_norm(u, "gamma2", 1), "w1"))
        p = self.times(self.tensors["a"], g, g) + self.times(self.tensors["b"], g)
        return u + self.rs(self.linear(p, "w2"))

    def norm(self, x, name):
        """Of each head, if the gain is as long as one."""
        if is_chat(self.model):
            (gain,) = self.tensors[f"{name}.weight"] + self.s * (self.family == "gemma3_text")
            return by_row(lambda row: self.rms(row, gain), x.reshape(-1, len(gain))).reshape(x.shape)
        return (
            self.times(by_row(self.normalise, x), self.tensors[f"{name}.weight"])
            + self.tensors[f"{name}.bias"]
        )

    def dense(self, x, name):
        return self.rs(self.linear(x, f"{name}.weight")) + self.tensors.get(f"{name}.bias", 0)

    def gpt2(self, x, index):
        n = self.shape.width // self.shape.heads if self.shape.scale_by_size else 1
        n *= (index + 1) ** 2 if self.shape.scale_by_layer else 1
        q, k, v = np.hsplit(self.dense(self.norm(x, "ln_1"), "attn.c_attn"), 3)
        z = self.rs(self.attend(q, k, v, self.soft(n)))
        u = x + self.dense(z, "attn.c_proj")
        return u + self.dense(each(self.act, self.dense(self.norm(u, "ln_2"), "mlp.c_fc")), "mlp.c_proj")

    def rotated(self, x, rotary):
        def row(i):
            heads = x[i].reshape(-1, self.shape.head_size)
            return np.concatenate([rotate(head, self.start + i, rotary) for head in heads])

        return by_row(row, range(len(x)))

    def attention(self, x, window):
        shape, gemma = self.shape, self.family == "gemma3_text"
        q, k, v = (self.dense(x, f"self_attn.{name}_proj") for name in "qkv")
        if gemma or self.family == "qwen3":
            q, k = self.norm(q, "self_attn.q_norm"), self.norm(k, "self_attn.k_norm")
        q, k = (self.rotated(y, shape.local_rotary if gemma and window else shape.rotary) for y in (q, k))
        z = self.attend(q, k, v, self.soft(shape.score_divisor if gemma else shape.head_size), window)
        return self.dense(self.rs(z), "self_attn.o_proj")

    def mlp(self, x):
        gated = self.times(each(self.act, self.dense(x, "mlp.gate_proj")), self.dense(x, "mlp.up_proj"))
        return self.dense(gated, "mlp.down_proj")

    def chat(self, x, index):
        z = self.attention(self.norm(x, "input_layernorm"), self.shape.windows[index])
        if self.family != "gemma3_text":
            return x + z + self.mlp(self.norm(x + z, "post_attention_layernorm"))
        u = x + self.norm(z, "post_attention_layernorm")
        return u + self.norm(
            self.mlp(self.norm(u, "pre_feedforward_layernorm")), "post_feedforward_layernorm"
        )

    def embed(self, ids):
        def one_hot(indices, width):
            return by_row(lambda index: [int(index == j) for j in range(width)], indices)

        tokens = self.linear(one_hot(ids, self.shape.vocabulary), "tokens")
        if self.family == "gemma3_text":
            return rescale(tokens * ((math.isqrt(self.shape.width * 2**62) + 1) // 2), 30)
        if is_chat(self.model):
            return tokens
        positions = range(self.start, self.start + len(ids))
        return tokens + self.linear(one_hot(positions, self.shape.context), "positions")

    def head(self, x, choice):
        x, chosen = x[choice.prompt - 1 - self.start :], []
        if self.family == "hnd":
            normal = self.rms_norm(x, "gamma")
        else:
            normal = self.norm(x, "norm" if is_chat(self.model) else "ln_f")
        new = choice.earlier[len(choice.earlier) - choice.answered :]
        for i, z in enumerate(self.rs(self.linear(normal, "head"))[:, : self.model.choosable]):
            z = self.penalise(z, choice.decoding, choice.earlier + chosen, new + chosen)
            chosen.append(self.choose(z, choice.decoding, choice.prompt + i))
        return np.array(chosen, dtype=object)[:, None]
