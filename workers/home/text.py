"""Bytes, text and JSON from users' files. Whatever is wrong with a file is `BadInput` that names it."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import without_header

from .unicode import decode_text

MAX_JSON_DEPTH = 64
MAX_JSON_DIGITS = 100  # of an integer; tokenizer configs write 1e30 in full

_CHUNK = 1 << 20
_NOT_BRACKETS = re.compile(r'(?:[^][{}"]++|"(?:[^"\\]++|\\.)*+"?)++', re.DOTALL)  # of JSON


def quote(text: object, length: int = 100) -> str:
    """Text from a file, safe and short enough for a message."""
    shown = repr(text)
    return shown if len(shown) <= length else f"{shown[:length]}..."


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Reports the system's refusals as `BadInput`."""
    if "\0" in str(path):
        raise BadInput(f"cannot read {quote(str(path))}: a path cannot hold a NUL")
    try:
        yield
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror or error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    with reading(path), open(path, "rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > limit:
            raise BadInput(f"{path} has {size:,} bytes, and the limit is {limit:,}")
        # A pipe has no size, and read(limit) would allocate the whole limit.
        chunks, left = [], limit + 1
        while left and (chunk := file.read(min(left, _CHUNK))):
            chunks.append(chunk)
            left -= len(chunk)
    if not left:
        raise BadInput(f"{path} is longer than the limit of {limit:,} bytes")
    return b"".join(chunks)


def read_after_header(path: Path, kind: str) -> bytes:
    """Of one of our small files."""
    data = read_bytes(path, 4096)
    try:
        return without_header(kind, data)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def read_body(path: Path, kind: str, size: int) -> bytes:
    """What follows the header, in one of our files whose body has a fixed size."""
    if len(body := read_after_header(path, kind)) != size:
        raise BadInput(f"the {kind} file {path} is damaged")
    return body


def read_text(path: Path, limit: int) -> str:
    return decode_text(read_bytes(path, limit), str(path))


def read_json(path: Path, limit: int) -> Any:
    text = read_text(path, limit)
    if json_depth(text) > MAX_JSON_DEPTH:
        raise BadInput(f"{path} is nested more than {MAX_JSON_DEPTH} deep")
    try:
        return json.loads(text, object_pairs_hook=_unique, parse_int=_integer)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20]
        where = f"line {error.lineno}, column {error.colno}, near {quote(near)}"
        cause = f"{error.msg.removesuffix(' at')} at {where}" if text.strip() else "it is empty"
        raise BadInput(f"{path} is not valid JSON: {cause}") from None
    except ValueError as error:
        raise BadInput(f"{path} {error}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"has the key {quote(key)} twice; keep one")
        values[key] = value
    return values


def _integer(digits: str) -> int:
    if len(digits.lstrip("-")) > MAX_JSON_DIGITS:
        raise ValueError(f"has an integer of more than {MAX_JSON_DIGITS} digits: {quote(digits, 20)}")
    return int(digits)


def json_depth(text: str) -> int:
    """Measured before parsing: under a raised recursion limit, which py_ecc sets, the parser would crash."""
    brackets = _NOT_BRACKETS.sub("", text)
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)
