"""Text to token ids and back, with the tokenizer whose digest a registration binds."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import tokenizers

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import quote

from .pieces import BYTE_OF, steps, token_ids

_SPLITTING = {"Whitespace", "WhitespaceSplit", "BertPreTokenizer"}  # white space only parts their words


class Tokenizer:
    def __init__(self, data: bytes):
        self.data = data
        with _failing("cannot be read"):
            loaded: Any = tokenizers.Tokenizer.from_str(data.decode())
            # tokenizers 1.0 moved `encode` and `decode`, and transformers still needs an older one.
            self._tokenizer = loaded.compile() if hasattr(loaded, "compile") else loaded
        self._kept: set[str] = set()  # characters that are known to survive encoding

    def encode(self, text: str, surround: bool = True) -> list[int]:
        """Refuses a text of which the ids would lose a character. `surround` adds BOS and the like."""
        require_unicode("the prompt", text)
        tokens = self.ids(text, surround)
        if lost := self._dropped(text) or self._unknown(text, tokens):
            code = f" (U+{ord(lost):04X})" if len(lost) == 1 else ""
            raise BadInput(
                f"the model's tokenizer has no token for {quote(lost)}{code}; remove or replace it"
            )
        return tokens

    def ids(self, text: str, surround: bool = False) -> list[int]:
        """The library's own encoding, whatever it loses."""
        with _failing("cannot encode the prompt"):
            return list(self._tokenizer.encode(text, add_special_tokens=surround).ids)

    def decode(self, tokens: Sequence[int], after: Sequence[int] = ()) -> str:
        """The text that `tokens` add to that of `after`. Decoded alone, they might lose their first space."""
        with _failing("cannot decode the tokens"):
            start, whole = (
                str(self._tokenizer.decode(list(ids), skip_special_tokens=False))
                for ids in (after, [*after, *tokens])
            )
        return whole.removeprefix(start) if whole.startswith(start) else self.decode(tokens)

    @cached_property
    def _facts(self) -> "_Facts":
        with _failing("cannot be read"):
            return _Facts(json.loads(self.data))

    @property
    def controls(self) -> dict[str, int]:
        """The special tokens, by their text. One character is plain text, even if it serves for padding."""
        return self._facts.controls

    def _dropped(self, text: str) -> str | None:
        """The library leaves out, in silence, a character that it has no token for."""
        facts = self._facts
        for character in dict.fromkeys(facts.added.sub("", text)):
            if character in self._kept:
                continue
            if not facts.missing_bytes.isdisjoint(character.encode()):
                return character
            parting = character.isspace() and (facts.splits or (facts.normalises and character == " "))
            once = self.ids(character)
            if not parting and facts.unknown_id not in once and once == self.ids(2 * character):
                return character
            self._kept.add(character)
        return None

    def _unknown(self, text: str, tokens: list[int]) -> str | None:
        """What became the unknown token, without spelling it: a character if one is to blame, or a word."""
        unknown, spelling = self._facts.unknown_id, self._facts.unknown
        if unknown is None or tokens.count(unknown) <= text.count(spelling):
            return None
        words = dict.fromkeys(re.findall(r"\S+|\s", text.replace(spelling, " ")))
        word = next((word for word in words if unknown in self.ids(word)), text)
        characters = [character for character in dict.fromkeys(word) if unknown in self.ids(character)]
        return characters[0] if 0 < len(characters) < len(set(word)) else word


class _Facts:
    """What we need of a tokenizer's JSON, without keeping it all."""

    def __init__(self, values: dict[str, Any]):
        model, added = values["model"], values.get("added_tokens", [])
        ids = token_ids(model)
        kinds = {step["type"] for key in ("normalizer", "pre_tokenizer") for step in steps(values.get(key))}
        self.added = any_of(token["content"] for token in added)
        self.controls: dict[str, int] = {
            t["content"]: t["id"] for t in added if t["special"] and len(t["content"]) > 1
        }
        self.splits, self.normalises = bool(kinds & _SPLITTING), bool(values.get("normalizer"))
        alphabet = BYTE_OF if "ByteLevel" in kinds else {}
        self.missing_bytes = {byte for symbol, byte in alphabet.items() if symbol not in ids}
        listed = model.get("unk_id")
        self.unknown: str = (model.get("unk_token") or "") if listed is None else model["vocab"][listed][0]
        self.unknown_id = ids.get(self.unknown) if self.unknown else None


def any_of(texts: Iterable[str]) -> re.Pattern[str]:
    """Matches the leftmost of the texts, and there the longest, as the library matches added tokens."""
    return re.compile("|".join(map(re.escape, sorted(filter(None, texts), key=len, reverse=True))) or "(?!)")


def require_unicode(what: str, text: str) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise BadInput(f"{what} is not valid text at character {error.start}; save it as UTF-8") from None


@contextmanager
def _failing(complaint: str) -> Iterator[None]:
    """The library raises a bare `Exception`, or a Rust panic, which is not even that."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise BadInput(f"tokenizer.json {complaint}: {str(error)!r:.200}") from None
