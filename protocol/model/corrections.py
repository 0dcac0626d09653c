"""Supplied corrections: one table a block, with a row for each token and the named tables side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.exact.matrix import Integers
from gkr_hnd.crypto.hashing import Blob

from ..families import Family
from ..registration import Model
from ..wire import tensors
from .fixedpoint import quantise


def encode(model: Model, rows: int, tables: Mapping[str, NDArray[Any]]) -> list[Blob]:
    """From real numbers shaped (L, T, …)."""
    expected, blocks = model.family.corrections(), len(model.blocks)
    if not expected:
        raise BadInput(f"a {model.family.tag} model takes no corrections; leave them out")
    if set(tables) != set(expected):
        raise BadInput(f"the corrections must be exactly {list(expected)}, not {sorted(tables)!r:.200}")
    parts = []
    for name, shape in expected.items():
        if tables[name].shape != (blocks, rows, *shape):
            raise BadInput(
                f"correction `{name}` has shape {tables[name].shape}; "
                f"{blocks} blocks and {rows} tokens need {(blocks, rows, *shape)}"
            )
        table = quantise(tables[name], model.registration.fraction_bits, f"correction `{name}`")
        parts.append(table.astype(np.int64).reshape(blocks, rows, -1))
    return [tensors.encode([table]) for table in np.concatenate(parts, axis=-1)]


def width(family: Family) -> int:
    return sum(map(math.prod, family.corrections().values()))


def by_name(family: Family, table: Integers) -> dict[str, Integers]:
    """Each shaped (T, …, 1), to multiply the last axis of what it corrects."""
    named, at = {}, 0
    for name, shape in family.corrections().items():
        named[name] = table[:, at : at + math.prod(shape)].reshape(-1, *shape, 1)
        at += math.prod(shape)
    return named
