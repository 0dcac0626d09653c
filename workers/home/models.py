"""The models of a home. Each lies under its id and is never overwritten; a name only points at one."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gkr_hnd.crypto.commitments.bases import Bases, Tables, no_tables
from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.hashing import DIGEST_BYTES
from gkr_hnd.crypto.header import with_header, without_header
from gkr_hnd.protocol.registration import Model, Stage, Weights, tokenizer_digest
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire.limits import MAX_REGISTRATION_BYTES, MAX_TOKENIZER_BYTES
from gkr_hnd.protocol.wire.signed import Signed

from . import files
from .basis import Basis, read_basis, write_basis
from .cache import Cache
from .names import Names, looks_like_id, short_id
from .nearest import did_you_mean
from .text import read_body, read_bytes
from .weights import load_matrices, save, weight_file, weight_files

MAX_PARAMETER_BYTES = 8 << 20
_TOKENIZER = "tokenizer.json"
_REMOVED = "removed"


def write_registration(model: Model) -> bytes:
    return with_header("registration", model.signed.encode())


def read_registration(data: bytes, tables: Tables = no_tables) -> Model:
    try:
        return Model(Signed.decode(without_header("registration", data)), tables)
    except Rejected as error:
        raise BadInput(f"the registration cannot be used: {error.detail}") from None


class Staging:
    """A model's files while they are written. Nothing reads them until `Models.install`."""

    def __init__(self, path: Path):
        self.path = path

    def keep(self, stage: str, name: str, matrix: Matrix) -> None:
        save(weight_file(self.path, stage, name), matrix.stored)

    def keep_tokenizer(self, data: bytes) -> None:
        files.write(self.path / _TOKENIZER, data)

    def keep_basis(self, basis: Basis) -> None:
        write_basis(self.path / "basis", basis)


