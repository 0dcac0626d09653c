"""A Hub name or a folder in place of a model's name, registered the first time that it is used."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import DIGEST_BYTES, digest
from gkr_hnd.crypto.header import with_header
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.text import read_body

from .methods.models import Models

log = logging.getLogger("gkr_hnd")


def find_or_register(client: Models, name: str, progress: Callable[[int, int], None]) -> str:
    """What to ask for the model by. A bare word that is no folder is a mistyped name, not a download."""
    home, folder = client._home, Path(name).expanduser()
    try:
        home.models.find(name)
    except BadInput:
        if Role.REGISTRAR not in home.keys or not ("/" in name or (folder / "config.json").is_file()):
            raise
    else:
        return name
    return register_once(client, name, None, progress)


def register_once(
    client: Models, checkpoint: str, name: str | None, progress: Callable[[int, int], None] | None
) -> str:
    """What to ask for the checkpoint's model by. It gets `name` only if it has to be registered."""
    home = client._home
    note = home.path / "cache" / "checkpoints" / _fingerprint(checkpoint, Path(checkpoint).expanduser()).hex()
    with suppress(BadInput):
        return home.models.name_of(home.models.find(read_body(note, "name", DIGEST_BYTES).hex()).id)
    log.warning("registering %s, which this home has not used before", checkpoint)
    model_id = bytes.fromhex(client.register(checkpoint, name, progress=progress))
    note.parent.mkdir(parents=True, exist_ok=True)
    files.write(note, with_header("name", model_id))
    return home.models.name_of(model_id)


def _fingerprint(name: str, path: Path) -> bytes:
    """A folder in which any file has changed is another checkpoint."""
    if not path.exists():
        return digest("checkpoint", os.fsencode(name))
    folder = path if path.is_dir() else path.parent
    found = sorted((file.name, file.stat()) for file in folder.iterdir() if file.is_file())
    listing = [(file, status.st_size, status.st_mtime_ns) for file, status in found]
    return digest("checkpoint", os.fsencode(path.resolve()), ascii(listing).encode())
