"""What a format-2 registration binds of a model's text, beside the tokenizer's digest."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated

import numpy as np

from gkr_hnd.crypto.errors import malformed

from .wire.encoding import Between, Name
from .wire.limits import MAX_TOKENIZER_BYTES, MAX_TOKENS, MAX_VOCABULARY
from .wire.messages import MAX_TEMPERATURE, REPETITION, Token

MAX_ENDS, MAX_VARIABLES, MAX_TEMPLATE, MAX_PIECE = 64, 64, 1 << 18, 0xFFFF


@dataclass(frozen=True)
class Variable:
    """A name that the chat template may use, such as `bos_token`."""

    name: Name
    value: Annotated[str, Between(0, 1024)]


@dataclass(frozen=True)
class Defaults:
    """How `chat` decodes where its caller does not say."""

    temperature: Annotated[float, Between(0, MAX_TEMPERATURE)] = 0.0  # 0 is greedy
    top_k: Annotated[int, Between(0, MAX_VOCABULARY)] = 0
    top_p: Annotated[float, Between(0, 1)] = 1.0
    min_p: Annotated[float, Between(0, 1)] = 0.0
    repetition_penalty: Annotated[float, REPETITION] = 1.0
    max_new_tokens: Annotated[int, Between(0, MAX_TOKENS)] = 0  # 0 if the checkpoint names none
    # Options of the checkpoint that no request can express. `chat` refuses a model that has any.
    unsupported: Annotated[tuple[Name, ...], Between(0, 64)] = ()


@dataclass(frozen=True)
class Language:
    ends: Annotated[tuple[Token, ...], Between(0, MAX_ENDS)] = ()  # every end token, ascending
    # The bytes of each id that can be chosen. Without a tokenizer there are none, and every id can be.
    pieces: Annotated[bytes, Between(0, MAX_TOKENIZER_BYTES)] = field(default=b"", repr=False)
    template: Annotated[str, Between(0, MAX_TEMPLATE)] = ""
    variables: Annotated[tuple[Variable, ...], Between(0, MAX_VARIABLES)] = ()
    defaults: Defaults = field(default_factory=Defaults)
    begin: Token | None = None  # what an empty prompt starts from, rather than from `end_of_text`


def pack_pieces(pieces: Sequence[bytes]) -> bytes:
    """Their number in 4 bytes, each one's length in 2, and then the pieces."""
    lengths = np.array([len(piece) for piece in pieces], "<u2")
    return len(pieces).to_bytes(4, "little") + lengths.tobytes() + b"".join(pieces)


def count_pieces(data: bytes) -> int:
    return len(_offsets(data)) - 1 if data else 0


def unpack_pieces(data: bytes) -> list[bytes]:
    return [data[start:end] for start, end in pairwise(_offsets(data))] if data else []


def _offsets(data: bytes) -> list[int]:
    count = int.from_bytes(data[:4], "little")
    if count > MAX_VOCABULARY:
        raise malformed(
            f"the registration has the bytes of {count:,} tokens, and the limit is {MAX_VOCABULARY:,}"
        )
    if not count or 4 + 2 * count > len(data):
        raise malformed("the tokens' bytes are cut short")
    ends = 4 + 2 * count + np.cumsum(np.frombuffer(data, "<u2", count, 4), dtype=np.int64)
    if ends[-1] != len(data):
        raise malformed("the tokens' bytes do not have the lengths that are given")
    return [4 + 2 * count, *ends.tolist()]
