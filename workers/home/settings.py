"""A home's config.toml, and the small JSON files in which commands keep their choices."""

import json
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import VERSION, check_version

from .text import read_json, read_text


@dataclass(frozen=True)
class Settings:
    broker: str = field(default="", repr=False)  # empty for the embedded server
    jobs_in_flight: int = 8
    megabytes_in_flight: int = 1024
    segment_megabytes: int = 768  # of witness
    cache_megabytes: int = 4096  # of keys and values, and of accepted segments to reuse
    evaluator_deadline: int = 5  # seconds, plus one for each 20 MB of witness
    step_deadline: int = 1800  # seconds
    # What `provide` allows each customer.
    customer_jobs: int = 4  # open at once
    customer_tokens: int = 8192  # of one job
    customer_megabytes: int = 1024  # of witness in Redis

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            values = tomllib.loads(_as_typed(read_text(path, 1 << 20)))
        except (ValueError, RecursionError) as error:
            raise BadInput(f"{path} is not valid TOML: {error}") from None
        version = values.pop("version", VERSION)
        if type(version) is not int:
            raise BadInput(f"{path}: `version` must be an integer")
        check_version(str(path), version)
        kinds = {f.name: type(f.default) for f in fields(cls)}
        for name, value in values.items():
            if name not in kinds:
                raise BadInput(f"{path}: {name!r:.60} is not a setting; the settings are {', '.join(kinds)}")
            if type(value) is not kinds[name] or (isinstance(value, int) and not 0 < value < 2**31):
                raise BadInput(
                    f"{path}: `{name}` must be {'text' if kinds[name] is str else 'a positive integer'}"
                )
        return cls(**values)


def _as_typed(text: str) -> str:
    """Without the line ends and no-break spaces that TOML forbids and nobody can see. Values stay whole."""
    text = re.sub(r"\r\n?", "\n", text)
    return re.sub(r"(?m)^[^\"'\n]+", lambda start: start[0].replace("\xa0", " "), text)


def new_config(broker: str | None) -> bytes:
    line = (
        f"broker = {json.dumps(broker, ensure_ascii=False)}" if broker else '# broker = "redis://HOST:6379/0"'
    )
    return f"version = {VERSION}\n{line}\n".encode()


def read_stored(path: Path, table: str, valid: Callable[[Any], bool]) -> dict[str, Any]:
    """One table of the file, all of whose values are `valid`. Empty if nothing has been stored yet."""
    if not path.exists():
        return {}
    stored = read_json(path, 16 << 20)
    if isinstance(stored, dict) and type(stored.get("version")) is int:
        check_version(str(path), stored["version"])
        if isinstance(found := stored.get(table), dict) and all(map(valid, found.values())):
            return found
    raise BadInput(f"{path} is damaged; delete it and make its choices again")
