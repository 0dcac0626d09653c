"""The registrar quantises a checkpoint, commits to it and signs the result."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto import curve
from gkr_hnd.crypto.commitments import tiles
from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.commitments.tiles import Tiling
from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.exact.matrix import Floats
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol.families import Family, Tensor
from gkr_hnd.protocol.language import Language
from gkr_hnd.protocol.model.fixedpoint import quantise
from gkr_hnd.protocol.registration import (
    NUMERIC_RULES,
    RELATIONS,
    Committed,
    Model,
    Registration,
    StageRegistration,
    matrix_shape,
    stage_tensors,
    tokenizer_digest,
)
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.limits import FRACTION_BITS, MAX_REGISTRATION_BYTES
from gkr_hnd.protocol.wire.signed import Signed

Keep = Callable[[str, str, Floats], None]  # takes each quantised tensor, by stage and name
Progress = Callable[[int, int], None]  # weights done, and in all


@dataclass(frozen=True)
class Source:
    """A checkpoint whose keys and shapes have been checked. `read` gives a tensor as it is stored."""

    family: Family
    read: Callable[[str], NDArray[Any]]
    tokenizer: bytes | None = None  # tokenizer.json
    end_of_text: int | None = None
    language: Language | None = None  # without one, `end_of_text` is the one end token


def check_options(source: Source, fraction_bits: int, relation: str) -> None:
    if fraction_bits not in FRACTION_BITS:
        raise BadInput(
            f"fraction bits must be from {FRACTION_BITS[0]} to {FRACTION_BITS[-1]}, not {fraction_bits}"
        )
    if relation not in RELATIONS:
        raise BadInput(f"the relation must be {' or '.join(RELATIONS)}, not {relation!r}")
    if source.family.tag not in RELATIONS[relation]:
        raise BadInput(f"the {relation} relation is for HND models only; register this one as `fixed`")


def register(
    key: SecretKey,
    parameters: Parameters,
    source: Source,
    keep: Keep,
    fraction_bits: int = 20,
    relation: str = "fixed",
    progress: Progress = lambda done, total: None,
    tile: int | None = None,
) -> Model:
    check_options(source, fraction_bits, relation)
    plan = stage_tensors(source.family)
    sizes = {name: sum(math.prod(tensor.shape) for tensor in stage.values()) for name, stage in plan.items()}
    tilings = {stage: Tiling(tile) if tile else Tiling.choose(sizes[stage]) for stage in plan}
    _check_size(plan, tilings)
    stages, labels, done = [], [], 0
    # blst releases the GIL, so threads use every core.
    pool = ThreadPoolExecutor(os.cpu_count())

    def load(stage: str, name: str) -> tuple[Floats, bytes]:
        matrix, label = _import(source, plan[stage][name], fraction_bits)
        keep(stage, name, matrix)
        return matrix, label

    # Each tensor is loaded while the one before it is committed.
    loads = (pool.submit(load, stage, name) for stage in plan for name in plan[stage])
    try:
        ahead = next(loads)
        for stage, expected in plan.items():
            tiling, committed = tilings[stage], []
            for name, tensor in expected.items():
                (matrix, label), ahead = ahead.result(), next(loads, ahead)
                labels.append(label)
                bands, points = list(tiling.bands(matrix)), []
                for band, row in zip(
                    bands, pool.map(partial(tiling.commit_band, parameters), bands), strict=True
                ):
                    points.append(row)
                    progress(done := done + band.size, sum(sizes.values()))
                clear = tensors.encode([matrix.astype(np.int64)]).data if len(tensor.shape) < 2 else b""
                committed.append(Committed(name, b"".join(points), bytes(clear)))
            stages.append(StageRegistration(stage, tiling.variables, tuple(committed)))
    finally:
        pool.shutdown(cancel_futures=True)
    registration = Registration(
        registrar=key.public,
        family=source.family.tag,
        architecture=source.family.encode(),
        source=digest("source", *labels),
        relation=relation,
        fraction_bits=fraction_bits,
        numeric_rules=NUMERIC_RULES,
        scheme=tiles.SCHEME,
        parameters=parameters.digest,
        g2=parameters.g2,
        stages=tuple(stages),
        tokenizer=tokenizer_digest(source.tokenizer) if source.tokenizer else None,
        end_of_text=source.end_of_text,
    )
    return Model(Signed.by(key, registration))


def _check_size(plan: dict[str, dict[str, Tensor]], tilings: dict[str, Tiling]) -> None:
    """Before the work, or it would end in a registration that nobody can read."""
    size = 8192  # for all but the tensors
    for stage, expected in plan.items():
        for tensor in expected.values():
            shape = matrix_shape(tensor)
            size += 64 + curve.G1_COMPRESSED * math.prod(tilings[stage].grid(shape))
            size += 8 * shape[1] if len(tensor.shape) < 2 else 0
    if size > MAX_REGISTRATION_BYTES:
        raise BadInput(
            f"the registration would take {size:,} bytes, and the limit is {MAX_REGISTRATION_BYTES:,}; "
            "use a larger --tile, or a smaller model"
        )


def _import(source: Source, tensor: Tensor, fraction_bits: int) -> tuple[Floats, bytes]:
    """The quantised matrix, and a digest of its values that no file format or dtype changes."""
    stored = source.read(tensor.key)
    values = np.ascontiguousarray(stored.T if tensor.transposed else stored, "<f8").reshape(
        matrix_shape(tensor)
    )
    # Seen as it is stored, so that an error names a position in the user's own tensor.
    view = values.T if tensor.transposed else values.reshape(stored.shape)
    matrix = quantise(view, fraction_bits, f"tensor `{tensor.key}`")
    matrix = np.ascontiguousarray(matrix.T if tensor.transposed else matrix.reshape(values.shape))
    return matrix, digest("tensor", values.data)
