"""From a checkpoint to a model in the registrar's home."""

import logging
from collections.abc import Callable
from pathlib import Path

from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers import files, registrar
from gkr_hnd.workers.home import Home, PathLike
from gkr_hnd.workers.identity import Role

from .checkpoint import open_checkpoint

log = logging.getLogger("gkr_hnd")

HND_TINY = Path(__file__).parent / "models" / "hnd-tiny"


def register(
    home: Home,
    checkpoint: PathLike,
    name: str,
    fraction_bits: int,
    relation: str,
    progress: Callable[[int, int], None] | None,
) -> Model:
    files.check_name("model", name)
    home.key(Role.REGISTRAR)
    return install(home, open_checkpoint(_locate(checkpoint)), name, fraction_bits, relation, progress)


def install(
    home: Home,
    source: registrar.Source,
    name: str,
    fraction_bits: int = 20,
    relation: str = "fixed",
    progress: Callable[[int, int], None] | None = None,
) -> Model:
    registrar.check_options(source, fraction_bits, relation)
    with home.models.staging() as staging:
        key, parameters = home.key(Role.REGISTRAR), home.models.own_parameters()
        report = progress or (lambda done, total: None)
        model = registrar.register(key, parameters, source, staging.keep, fraction_bits, relation, report)
        if (old := home.models.names().get(name, model.id)) != model.id:
            log.warning("`%s` now names the new model; the old one stays, as %s", name, old.hex()[:12])
        home.models.install(staging, model, name)
    return model


def _locate(checkpoint: PathLike) -> Path:
    path = Path(checkpoint).expanduser()
    return HND_TINY if str(checkpoint) == HND_TINY.name and not path.exists() else path
