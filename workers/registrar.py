"""The registrar quantises a checkpoint, commits to it and signs the result.

In the default scheme nothing of the registrar enters the model id, so anyone can build the same record.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gkr_hnd.crypto import curve
from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.commitments.pedersen import Generators
from gkr_hnd.crypto.commitments.tiles import Committer, Tiling
from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol.families import Family, Tensor
from gkr_hnd.protocol.language import Language
from gkr_hnd.protocol.registration import (
    NUMERIC_RULES,
    RELATIONS,
    SCHEMES,
    Committed,
    Model,
    Placed,
    Registration,
    StageRegistration,
    matrix_shape,
    place_tensors,
    stage_tensors,
    tokenizer_digest,
)
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.limits import FRACTION_BITS, MAX_REGISTRATION_BYTES
from gkr_hnd.protocol.wire.signed import Signed

Keep = Callable[[str, str, Matrix], None]  # takes each tensor that a prover holds, as it is to be stored
Progress = Callable[[int, int], None]  # weights done, and in all


@dataclass(frozen=True)
class Source:
    """A checkpoint whose keys and shapes have been checked. `read` gives a tensor as it is stored."""

    family: Family
    read: Callable[[str], NDArray[Any]]
    tokenizer: bytes | None = None  # tokenizer.json
    end_of_text: int | None = None
    language: Language | None = None  # without one, `end_of_text` is the one end token


class Item(NamedTuple):
    stage: str
    name: str
    tensor: Tensor
    place: Placed

    @property
    def size(self) -> int:
        """How many weights it has commitments to."""
        return math.prod(self.tensor.shape) * self.place.committed


def check_options(source: Source, fraction_bits: int, relation: str) -> None:
    if fraction_bits not in FRACTION_BITS:
        raise BadInput(
            f"fraction bits must be from {FRACTION_BITS[0]} to {FRACTION_BITS[-1]}, not {fraction_bits}"
        )
    if relation not in RELATIONS:
        raise BadInput(f"the relation must be {' or '.join(RELATIONS)}, not {relation!r}")
    if source.family.tag not in RELATIONS[relation]:
        raise BadInput(f"the {relation} relation is for HND models only; register this one as `fixed`")


class Plan:
    """A registration but for its commitments: Pedersen's, unless there are `parameters` for ML-KZG."""

    def __init__(
        self,
        source: Source,
        parameters: Parameters | None,
        fraction_bits: int,
        relation: str,
        tile: int | None,
    ):
        check_options(source, fraction_bits, relation)
        self._source, self._parameters, self._bits, self._relation = (
            source,
            parameters,
            fraction_bits,
            relation,
        )
        expected, placed = stage_tensors(source.family), place_tensors(source.family, 2, not parameters)
        self.items = [
            Item(s, name, expected[s][name], placed[s][name]) for s in expected for name in expected[s]
        ]
        sizes = {stage: sum(item.size for item in self.items if item.stage == stage) for stage in expected}
        self.size = sum(sizes.values())
        usual = Tiling.choose if parameters else lambda _: Tiling.for_model(self.size)
        self.tilings = {stage: Tiling(tile) if tile else usual(size) for stage, size in sizes.items()}
        self._generators = Generators(self.tilings[self.items[0].stage].variables)
        self.committer: Committer = parameters or self._generators
        self._check_size()

    def read(self, item: Item) -> Matrix:
        """Quantised, and as it is stored."""
        tensor = item.tensor
        values = self._source.read(tensor.key)
        # Seen as the checkpoint has it, so that an error names a position in the user's own tensor.
        matrix = Matrix.quantise(
            values if values.ndim == 2 else values.reshape(1, -1), self._bits, f"tensor `{tensor.key}`"
        )
        return (
            matrix if tensor.transposed == item.place.flipped else Matrix(matrix.stored.T.copy(), self._bits)
        )

    def committed(self, item: Item, stored: Matrix) -> Matrix:
        return stored.T if self._parameters and item.place.flipped else stored

    def entry(self, item: Item, stored: Matrix, tiles: bytes) -> Committed:
        clear = tensors.encode([stored.rows(slice(1))]).data if len(item.tensor.shape) < 2 else b""
        return Committed(item.name, tiles, bytes(clear))

    def record(self, entries: list[Committed]) -> Registration:
        """From an entry for each item."""
        source, parameters, paired = (
            self._source,
            self._parameters,
            list(zip(self.items, entries, strict=True)),
        )
        stages = (
            StageRegistration(stage, tiling.variables, tuple(e for item, e in paired if item.stage == stage))
            for stage, tiling in self.tilings.items()
        )
        ends = () if source.end_of_text is None else (source.end_of_text,)
        return Registration(
            family=source.family.tag,
            architecture=source.family.encode(),
            relation=self._relation,
            fraction_bits=self._bits,
            numeric_rules=NUMERIC_RULES,
            scheme=SCHEMES["kzg" if parameters else "pedersen"],
            parameters=(parameters or self._generators).digest,
            g2=parameters.g2 if parameters else b"",
            stages=tuple(stages),
            tokenizer=tokenizer_digest(source.tokenizer) if source.tokenizer else None,
            end_of_text=source.end_of_text,
            language=(source.language or Language(ends)) if source.family.vocabulary else None,
        )

    def _check_size(self) -> None:
        """Before the work, or it would end in a registration that nobody can read."""
        language = self._source.language
        size = 8192 + (len(language.pieces) + 4 * len(language.template) + (1 << 19) if language else 0)
        for item in self.items:
            shape = matrix_shape(item.tensor)
            tiles = math.prod(
                self.tilings[item.stage].grid(
                    shape if self._parameters or not item.place.flipped else shape[::-1]
                )
            )
            size += 64 + curve.G1_COMPRESSED * tiles * item.place.committed
            size += 8 * shape[1] if len(item.tensor.shape) < 2 else 0
        if size > MAX_REGISTRATION_BYTES:
            raise BadInput(
                f"the registration would take {size:,} bytes, and the limit is {MAX_REGISTRATION_BYTES:,}; "
                "use a larger --tile, or a smaller model"
            )


