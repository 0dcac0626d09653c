"""Why a home takes a registration for the model that it stands for."""

from collections.abc import Container
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import with_header, without_header
from gkr_hnd.protocol.registration import Model

from . import files
from .text import read_bytes, read_json

KNOWN = Path(__file__).with_name("known.json")


class Basis(StrEnum):
    """The best first."""

    REGISTERED = "registered"  # here
    CHECKED = "checked"  # here, against a checkpoint
    PINNED = "pinned"  # by an id that the user gave, or that `KNOWN` lists
    SIGNED = "signed"  # by a registrar, for as long as the home trusts it
    UNCHECKED = "unchecked"  # another party merely offered it


class Known(NamedTuple):
    repository: str
    revision: str


@cache
def known_models() -> dict[bytes, Known]:
    """Public checkpoints, by the id that `register` gives them with its default options."""
    return read_known(KNOWN)


def read_known(path: Path) -> dict[bytes, Known]:
    try:
        entries = read_json(path, 1 << 20)["models"]
        return {bytes.fromhex(e["id"]): Known(e["repository"], e["revision"]) for e in entries}
    except (BadInput, KeyError, TypeError, ValueError):
        raise BadInput(f"{path} is damaged; install gkr-hnd again") from None


def best_basis(model: Model, registrars: Container[bytes], *found: Basis | None) -> Basis | None:
    """Of those `found` before, and those that hold now. KZG commitments always need a trusted registrar."""
    held: set[Basis | None] = {basis for basis in found if model.deferred and basis != Basis.SIGNED}
    if model.deferred and model.id in known_models():
        held.add(Basis.PINNED)
    if model.registrar in registrars:
        held.add(Basis.SIGNED)
    return next((basis for basis in Basis if basis in held), None)


def read_basis(path: Path) -> Basis | None:
    """A model of format 1 has no such file."""
    if not path.exists():
        return None
    try:
        return Basis(without_header("basis", read_bytes(path, 4096)).decode())
    except (BadInput, ValueError) as error:
        raise BadInput(f"cannot use {path}: {error}") from None


def write_basis(path: Path, basis: Basis) -> None:
    files.write(path, with_header("basis", basis.encode()))
