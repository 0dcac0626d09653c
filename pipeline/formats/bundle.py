"""A model on its way to another host: the registration and, for a prover, the weights of its blocks.

A bundle is an uncompressed ZIP file. Members are read by name, at sizes that the registration fixes, and
nothing is ever extracted under a name that the file chose.
"""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gkr_hnd.crypto.commitments.tiles import Committer
from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.exact.matrix import Matrix, peak
from gkr_hnd.crypto.exact.rounding import STORED_TYPES, pieces, stored_type, type_name
from gkr_hnd.crypto.header import with_header, without_header
from gkr_hnd.protocol.registration import Model, Stage
from gkr_hnd.protocol.wire.limits import MAX_REGISTRATION_BYTES, MAX_TOKENIZER_BYTES
from gkr_hnd.workers.admission import Demands, Offer, admit
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.models import (
    MAX_PARAMETER_BYTES,
    Staging,
    read_parameters,
    read_registration,
    write_registration,
)
from gkr_hnd.workers.home.naming import offer_name
from gkr_hnd.workers.home.weights import as_matrix, as_stored, stored_shape


def export_model(home: Home, model: Model, stages: Sequence[str], path: Path) -> None:
    """With the weights of `stages`."""
    with files.writing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def add(member: str, data: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(member), data)  # undated, so that no clock changes a bundle

        offered, signatures = offer_name(home, model.id)
        add("bundle", with_header("bundle", offered.encode()))
        add("signatures", with_header("signatures", signatures))
        add("registration", write_registration(model))
        if model.registration.tokenizer:
            add("tokenizer", home.models.tokenizer(model))
        if stages and not model.deferred:
            add("parameters", home.models.parameters(model.registration.parameters).data)
        for stage in map(model.stages.__getitem__, stages):
            for name, matrix in home.models.weights(stage).matrices.items():
                stored = as_stored(stage, name, matrix)
                member = _weights_member(stage, name, type_name(stored.dtype))
                if member not in archive.namelist():  # a tied head is there already
                    add(member, np.ascontiguousarray(stored).tobytes())


def import_model(
    home: Home, path: Path, name: str | None, demands: Demands | None = None
) -> tuple[str, Model, list[str]]:
    """The model's name here, the model, and the stages whose weights were checked and kept."""
    with _reading(path):
        archive = zipfile.ZipFile(path)
    with archive:
        with _reading(path):
            offer = _offer(archive, path)
        model = offer.model
        offered = [s.name for s in model.stages.values() if any(_offered(archive, s, n) for n in _own(s))]
        stages = offered if Role.PROVER in home.keys else []

        def add_weights(staging: Staging) -> list[str]:
            parameters = None
            with _reading(path):
                if stages and not model.deferred:
                    data = _member(archive, "parameters", MAX_PARAMETER_BYTES)
                    parameters = read_parameters(data, model.registration.parameters)
                for stage in stages:
                    _import_weights(archive, model.stages[stage], parameters or model.generators, staging)
            if parameters:
                home.models.add_parameters(parameters)
            return stages

        admitted = admit(home, offer, demands or Demands(), name, add_weights)
    return admitted.name, admitted.model, stages


def read_offer(path: Path) -> Offer:
    """All of a bundle but its weights."""
    with _reading(path), zipfile.ZipFile(path) as archive:
        return _offer(archive, path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, EOFError, UnicodeDecodeError, NotImplementedError, Rejected) as error:
        raise BadInput(
            f"{path} is damaged, or was not made by `gkr-hnd export`: {str(error)!r:.200}"
        ) from None


def _offer(archive: zipfile.ZipFile, path: Path) -> Offer:
    size = path.stat().st_size
    if any(member.header_offset + member.compress_size > size for member in archive.infolist()):
        raise zipfile.BadZipFile("a member lies past the end of the file")
    name = without_header("bundle", _member(archive, "bundle", 4096)).decode()
    model = read_registration(_member(archive, "registration", MAX_REGISTRATION_BYTES))
    tokenizer = _member(archive, "tokenizer", MAX_TOKENIZER_BYTES) if model.registration.tokenizer else b""
    return Offer(model, tokenizer, name, _signatures(archive))


def _signatures(archive: zipfile.ZipFile) -> bytes:
    """Of the name. The first bundles had none."""
    if "signatures" not in archive.namelist():
        return b""
    return without_header("signatures", _member(archive, "signatures", 4096))


def _weights_member(stage: Stage, name: str, kind: str) -> str:
    """The bytes of the array that a home stores. In format 2 the name ends in their type."""
    return "weights/{}/{}".format(*stage.held[name].origin) + (f".{kind}" if stage.model.format > 1 else "")


def _offered(archive: zipfile.ZipFile, stage: Stage, name: str) -> str | None:
    """The type in which the bundle holds this tensor."""
    kinds = STORED_TYPES if stage.model.format > 1 else ["float64"]
    return next((kind for kind in kinds if _weights_member(stage, name, kind) in archive.NameToInfo), None)


def _own(stage: Stage) -> list[str]:
    """A stage is offered if one of these is: its tensors that no other stage shares, if it has any."""
    others = (other for other in stage.model.stages.values() if other.name != stage.name)
    shared = {place.origin for other in others for place in other.held.values()}
    return [name for name, place in stage.held.items() if place.origin not in shared] or list(stage.held)


def _import_weights(archive: zipfile.ZipFile, stage: Stage, committer: Committer, staging: Staging) -> None:
    wrong = BadInput(f"the weights of block {stage.name} are not the ones that the registration commits to")
    matrices = {}
    for name in stage.held:
        kind, shape = _offered(archive, stage, name) or "float64", stored_shape(stage, name)
        size = stored_type(kind).itemsize * math.prod(shape)
        if len(data := _member(archive, _weights_member(stage, name, kind), size)) != size:
            raise wrong
        matrices[name] = matrix = as_matrix(
            stage, name, np.frombuffer(data, stored_type(kind)).reshape(shape)
        )
        lying = matrix if matrix.by_rows else matrix.T
        for values in map(lying.widen, pieces(lying.stored)):
            if not np.isfinite(values).all() or peak(values) >> 62 or (values != np.trunc(values)).any():
                raise wrong
    committed = [stage.as_committed(matrix) for matrix in matrices.values()]
    if not stage.tiling.matches(committer, committed, stage.commitments(*matrices)):
        raise wrong
    for name, matrix in matrices.items():
        staging.keep(*stage.held[name].origin, Matrix(as_stored(stage, name, matrix)))


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    if name not in archive.namelist():
        raise zipfile.BadZipFile(f"it lacks {name}")
    info = archive.getinfo(name)
    if (
        info.compress_type != zipfile.ZIP_STORED
        or info.flag_bits & 1
        or max(info.file_size, info.compress_size) > limit
    ):
        raise zipfile.BadZipFile(f"{name} is compressed, encrypted or too large")
    return archive.read(info)
