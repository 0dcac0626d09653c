"""A model on its way to another host: the registration and, for a prover, the weights of its blocks.

A bundle is an uncompressed ZIP file. Members are read by name, at sizes that the registration fixes, and
nothing is ever extracted under a name that the file chose.
"""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.exact.matrix import Matrix, peak
from gkr_hnd.crypto.header import with_header, without_header
from gkr_hnd.protocol.registration import Model, Stage
from gkr_hnd.protocol.wire.limits import MAX_REGISTRATION_BYTES, MAX_TOKENIZER_BYTES
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.models import (
    MAX_PARAMETER_BYTES,
    Staging,
    check_tokenizer,
    read_parameters,
    read_registration,
    write_registration,
)
from gkr_hnd.workers.home.naming import adopt_name, claim_name, offer_name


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
        if stages:
            add("parameters", home.models.parameters(model.registration.parameters).data)
        for stage in stages:
            for name, matrix in home.models.weights(model.stages[stage]).matrices.items():
                add(f"weights/{stage}/{name}", matrix.values.astype("<f8").tobytes())


def import_model(home: Home, path: Path, name: str | None) -> tuple[str, Model, list[str]]:
    """The model's name here, the model, and the stages whose weights were checked and kept."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = path.stat().st_size
            if any(member.header_offset + member.compress_size > size for member in archive.infolist()):
                raise zipfile.BadZipFile("a member lies past the end of the file")
            return _import(home, archive, name)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, EOFError, UnicodeDecodeError, NotImplementedError, Rejected) as error:
        raise BadInput(
            f"{path} is damaged, or was not made by `gkr-hnd export`: {str(error)!r:.200}"
        ) from None


def _import(home: Home, archive: zipfile.ZipFile, name: str | None) -> tuple[str, Model, list[str]]:
    suggested = without_header("bundle", _member(archive, "bundle", 4096)).decode()
    model = read_registration(_member(archive, "registration", MAX_REGISTRATION_BYTES))
    if model.registrar not in home.trusted(Role.REGISTRAR):
        raise BadInput(
            "this home does not trust the model's registrar; add it with `gkr-hnd trust add NAME IDENTITY`"
        )
    origin = None
    if name is None:
        name, origin = adopt_name(home, model.id, suggested, _signatures(archive))
    files.check_name("model", name)
    offered = {member.split("/")[1] for member in archive.namelist() if member.startswith("weights/")}
    stages = [stage for stage in model.stages if stage in offered and Role.PROVER in home.keys]
    with home.models.staging() as staging:
        if stages:
            data = _member(archive, "parameters", MAX_PARAMETER_BYTES)
            parameters = read_parameters(data, model.registration.parameters)
            for stage in stages:
                _import_weights(archive, model.stages[stage], parameters, staging)
            home.models.add_parameters(parameters)
        if model.registration.tokenizer:
            staging.keep_tokenizer(check_tokenizer(model, _member(archive, "tokenizer", MAX_TOKENIZER_BYTES)))
        home.models.tabulate(model, stages, Role.VERIFIER in home.keys)
        if origin is None:
            claim_name(home, model, name)
        home.models.install(staging, model, name, origin)
    return name, model, stages


def _signatures(archive: zipfile.ZipFile) -> bytes:
    """Of the name. The first bundles had none."""
    if "signatures" not in archive.namelist():
        return b""
    return without_header("signatures", _member(archive, "signatures", 4096))


def _import_weights(archive: zipfile.ZipFile, stage: Stage, parameters: Parameters, staging: Staging) -> None:
    wrong = BadInput(f"the weights of block {stage.name} are not the ones that the registration commits to")
    matrices = {}
    for name, (rows, columns) in stage.shapes.items():
        data = _member(archive, f"weights/{stage.name}/{name}", 8 * rows * columns)
        if len(data) != 8 * rows * columns:
            raise wrong
        values = np.frombuffer(data, "<f8").reshape(rows, columns)
        if not np.isfinite(values).all() or peak(values) >> 62 or (values != np.trunc(values)).any():
            raise wrong
        matrices[name] = Matrix(values)
    if not stage.tiling.matches(parameters, list(matrices.values()), stage.commitments(*matrices)):
        raise wrong
    for name, matrix in matrices.items():
        staging.keep(stage.name, name, matrix.values)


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
