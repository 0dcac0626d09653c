"""A home's names for its models. Any name finds a model; only some may speak for one in an audit."""

import re
from collections.abc import Sequence
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import DIGEST_BYTES, digest
from gkr_hnd.crypto.header import with_header
from gkr_hnd.crypto.keys import KEY_BYTES

from . import files
from .text import read_body

NOBODY = bytes(KEY_BYTES)  # the origin of a name that came with no trusted signature


def looks_like_id(name: str) -> bool:
    return bool(re.fullmatch("[0-9a-fA-F]{12,64}", name))


def short_id(model_id: bytes) -> str:
    return model_id.hex()[:12]


def read_name(path: Path) -> bytes:
    return _read(path, "name", DIGEST_BYTES, path)


def _read(path: Path, kind: str, size: int, name: Path) -> bytes:
    try:
        return read_body(path, kind, size)
    except BadInput as error:
        raise BadInput(
            f"{error}. Delete {name}: the model stays, and `gkr-hnd models` shows its id. "
            "Register or import it again to give it back its name"
        ) from None


class Names:
    """A name's origin is the key that signed it, `NOBODY`, or None if this home chose it."""

    def __init__(self, home: Path):
        self._folder = home / "names"

    def all(self) -> dict[str, bytes]:
        paths = sorted(self._folder.glob("[!.]*"))
        return {path.name: read_name(path) for path in paths}

    def of(self, model_id: bytes) -> Sequence[tuple[str, bytes | None]]:
        """With their origins, the best first."""
        found = [(name, self._origin(name)) for name, known in self.all().items() if known == model_id]
        return sorted(found, key=lambda pair: (pair[1] is not None, pair[1] == NOBODY))

    def give(self, name: str, model_id: bytes, origin: bytes | None) -> None:
        """A crash between the two files leaves a name with less authority, never with more."""
        path = self._folder / files.check_name("model", name)
        if origin is not None:
            held = dict(self.of(model_id)).get(name, NOBODY)
            if held is None or (origin == NOBODY and held != NOBODY):
                return  # the model has this name already, on better authority
            self._mark(name).parent.mkdir(parents=True, exist_ok=True)
            files.write(self._mark(name), with_header("origin", origin))
        self._folder.mkdir(exist_ok=True)
        files.write(path, with_header("name", model_id))
        if origin is None:
            self._mark(name).unlink(missing_ok=True)

    def give_hub_name(self, name: str, model_id: bytes) -> None:
        """OWNER/NAME, perhaps with @REVISION. It finds a model that this home registered, and no more."""
        self._hub(name).parent.mkdir(parents=True, exist_ok=True)
        files.write(self._hub(name), with_header("name", model_id))

    def by_hub_name(self, name: str) -> bytes | None:
        return read_name(self._hub(name)) if self._hub(name).exists() else None

    def _hub(self, name: str) -> Path:
        return self._folder / ".hub" / digest("hub-name", ascii(name).encode()).hex()

    def drop(self, name: str) -> None:
        (self._folder / name).unlink(missing_ok=True)
        self._mark(name).unlink(missing_ok=True)

    def _origin(self, name: str) -> bytes | None:
        mark = self._mark(name)
        return _read(mark, "origin", KEY_BYTES, self._folder / name) if mark.exists() else None

    def _mark(self, name: str) -> Path:
        return self._folder / ".origins" / name