class Models:
    def __init__(self, home: Path):
        self._home, self._cache = home, Cache(home / "cache")
        self.naming = Names(home)
        self._models: dict[bytes, Model] = {}
        self._parameters: dict[bytes, Parameters] = {}
        self._weights: dict[bytes, Weights] = {}
        self._held: set[bytes] = set()

    def folder(self, model_id: bytes) -> Path:
        return self._home / "models" / model_id.hex()

    def ids(self, removed: bool = False) -> list[bytes]:
        found = self._home.glob(f"models/{'[0-9a-f]' * 64}/registration")
        ids = sorted(bytes.fromhex(path.parent.name) for path in found)
        return [model_id for model_id in ids if removed or not self.removed(model_id)]

    def removed(self, model_id: bytes) -> bool:
        """It then takes no job, and is kept only so that its receipts can be checked."""
        return (self.folder(model_id) / _REMOVED).exists()

    def remove(self, model_id: bytes) -> None:
        files.write(self.folder(model_id) / _REMOVED, b"")
        self._held.clear()
        for path in self.weight_files(model_id):
            path.unlink()
        for name, _ in self.naming.of(model_id):
            self.naming.drop(name)

    def weight_files(self, model_id: bytes) -> list[Path]:
        return list(self.folder(model_id).glob(weight_file(Path(), "*", "*").name))

    def names(self) -> dict[str, bytes]:
        return self.naming.all()

    def name_of(self, model_id: bytes) -> str:
        """A name to ask by, whoever chose it."""
        with suppress(BadInput):  # a damaged name must not stop a worker
            return next((name for name, _ in self.naming.of(model_id)), short_id(model_id))
        return short_id(model_id)

    def with_id(self, start: str) -> list[bytes]:
        return [
            known
            for known in self.ids(removed=True)
            if looks_like_id(start) and known.hex().startswith(start.lower())
        ]

    def find(self, name: str, removed: bool = False) -> Model:
        return self.get(self.resolve(name, removed))

    def resolve(self, name: str, removed: bool = False) -> bytes:
        """By id, or else by name, so that no name can capture an id."""
        names, by_id = self.names(), self.with_id(name)
        if len(by_id) > 1:
            raise BadInput(f"the ids of {len(by_id)} models start with {name}; give the whole id")
        if by_id or name in names:
            if self.removed(found := by_id[0] if by_id else names[name]) and not removed:
                raise BadInput(f"the model {name} was removed; register or import it again")
            return found
        if (hub := self.naming.by_hub_name(name)) and hub in self.ids():
            return hub
        near = did_you_mean(name, [*names, *map(short_id, self.ids())])
        known = f"this home has {', '.join(names)}" if names else "this home has none yet"
        raise BadInput(
            f"unknown model {name!r:.80}{near}: {known}. Add it with `gkr-hnd register` or `gkr-hnd import`"
        )

    def get(self, model_id: bytes) -> Model:
        if model_id not in self._models:
            if not (path := self.folder(model_id) / "registration").exists():
                raise BadInput(f"unknown model {model_id.hex()}: add its registration with `gkr-hnd import`")
            model = read_registration(read_bytes(path, MAX_REGISTRATION_BYTES), self._cache.get)
            if model.id != model_id:
                raise BadInput(f"{path} is the registration of another model")
            self._models[model_id] = model
        return self._models[model_id]

    def recorded_basis(self, model: Model) -> Basis | None:
        """As it was when the model came. `Home.basis` says what holds now."""
        return read_basis(self.folder(model.id) / "basis")

    def tokenizer(self, model: Model) -> bytes:
        return check_tokenizer(model, read_bytes(self.folder(model.id) / _TOKENIZER, MAX_TOKENIZER_BYTES))

    def tabulate(self, model: Model, proving: Iterable[str], verifying: bool) -> None:
        self._cache.fill(self.tables(model, proving, verifying))

    def tables(self, model: Model, proving: Iterable[str], verifying: bool) -> Iterator[Bases]:
        """Those that speed up proving these stages, and verifying."""
        if model.deferred:
            yield from [*model.generators.cached(), model.commitments] if verifying else []
            return
        for name in proving:
            yield from model.stages[name].tiling.opening_bases(self.parameters(model.registration.parameters))
        if verifying:
            opened = {stage: relation_of(model).opened(stage) for stage in model.stages.values()}
            yield from (stage.commitments(*names) for stage, names in opened.items() if names)

    def has_weights(self, stage: Stage) -> bool:
        """A supervisor asks several times a second, so a yes is remembered."""
        if stage.id not in self._held and all(
            map(Path.exists, weight_files(self.folder(stage.model.id), stage).values())
        ):
            self._held.add(stage.id)
        return stage.id in self._held

    def weights(self, stage: Stage) -> Weights:
        """Memory-mapped, so that every process on the host shares one copy."""
        if stage.id not in self._weights:
            if not self.has_weights(stage):
                raise BadInput(f"this prover holds no weights for block {stage.name}; export and import them")
            matrices = load_matrices(self.folder(stage.model.id), stage)
            parameters = (
                None if stage.model.deferred else self.parameters(stage.model.registration.parameters)
            )
            self._weights[stage.id] = Weights(matrices, parameters)
        return self._weights[stage.id]

    def parameters(self, digest: bytes) -> Parameters:
        if digest not in self._parameters:
            path = self._home / "parameters" / digest.hex()
            self._parameters[digest] = read_parameters(
                read_bytes(path, MAX_PARAMETER_BYTES), digest, self._cache.get
            )
        return self._parameters[digest]

    def add_parameters(self, parameters: Parameters) -> None:
        (self._home / "parameters").mkdir(exist_ok=True)
        files.write(self._home / "parameters" / parameters.digest.hex(), parameters.data)

    def own_parameters(self) -> Parameters:
        """The registrar's SRS, made the first time that it is needed."""
        own = self._home / "parameters" / "own"
        if not own.exists():
            self.add_parameters(parameters := Parameters.generate())
            files.write(own, with_header("name", parameters.digest))
        return self.parameters(read_body(own, "name", DIGEST_BYTES))

    @contextmanager
    def staging(self) -> Iterator[Staging]:
        """One at a time, so that what an interrupted one left behind can be cleared."""
        path = self._home / "models" / ".staging"
        try:
            path.parent.mkdir(exist_ok=True)
            with files.Lock(path.with_suffix(".lock")):
                shutil.rmtree(path, ignore_errors=True)
                path.mkdir()
                try:
                    yield Staging(path)
                finally:
                    shutil.rmtree(path, ignore_errors=True)
        except OSError as error:
            raise BadInput(f"cannot store the model in {self._home}: {error.strerror}") from None

    def install(self, staging: Staging, model: Model, name: str, origin: bytes | None = None) -> None:
        """`origin` is the name's, if this home did not choose it."""
        folder = self.folder(model.id)
        folder.mkdir(exist_ok=True)
        for path in staging.path.iterdir():
            path.replace(folder / path.name)
        # The registration makes the model visible, so it comes after the weights, and the name after it.
        files.write(folder / "registration", write_registration(model))
        (folder / _REMOVED).unlink(missing_ok=True)
        self._models.pop(model.id, None)
        self.naming.give(name, model.id, origin)


def check_tokenizer(model: Model, data: bytes) -> bytes:
    if tokenizer_digest(data) != model.registration.tokenizer:
        raise BadInput(
            "the tokenizer is not the one that the registration binds; register or import the model again"
        )
    return data


def read_parameters(data: bytes, digest: bytes, tables: Tables = no_tables) -> Parameters:
    try:
        if (parameters := Parameters(data, tables)).digest == digest:
            return parameters
    except Rejected:
        pass
    raise BadInput("the parameters are damaged, or are not those of the registration")
