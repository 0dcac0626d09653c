"""The small JSON files that say how a checkpoint reads and writes text."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_TOKENIZER_BYTES
from gkr_hnd.workers.home.text import quote, read_json

from ..tensorfile import peek


@dataclass(frozen=True)
class Settings:
    """One file's object. Null is the same as absent."""

    name: str
    values: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Settings":
        return cls(path.name, read_object(path) if present(path) else {})

    def get(self, key: str, default: Any, kinds: tuple[type, ...], meaning: str) -> Any:
        if (value := self.values.get(key)) is None:
            return default
        if type(value) not in kinds:
            self.refuse(key, f"it must be {meaning}")
        return value

    def flag(self, key: str, default: bool = False) -> bool:
        return bool(self.get(key, default, (bool,), "true or false"))

    def refuse(self, key: str, remedy: str) -> NoReturn:
        raise BadInput(f"{self.name}: `{key}` = {quote(self.values.get(key))} is not supported; {remedy}")


def present(path: Path) -> bool:
    """A broken link counts, so that it is reported and never passed over."""
    return path.exists() or path.is_symlink()


def read_object(path: Path) -> dict[str, Any]:
    peek(path)
    values = read_json(path, MAX_TOKENIZER_BYTES)
    if not isinstance(values, dict):
        raise BadInput(f"{path} must hold a JSON object, not {quote(values)}")
    return values
