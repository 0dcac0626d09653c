"""The shapes that the paper measures, filled with random weights."""

import zlib
from functools import partial

import numpy as np

from gkr_hnd.crypto.exact.matrix import Floats
from gkr_hnd.protocol.families.hnd import Hnd
from gkr_hnd.protocol.registration import stage_tensors
from gkr_hnd.workers.registrar import Source

from ..client import registering

# The paper's commitments, with which each block's proof holds its own opening.
install = partial(registering.install, commitment="kzg")


def backbone(width: int, heads: int, d_ff: int, blocks: int) -> Hnd:
    return Hnd(width, blocks, 0, 0, heads, d_ff, 1e-5, 1e-5)


SHAPES = {
    "hnd-32m": backbone(512, 8, 2048, 8),
    "hnd-124m": backbone(768, 12, 3072, 12),
    "7b-block": backbone(4096, 32, 11008, 1),
}


def random_source(family: Hnd) -> Source:
    """As a model starts its training: matrices of deviation 0.02, unit gains."""
    tensors = {tensor.key: tensor for stage in stage_tensors(family).values() for tensor in stage.values()}

    def read(key: str) -> Floats:
        shape = tensors[key].shape[::-1]
        if len(shape) < 2:
            return np.full(shape, {"a": 0.25, "b": 0.5}.get(key.rpartition(".")[2], 1.0))
        return np.random.default_rng(zlib.crc32(key.encode())).normal(0, 0.02, shape)

    return Source(family, read)


def random_input(rows: int, width: int) -> Floats:
    return np.random.default_rng(rows).normal(size=(rows, width))
