"""The signed registration, whose digest is the model id, and a checked view of it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Annotated, NamedTuple, TypeVar

from gkr_hnd.crypto import curve
from gkr_hnd.crypto.commitments import mlkzg, pedersen, tiles
from gkr_hnd.crypto.commitments.bases import Bases, Tables, no_tables
from gkr_hnd.crypto.commitments.tiles import Tiling
from gkr_hnd.crypto.curve import G2
from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.hashing import Blob, digest

from .families import FAMILIES, Family, Tensor
from .language import Language, count_pieces, unpack_pieces
from .model.ops import Parts
from .wire import tensors
from .wire.encoding import Between, Digest, Key, Name, Record, only_in
from .wire.limits import FRACTION_BITS, MAX_REGISTRATION_BYTES, MAX_STAGES
from .wire.messages import Token
from .wire.signed import Signed

EMBED, HEAD = "embed", "head"
NUMERIC_RULES = "half-away/62-bit/zero-padded/1"
RELATIONS = {"fixed": tuple(FAMILIES), "field": ("hnd",)}  # and the families that each can prove

SCHEMES = {"pedersen": pedersen.SCHEME, "kzg": tiles.SCHEME}

T = TypeVar("T")
_Bytes = Annotated[bytes, Between(0, MAX_REGISTRATION_BYTES)]


@dataclass(frozen=True)
class Committed:
    name: Name
    tiles: _Bytes  # one compressed commitment for each, if `Placed.committed`
    clear: _Bytes  # a vector's table; empty for a matrix


@dataclass(frozen=True)
class StageRegistration:
    name: Name
    tile: Annotated[int, Between(2, pedersen.MAX_VARIABLES)]  # its variables
    tensors: Annotated[tuple[Committed, ...], Between(1, 64)]


@dataclass(frozen=True, kw_only=True)
class Registration(Record):
    tag = "registration"

    registrar: Key = only_in(1, b"")
    family: Name
    architecture: Annotated[bytes, Between(1, 1 << 16)]  # the family's own record
    source: Digest = only_in(1, b"")  # of the values before quantising: a label that the registrar attests
    relation: Name
    fraction_bits: Annotated[int, Between(FRACTION_BITS[0], FRACTION_BITS[-1])]
    numeric_rules: Name
    scheme: Name
    parameters: Digest  # of the SRS, or of the rule that gives Pedersen's generators
    g2: Annotated[bytes, Between(0, mlkzg.MAX_VARIABLES * curve.G2_COMPRESSED)]
    stages: Annotated[tuple[StageRegistration, ...], Between(1, MAX_STAGES)]
    tokenizer: Digest | None
    end_of_text: Token | None  # what an empty prompt starts from; in format 1, the one end token too
    language: Language | None = only_in(2, None)  # none for a backbone

    @property
    def version(self) -> int:
        return 1 if self.registrar else 2


class Weights(NamedTuple):
    """What only a prover holds of a stage. Vectors are matrices of one row."""

    matrices: Mapping[str, Matrix]
    parameters: mlkzg.Parameters | None = None  # under Pedersen commitments it does no curve work


class Placed(NamedTuple):
    """Where a tensor lies in a prover's files, and among the commitments."""

    origin: tuple[str, str]  # the stage and name under which it is stored: a tied head's is the embedding's
    flipped: bool  # it is stored as (out, in), so that a product reads long runs of memory
    held: bool  # not for a vector under Pedersen commitments, which stands in clear alone
    committed: bool  # it has tiles of its own


def tokenizer_digest(data: bytes) -> bytes:
    return digest("tokenizer", data)


def stage_tensors(family: Family) -> dict[str, dict[str, Tensor]]:
    """Every stage of a model, in chain order."""
    blocks = {str(index): family.block_tensors(index) for index in range(family.blocks)}
    if not family.vocabulary:
        return blocks
    return {EMBED: family.embed_tensors(), **blocks, HEAD: family.head_tensors()}


def matrix_shape(tensor: Tensor) -> tuple[int, int]:
    rows, columns = (1, 1, *tensor.shape)[-2:]
    return rows, columns


def place_tensors(family: Family, version: int, deferred: bool) -> dict[str, dict[str, Placed]]:
    """By stage and name. ML-KZG commits to each tensor as the paper has it, Pedersen to what is stored."""
    plan = stage_tensors(family)
    placed: dict[str, dict[str, Placed]] = {stage: {} for stage in plan}
    for stage, expected in plan.items():
        for name, tensor in expected.items():
            matrix = len(tensor.shape) == 2
            tied = version > 1 and stage == HEAD and tensor.key == plan[EMBED]["tokens"].key
            held = matrix or not deferred
            origin, flipped = (EMBED, "tokens") if tied else (stage, name), matrix and stage != EMBED
            placed[stage][name] = Placed(
                origin, flipped and version > 1, held, held and not (tied and deferred)
            )
    return placed


