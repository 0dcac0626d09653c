"""All the files of a checkpoint that concern text."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.families import Family
from gkr_hnd.protocol.language import MAX_PIECE, MAX_TEMPLATE, Language, Variable, pack_pieces
from gkr_hnd.protocol.wire.limits import require
from gkr_hnd.workers.home.text import read_text
from gkr_hnd.workers.language.tokenizer import require_unicode

from ..tensorfile import peek
from .generation import read_begin, read_defaults, read_ends
from .settings import Settings, present
from .vocabulary import read_vocabulary


def read_language(
    folder: Path, family: Family, config_values: Mapping[str, Any]
) -> tuple[bytes | None, int | None, Language]:
    """The tokenizer, the first end token, and the rest that a registration binds."""
    config = Settings("config.json", config_values)
    generation = Settings.read(path) if present(path := folder / "generation_config.json") else config
    ends = read_ends(config, generation, family)
    language = Language(
        tuple(ends), defaults=read_defaults(generation), begin=read_begin(config, generation, family)
    )
    first_end = next(iter(ends), None)
    settings = Settings.read(folder / "tokenizer_config.json")
    if not (vocabulary := read_vocabulary(folder, config, settings)):
        return None, first_end, language

    # Rows past the tokenizer's end are padding, but an end token must stay within reach.
    pieces = vocabulary.pieces[: family.vocabulary]
    pieces += [b""] * (max(ends, default=0) + 1 - len(pieces))
    require("the size in bytes of the tokenizer's longest token", max(map(len, pieces)), MAX_PIECE)
    template = _template(folder, settings)
    # Only those that the template can mean, so that a new `pad_token` leaves the model's id alone.
    variables = tuple(Variable(*pair) for pair in sorted(vocabulary.named.items()) if pair[0] in template)
    language = replace(language, pieces=pack_pieces(pieces), template=template, variables=variables)
    return vocabulary.tokenizer, first_end, language


def _template(folder: Path, settings: Settings) -> str:
    """With the line ends that Jinja reads it with, and without the last, which Jinja drops."""
    if present(path := folder / "chat_template.jinja"):
        peek(path)
        template = read_text(path, 4 * MAX_TEMPLATE)
    else:
        template = settings.get("chat_template", "", (str, list, dict), "a template, or a list of named ones")
    if not isinstance(template, str):
        template = _default(template)
    require_unicode("the chat template", template)
    require("the size in bytes of the chat template", len(template.encode()), MAX_TEMPLATE)
    template = template.replace("\r\n", "\n").replace("\r", "\n")
    return template if template.endswith("\n\n") else template.removesuffix("\n")


def _default(named: list[Any] | dict[str, Any]) -> str:
    for entry in (
        named if isinstance(named, list) else [{"name": "default", "template": named.get("default")}]
    ):
        match entry:
            case {"name": "default", "template": str(template)}:
                return template
    raise BadInput("tokenizer_config.json: `chat_template` has none named 'default'; give one that name")
