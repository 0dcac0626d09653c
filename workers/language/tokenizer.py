"""Text to token ids and back, with the tokenizer whose digest a registration binds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tokenizers

from gkr_hnd.crypto.errors import BadInput


class Tokenizer:
    def __init__(self, data: bytes):
        with _failing("cannot be read"):
            loaded: Any = tokenizers.Tokenizer.from_str(data.decode())
            # tokenizers 1.0 moved `encode` and `decode`, and transformers still needs an older one.
            self._tokenizer = loaded.compile() if hasattr(loaded, "compile") else loaded

    def encode(self, text: str) -> list[int]:
        try:
            text.encode()
        except UnicodeEncodeError as error:
            raise BadInput(
                f"the prompt is not valid text at character {error.start}; save it as UTF-8"
            ) from None
        with _failing("cannot encode the prompt"):
            return list(self._tokenizer.encode(text).ids)

    def decode(self, tokens: Sequence[int]) -> str:
        with _failing("cannot decode the tokens"):
            return str(self._tokenizer.decode(list(tokens), skip_special_tokens=False))


@contextmanager
def _failing(complaint: str) -> Iterator[None]:
    """The library raises a bare `Exception`, or a Rust panic, which is not even that."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise BadInput(f"tokenizer.json {complaint}: {str(error)!r:.200}") from None