class Model:
    """A well-formed registration under a valid signature. The caller decides whether to trust `registrar`."""

    def __init__(self, signed: Signed, tables: Tables = no_tables):
        self.signed, self.registrar, self.tables = signed, signed.key, tables
        self.registration = record = signed.open(Registration, [signed.key])
        self.id, self.format = digest("record", signed.body), record.version
        # Its commitments need no setup, and are opened once for a whole job.
        self.deferred = self.format > 1 and (record.scheme, record.relation) == (pedersen.SCHEME, "fixed")
        if (
            record.family not in RELATIONS.get(record.relation, ())
            or record.numeric_rules != NUMERIC_RULES
            or not (self.deferred or record.scheme == tiles.SCHEME)
        ):
            raise Rejected(Reason.VERSION, "the model needs a newer gkr-hnd: its family or scheme is unknown")
        self.family = FAMILIES[record.family].decode(record.architecture)
        self.direct = self.format > 1 and self.family.direct  # its attention is not proved
        _expect(record.registrar in (signed.key, b""), "its signer")
        _expect(self.family.consistent(), "its dimensions")
        expected, placed = stage_tensors(self.family), place_tensors(self.family, self.format, self.deferred)
        _expect([stage.name for stage in record.stages] == list(expected), "its stages")
        self.stages = {s.name: Stage(self, s, expected[s.name], placed[s.name]) for s in record.stages}
        self.blocks = [name for name in self.stages if name not in (EMBED, HEAD)]
        if self.deferred:
            _expect(len({stage.tile for stage in record.stages}) == 1, "its tiles")
            _expect((record.parameters, record.g2) == (self.generators.digest, b""), "its generators")
        _expect(bool(record.language) == (self.format > 1 and self.family.vocabulary > 0), "its language")
        ends = () if record.end_of_text is None else (record.end_of_text,)
        self.language = record.language or Language(ends)
        self.ends = self.language.ends
        self.choosable = count_pieces(self.language.pieces) or self.family.vocabulary
        _expect(self.choosable <= self.family.vocabulary, "its tokens")

    @cached_property
    def pieces(self) -> list[bytes]:
        """The bytes of each token. Empty in format 1, and for a model with no tokenizer."""
        return unpack_pieces(self.language.pieces)

    @cached_property
    def verifying_key(self) -> list[G2]:
        with _registrars_fault():
            return mlkzg.verifying_key(self.registration.g2)

    @cached_property
    def generators(self) -> pedersen.Generators:
        return pedersen.Generators(self.registration.stages[0].tile, self.tables)

    @cached_property
    def commitments(self) -> Bases:
        """Of every tile, in the registration's order."""
        return _bases([tensor for stage in self.registration.stages for tensor in stage.tensors], self)

    @cached_property
    def first_tiles(self) -> dict[tuple[str, str], int]:
        """Where each tensor's tiles start in `commitments`, by stage and name."""
        sizes = {(s.name, t.name): len(t.tiles) for s in self.registration.stages for t in s.tensors}
        return {
            at: end // curve.G1_COMPRESSED
            for at, end in zip(sizes, accumulate(sizes.values(), initial=0), strict=False)
        }


class Stage:
    def __init__(
        self, model: Model, record: StageRegistration, expected: dict[str, Tensor], placed: dict[str, Placed]
    ):
        self.model, self.name, self.tensors = model, record.name, expected
        self.id = digest("stage", model.id, record.name.encode())
        self.tiling = Tiling(record.tile)
        self.shapes = {name: matrix_shape(tensor) for name, tensor in expected.items()}
        self.held = {name: place for name, place in placed.items() if place.held}
        self._flipped = model.deferred and self.name != EMBED  # its matrices are committed as (out, in)
        self._committed = {tensor.name: tensor for tensor in record.tensors}
        self._points: dict[tuple[str, ...], Bases] = {}
        g2 = model.registration.g2
        _expect(model.deferred or record.tile * curve.G2_COMPRESSED <= len(g2), "its G2 points")
        _expect([tensor.name for tensor in record.tensors] == list(expected), "its tensors")
        for name, committed in self._committed.items():
            count = math.prod(self.tiling.grid(self.oriented(*self.shapes[name]))) * placed[name].committed
            _expect(len(committed.tiles) == count * curve.G1_COMPRESSED, "its commitments")
            _expect(bool(committed.clear) == (len(expected[name].shape) < 2), "its vectors")

    @cached_property
    def parts(self) -> Parts:
        clear = {name: Blob(tensor.clear) for name, tensor in self._committed.items() if tensor.clear}
        with _registrars_fault():
            vectors = {name: tensors.decode(blob, *self.shapes[name]) for name, blob in clear.items()}
        return Parts(self.model.registration.fraction_bits, self.shapes, vectors, self.model.direct)

    def oriented(self, inner: T, outer: T) -> tuple[T, T]:
        """What belongs to a matrix's two axes, (in, out), in the order of its commitment's axes."""
        return (outer, inner) if self._flipped else (inner, outer)

    def as_committed(self, matrix: Matrix) -> Matrix:
        return matrix.T if self._flipped else matrix

    def first_tile(self, name: str) -> int:
        return self.model.first_tiles[self.held[name].origin]

    def commitments(self, *names: str) -> Bases:
        """Of these tensors' tiles, in order. Validating points is slow, so it is done once, and on demand."""
        if names not in self._points:
            places = (self.held[name].origin if self.model.deferred else (self.name, name) for name in names)
            committed = [self.model.stages[stage]._committed[name] for stage, name in places]
            self._points[names] = _bases(committed, self.model)
        return self._points[names]


def _bases(committed: list[Committed], model: Model) -> Bases:
    encoded = b"".join(tensor.tiles for tensor in committed)
    return Bases(
        len(encoded) // curve.G1_COMPRESSED,
        encoded,
        _registrars_fault()(curve.decompress),
        model.tables,
        shifted=not model.deferred,
    )


@contextmanager
def _registrars_fault() -> Iterator[None]:
    """What is decoded late is decoded while a proof is checked, and must not count against the prover."""
    try:
        yield
    except Rejected as error:
        raise BadInput(f"the registration cannot be used: {error.detail}") from None


def _expect(condition: bool, what: str) -> None:
    if not condition:
        raise Rejected(Reason.REGISTRATION, f"the registration is inconsistent in {what}")