def register(
    key: SecretKey,
    parameters: Parameters | None,
    source: Source,
    keep: Keep,
    fraction_bits: int = 20,
    relation: str = "fixed",
    progress: Progress = lambda done, total: None,
    tile: int | None = None,
) -> Model:
    """It holds two tensors at a time, in the checkpoint's own type."""
    plan, entries, done = Plan(source, parameters, fraction_bits, relation, tile), [], 0
    # blst releases the GIL, so threads use every core.
    pool = ThreadPoolExecutor(os.cpu_count())

    def load(item: Item) -> Matrix:
        stored = plan.read(item)
        if item.place.held and item.place.origin == (item.stage, item.name):
            keep(item.stage, item.name, stored)
        return stored

    def commit(item: Item, matrix: Matrix) -> Iterator[tuple[int, bytes]]:
        """The size and the commitments of each row of tiles. A band is widened only when its turn comes."""
        tiling = plan.tilings[item.stage]

        def band(top: int) -> tuple[int, bytes]:
            values = matrix.widen(slice(top, top + tiling.shape[0]))
            return values.size, tiling.commit_band(plan.committer, values)

        return pool.map(band, range(0, matrix.shape[0] * item.place.committed, tiling.shape[0]))

    # Each tensor is loaded while the one before it is committed.
    loads = (pool.submit(load, item) for item in plan.items)
    try:
        ahead = next(loads)
        for item in plan.items:
            stored, ahead, points = ahead.result(), next(loads, ahead), []
            for size, row in commit(item, plan.committed(item, stored)):
                points.append(row)
                progress(done := done + size, plan.size)
            entries.append(plan.entry(item, stored, b"".join(points)))
    finally:
        pool.shutdown(cancel_futures=True)
    return Model(Signed.by(key, plan.record(entries)))
