"""What a client could do instead of verifying: run the block again, in plain float64, with no rounding."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gkr_hnd.crypto.matrix import Floats
from gkr_hnd.protocol.architectures import Architecture
from gkr_hnd.protocol.architectures.hnd import Hnd
from gkr_hnd.protocol.registration import Stage
from gkr_hnd.workers.home import Home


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


_BLOCKS: dict[type[Architecture], Callable[..., Floats]] = {Hnd: hnd_block}


def replayer(home: Home, stage: Stage) -> Callable[[Floats], Floats]:
    """Of a registered block, with its weights resident."""
    scale, architecture = 2.0**stage.model.registration.fraction_bits, stage.model.architecture
    weights = {name: matrix.values / scale for name, matrix in home.models.weights(stage).matrices.items()}
    return partial(_BLOCKS[type(architecture)], architecture, weights)
