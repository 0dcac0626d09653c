"""From messages to token ids, as transformers' `apply_chat_template(add_generation_prompt=True)` goes.

We differ in one thing. A control token that is typed inside a message stays text, or a user could
end their own turn and speak as the system. Only the template can write control tokens.
"""

import json
import secrets
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property

from gkr_hnd.crypto.errors import BadInput

from .messages import Message
from .pieces import token_ids
from .template import render
from .tokenizer import Tokenizer, any_of

_PRIVATE_USE = range(0xF0000, 0x10FFFE)


class ChatFormat:
    def __init__(self, tokenizer: Tokenizer, template: str, variables: Mapping[str, str]):
        self._tokenizer, self._template, self._variables = tokenizer, template, variables
        self._control_ids = set(tokenizer.controls.values())
        self._control = any_of(tokenizer.controls)
        self._starts = {text[:n] for text in tokenizer.controls for n in range(1, len(text))}
        self._longest = max(map(len, tokenizer.controls), default=0)

    def encode(self, messages: list[Message]) -> list[int]:
        now = datetime.now()
        text = self._render(messages, now)
        # Rendered again with the messages' control tokens disguised, it shows only the template's own.
        disguises = self._disguises(text, messages)
        hidden = [m | {"content": self._hide(m["content"], disguises)} for m in messages]
        marked = text if hidden == messages else self._render(hidden, now)
        reveal = {ord(disguise): character for character, disguise in disguises.items()}
        if marked != text and marked.translate(reveal) != text:
            raise _inseparable()
        written = [self._tokenizer.controls[found] for found in self._control.findall(marked)]

        tokens = self._tokenizer.encode(text, surround=False)  # the template has written any BOS
        if self._controls_in(tokens) == written:
            return tokens
        renamed, aliases, original = self._renamed
        text = self._control.sub(lambda found: aliases[found[0]], marked).translate(reveal)
        tokens = [original.get(token, token) for token in renamed.encode(text, surround=False)]
        if self._controls_in(tokens) != written:
            raise _inseparable()
        return tokens

    def _render(self, messages: list[Message], now: datetime) -> str:
        given = {"messages": messages, "tools": None, "documents": None, "add_generation_prompt": True}
        return render(self._template, {**self._variables, **given}, now)

    def _controls_in(self, tokens: list[int]) -> list[int]:
        return [token for token in tokens if token in self._control_ids]

    def _disguises(self, text: str, messages: list[Message]) -> dict[str, str]:
        """For each character that starts a control token, one that occurs nowhere."""
        firsts = {control[0] for control in self._tokenizer.controls}
        taken = set(text).union(*(message["content"] for message in messages))
        free = (character for character in map(chr, _PRIVATE_USE) if character not in taken)
        if len(disguises := dict(zip(firsts, free, strict=False))) < len(firsts):
            raise _inseparable()
        return disguises

    def _hide(self, content: str, disguises: dict[str, str]) -> str:
        """Disguises each control token, and an unfinished one at the end, which more text might complete."""
        starts, at = set(), 0
        while found := self._control.search(content, at):
            starts.add(found.start())
            at = found.start() + 1
        for end in (len(content), len(content.rstrip())):
            starts |= {i for i in range(max(end - self._longest, 0), end) if content[i:end] in self._starts}
        return (
            "".join(disguises[c] if i in starts else c for i, c in enumerate(content)) if starts else content
        )

    @cached_property
    def _renamed(self) -> tuple[Tokenizer, dict[str, str], dict[int, int]]:
        """The tokenizer with secret names for its control tokens, those names, and their true ids.

        The text is still encoded in one piece, so spaces round the control tokens fare as they always do.
        """
        values, secret = json.loads(self._tokenizer.data), secrets.randbits(128)
        aliases = {text: f"<{secret}.{token}>" for text, token in self._tokenizer.controls.items()}
        ids, original = dict(token_ids(values["model"])), {}
        for token in values["added_tokens"]:
            true, token["content"] = token["id"], aliases.get(token["content"], token["content"])
            token["id"] = ids.setdefault(token["content"], len(ids))
            original[token["id"]] = true
        return Tokenizer(json.dumps(values).encode()), aliases, original


def _inseparable() -> BadInput:
    return BadInput("a message spells a control token that this model cannot read as plain text; remove it")
