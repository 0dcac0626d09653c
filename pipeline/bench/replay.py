"""What a client could do instead of verifying: run the block again, in plain float64, with no rounding."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gkr_hnd.crypto.exact.matrix import Floats
from gkr_hnd.protocol.families import Family
from gkr_hnd.protocol.families.gpt2 import Gpt2
from gkr_hnd.protocol.families.hnd import Hnd
from gkr_hnd.protocol.registration import Stage
from gkr_hnd.workers.home.home import Home


def hnd_block(model: Hnd, w: Mapping[str, Floats], x: Floats) -> Floats:
    def norm(x: Floats, gamma: Floats) -> Any:
        return x / np.sqrt(np.vecdot(x, x)[:, None] / model.width + model.rms_epsilon) * gamma

    h = norm(x, w["gamma1"])
    q, k, v = ((h @ w[name]).reshape(len(x), model.heads, -1).swapaxes(0, 1) for name in ("wq", "wk", "wv"))
    q, k = (t / (np.abs(t).sum(-1, keepdims=True) + model.attention_epsilon) for t in (q, k))
    scores = q @ k.mT
    scores *= np.tri(len(x))
    u = x + (scores @ v).swapaxes(0, 1).reshape(x.shape) @ w["wo"]
    g = norm(u, w["gamma2"]) @ w["w1"]
    return np.asarray(u + (w["a"] * g + w["b"]) * g @ w["w2"])


def gpt2_block(model: Gpt2, w: Mapping[str, Floats], x: Floats) -> Floats:
    def dense(x: Floats, name: str) -> Any:
        return x @ w[f"{name}.weight"] + w[f"{name}.bias"]

    def norm(x: Floats, name: str) -> Any:
        x = x - x.mean(-1, keepdims=True)
        return (
            x / np.sqrt(np.vecdot(x, x)[:, None] / model.width + model.epsilon) * w[f"{name}.weight"]
            + w[f"{name}.bias"]
        )

    q, k, v = dense(norm(x, "ln_1"), "attn.c_attn").reshape(len(x), 3, model.heads, -1).transpose(1, 2, 0, 3)
    scores = q / np.sqrt(q.shape[-1]) @ k.mT
    scores += np.where(np.tri(len(x), dtype=bool), 0, -np.inf)
    scores -= scores.max(-1, keepdims=True)
    z = np.exp(scores, out=scores) @ v / scores.sum(-1, keepdims=True)
    u = x + dense(z.swapaxes(0, 1).reshape(x.shape), "attn.c_proj")
    g = dense(norm(u, "ln_2"), "mlp.c_fc")
    return np.asarray(
        u + dense(g / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (g + 0.044715 * g * g * g))), "mlp.c_proj")
    )


_BLOCKS: dict[type[Family], Callable[..., Floats]] = {Hnd: hnd_block, Gpt2: gpt2_block}


def replay(family: Family, weights: Mapping[str, Floats], x: Floats) -> Floats:
    return _BLOCKS[type(family)](family, weights, x)


def replayer(home: Home, stage: Stage) -> Callable[[Floats], Floats]:
    """Of a registered block, with its weights resident."""
    scale = 2.0**stage.model.registration.fraction_bits
    matrices = {name: matrix.values for name, matrix in home.models.weights(stage).matrices.items()}
    weights = {
        name: np.ascontiguousarray(table / scale)
        for name, table in (matrices | dict(stage.parts.vectors)).items()
    }
    return partial(replay, stage.model.family, weights)
