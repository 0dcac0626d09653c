"""Text to token ids and back, with the tokenizer whose digest a registration binds."""

from collections.abc import Sequence
from typing import Any

import tokenizers

from gkr_hnd.crypto.errors import BadInput


class Tokenizer:
    def __init__(self, data: bytes):
        try:
            loaded: Any = tokenizers.Tokenizer.from_str(data.decode())
        except Exception as error:  # the library raises nothing narrower
            raise BadInput(f"tokenizer.json cannot be read: {str(error)!r:.200}") from None
        # tokenizers 1.0 moved `encode` and `decode`, and transformers still needs an older one.
        self._tokenizer = loaded.compile() if hasattr(loaded, "compile") else loaded

    def encode(self, text: str) -> list[int]:
        try:
            text.encode()
        except UnicodeEncodeError as error:
            raise BadInput(
                f"the prompt is not valid text at character {error.start}; save it as UTF-8"
            ) from None
        return list(self._tokenizer.encode(text).ids)

    def decode(self, tokens: Sequence[int]) -> str:
        return str(self._tokenizer.decode(list(tokens), skip_special_tokens=False))
