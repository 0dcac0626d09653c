"""A checkpoint's tokenizer files, merged as in transformers, into the one that a registration binds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_TOKENIZER_BYTES
from gkr_hnd.workers.home.text import quote, read_text
from gkr_hnd.workers.language.pieces import read_pieces, token_ids
from gkr_hnd.workers.language.tokenizer import Tokenizer

from ..tensorfile import peek
from .added import added_tokens
from .canonical import canonical, encode, surrounding_ids
from .classes import Json, choose_class
from .settings import Settings, present, read_object


@dataclass(frozen=True)
class Vocabulary:
    tokenizer: bytes  # a tokenizer.json that needs no other file
    pieces: list[bytes]  # of each id
    named: dict[str, str]  # `bos_token` and the like


def read_vocabulary(folder: Path, config: Settings, settings: Settings) -> Vocabulary | None:
    """`config` is config.json, and `settings` tokenizer_config.json. None if the folder has no tokenizer."""
    whole = present(folder / "tokenizer.json")
    if not whole and not (present(folder / "vocab.json") and present(folder / "merges.txt")):
        return None
    for key in ("split_special_tokens", "fix_mistral_regex", "fast_tokenizer_files"):
        if settings.values.get(key):
            settings.refuse(key, "remove it, to use the tokenizer as it is saved")
    stored = read_object(folder / "tokenizer.json") if whole else _two_files(folder)
    try:
        values, named = _merge(folder, config, settings, stored, whole)
        data = encode(values)
        Tokenizer(data)
        return Vocabulary(data, read_pieces(values), named)
    except (LookupError, TypeError, AttributeError, ValueError) as error:  # JSON of another shape
        Tokenizer(encode(stored))  # the library can usually say where
        raise BadInput(f"{folder}: the tokenizer is malformed: {quote(error)}") from None


def _merge(
    folder: Path, config: Settings, settings: Settings, stored: Json, whole: bool
) -> tuple[Json, dict[str, str]]:
    if chosen := choose_class(config, settings, stored if whole else None):
        values = stored | chosen.build(settings)
        values["model"] |= {key: stored["model"][key] for key in ("vocab", "merges")}
    else:
        values = stored | {"pre_tokenizer": _with_prefix(stored.get("pre_tokenizer"), config, settings)}
    ids, usual = token_ids(values["model"]), chosen.tokens if chosen else {}
    values["added_tokens"], named = added_tokens(folder, settings, stored.get("added_tokens", []), ids, usual)
    if whole:  # transformers then ignores `add_bos_token` and `add_eos_token`
        return canonical(values, *surrounding_ids(stored.get("post_processor"))), named
    added = {token["content"]: token["id"] for token in values["added_tokens"]}
    before, after = (
        [added[named[name]]] if settings.flag(f"add_{name}") and name in named else []
        for name in ("bos_token", "eos_token")
    )
    return canonical(values, before, after), named


def _with_prefix(step: Any, config: Settings, settings: Settings) -> Any:
    """GPT-2's class takes `add_prefix_space` even where no file names the class."""
    implied = config.values.get("model_type") == "gpt2" and not settings.values.get("tokenizer_class")
    if implied and step and step["type"] == "ByteLevel":
        return step | {"add_prefix_space": settings.flag("add_prefix_space", step["add_prefix_space"])}
    return step


def _two_files(folder: Path) -> Json:
    """The two files that came before tokenizer.json."""
    vocabulary, merges = read_object(folder / "vocab.json"), []
    for token, number in vocabulary.items():
        if type(number) is not int or not 0 <= number < 2**32:
            raise BadInput(f"{folder / 'vocab.json'}: the token {quote(token)} has {quote(number)} for an id")
    path = folder / "merges.txt"
    # An empty file is a failed download, unless the vocabulary has nothing to merge.
    if not path.is_file() or path.stat().st_size or any(len(token) == 2 for token in vocabulary):
        peek(path)
    lines = read_text(path, MAX_TOKENIZER_BYTES).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, 1):
        pair = [part for part in line.replace("\t", " ").split(" ") if part]
        if not pair or pair[0].startswith("#version"):
            continue
        if len(pair) != 2 or not all(token in vocabulary for token in (*pair, "".join(pair))):
            raise BadInput(f"{path}, line {number}: {quote(line)} is not two tokens that join in vocab.json")
        merges.append(pair)
    return {"model": {"type": "BPE", "vocab": vocabulary, "merges": merges}}
