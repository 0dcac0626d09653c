"""From a checkpoint to a model in the registrar's home."""

import logging
from collections.abc import Callable

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.multilinear import variables
from gkr_hnd.protocol.registration import SCHEMES, Model
from gkr_hnd.workers import registrar
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.basis import Basis
from gkr_hnd.workers.home.home import Home, PathLike
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.naming import claim_name

from ..formats.checkpoint import open_checkpoint
from ..formats.sources import find

log = logging.getLogger("gkr_hnd")

_SIDES = (8, 16, 32, 64, 128)


def register(
    home: Home,
    checkpoint: PathLike,
    name: str | None,
    fraction_bits: int,
    relation: str,
    progress: Callable[[int, int], None] | None,
    tile: int | None,
    commitment: str | None = None,
) -> tuple[str, Model]:
    """The model's name here, and the model."""
    if name is not None:
        files.check_name("model", name)
    home.key(Role.REGISTRAR)
    origin = find(checkpoint)
    source, chosen = open_checkpoint(origin.path), name or origin.name
    model = install(home, source, chosen, fraction_bits, relation, progress, tile, commitment)
    if name is None and origin.repository:
        revision = str(checkpoint).partition("@")[2]
        for suffix in {"", f"@{origin.revision}", revision and f"@{revision}"}:
            home.models.naming.give_hub_name(origin.repository + suffix, model.id)
    if relation == "field" and not commitment:
        log.warning("the field relation keeps KZG commitments, so other homes must trust this registrar")
    return chosen, model


def install(
    home: Home,
    source: registrar.Source,
    name: str,
    fraction_bits: int = 20,
    relation: str = "fixed",
    progress: Callable[[int, int], None] | None = None,
    tile: int | None = None,
    commitment: str | None = None,
) -> Model:
    """`tile` is the side of square tiles, in place of the tiles that suit each stage."""
    registrar.check_options(source, fraction_bits, relation)
    if tile not in (None, *_SIDES):
        raise BadInput(f"the side of a tile must be one of {', '.join(map(str, _SIDES))}, not {tile}")
    if commitment not in (None, *SCHEMES):
        raise BadInput(f"the commitment must be {' or '.join(SCHEMES)}, not {commitment!r:.40}")
    if relation == "field" and commitment == "pedersen":
        raise BadInput("the field relation needs ML-KZG commitments; leave out --commitment")
    kzg = commitment == "kzg" or relation == "field"
    with home.models.staging() as staging:
        key, parameters = home.key(Role.REGISTRAR), home.models.own_parameters() if kzg else None
        report, cells = progress or (lambda done, total: None), tile and variables(tile * tile)
        model = registrar.register(
            key, parameters, source, staging.keep, fraction_bits, relation, report, cells
        )
        if source.tokenizer:
            staging.keep_tokenizer(source.tokenizer)
        home.models.tabulate(
            model, model.stages if Role.PROVER in home.keys else (), Role.VERIFIER in home.keys
        )
        staging.keep_basis(Basis.REGISTERED)
        claim_name(home, model, name)
        home.models.install(staging, model, name)
    return home.models.get(model.id)
