"""Added and special tokens, gathered from four files in transformers' order."""

from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import quote

from .classes import Json
from .settings import Settings

_FLAGS = ("single_word", "lstrip", "rstrip", "normalized", "special")
_LISTS = ("additional_special_tokens", "extra_special_tokens")


def added_tokens(
    folder: Path, settings: Settings, stored: list[Json], ids: dict[str, int], usual: dict[str, str]
) -> tuple[list[Json], dict[str, str]]:
    """The `added_tokens` of tokenizer.json, and the text of each named token, such as `bos_token`.

    `stored` is what tokenizer.json has, `ids` the model's vocabulary, and `usual` the class's named tokens.
    """
    listed = settings.get("added_tokens_decoder", None, (dict,), "an object from ids to tokens")
    # A tokenizer_config.json with that list has replaced the two older files.
    older = [Settings.read(folder / "special_tokens_map.json")] if listed is None else []
    # transformers adds a usual token that the vocabulary lacks, but the model never learnt that id.
    named, unnamed = _special([settings, *older], {k: text for k, text in usual.items() if text in ids})
    special = [*named.values(), *unnamed]

    numbered = [("tokenizer.json", token["id"], _token("tokenizer.json", token)) for token in stored]
    if listed is None:
        texts = {token["content"] for token in special}
        numbered[:0] = [
            ("added_tokens.json", number, _token("added_tokens.json", text, special=text in texts))
            for text, number in Settings.read(folder / "added_tokens.json").values.items()
        ]
    else:
        numbered += [
            (
                settings.name,
                int(key) if key.isdecimal() and len(key) < 10 else key,
                _token(settings.name, token),
            )
            for key, token in listed.items()
        ]
    tokens = _number(numbered, special, ids)
    return tokens, {name: token["content"] for name, token in named.items()}


def _special(files: list[Settings], usual: dict[str, str]) -> tuple[dict[str, Json], list[Json]]:
    """Those with a name, in the order in which transformers numbers new ones, and those without."""
    names = ("bos", "eos", "unk", "sep", "pad", "cls", "mask")
    named: dict[str, Json | None] = {f"{name}_token": None for name in names}
    named |= {name: _token("", text, special=True) for name, text in usual.items()}
    unnamed: list[Json] = []
    for file in files:
        values = {key: value for key, value in file.values.items() if not isinstance(value, bool)}
        for key in _LISTS:
            more = file.get(key, [], (list, dict), "a list of tokens")
            if isinstance(more, dict):
                named |= {name: _token(file.name, value, special=True) for name, value in more.items()}
            else:
                unnamed += [_token(file.name, value, special=True) for value in more]
        for key, value in values.items():
            if key in named or (key.endswith("_token") and isinstance(value, str | dict)):
                named[key] = _token(file.name, value, special=True) if value else None
    return {name: token for name, token in named.items() if token}, unnamed


def _token(file: str, value: Any, special: bool = False) -> Json:
    given = value if isinstance(value, dict) else {"content": value}
    special = special or given.get("special", False)
    flags = {flag: given.get(flag, flag == "normalized" and not special) for flag in _FLAGS} | {
        "special": special
    }
    content = given.get("content")
    if not content or not isinstance(content, str) or not all(type(f) is bool for f in flags.values()):
        raise BadInput(f"{file}: {quote(value)} is no token; give its text, or an object with `content`")
    return {"content": content, **flags}


def _number(numbered: list[tuple[str, Any, Json]], special: list[Json], ids: dict[str, int]) -> list[Json]:
    """The library gives a new token the next id, whatever a file says. So the two must agree."""
    for file, number, token in numbered:
        if type(number) is not int:
            raise BadInput(f"{file}: the token {quote(token['content'])} has {quote(number)} for an id")
    ids, tokens = dict(ids), {}
    for file, number, token in sorted(numbered, key=lambda entry: entry[1]):
        if (found := ids.setdefault(token["content"], len(ids))) != number:
            raise BadInput(
                f"{file} gives the token {quote(token['content'])} the id {number}, but the tokenizer's "
                f"other tokens make it {found}; correct the id, or save the tokenizer again"
            )
        tokens[number] = token
    for token in special:
        tokens.setdefault(ids.setdefault(token["content"], len(ids)), token)["special"] = True
    return [{"id": number, **token} for number, token in sorted(tokens.items())]
