"""A real input for the bundled model."""

import numpy as np
from safetensors.numpy import load_file

from gkr_hnd.crypto.exact.matrix import Floats

from .sources import HND_TINY


def embedded(text: str) -> Floats:
    """X_0 of hnd-tiny, whose tokens are bytes."""
    weights, tokens = load_file(HND_TINY / "model.safetensors"), list(text.encode())
    by_token, by_position = (weights[f"{name}_emb.weight"].astype(np.float64) for name in ("tok", "pos"))
    return np.asarray(by_token[tokens] + by_position[: len(tokens)])
