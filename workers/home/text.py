"""Bytes, text and JSON from users' files. Whatever is wrong with a file is `BadInput` that names it."""

import codecs
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import without_header

MAX_JSON_DEPTH = 64
MAX_JSON_DIGITS = 100  # of an integer; tokenizer configs write 1e30 in full

_CHUNK = 1 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF8: "UTF-8",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}
_SPACING = "\t\n\v\f\r\x1b"  # the control characters that ordinary text has
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_NOT_BRACKETS = re.compile(r'(?:[^][{}"]++|"(?:[^"\\]++|\\.)*+"?)++', re.DOTALL)  # of JSON
# High bytes of the alphabets below U+2000, and of the first half of a surrogate pair.
_SCRIPTS = (*range(0x01, 0x20), *range(0xD8, 0xDC))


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


def read_body(path: Path, kind: str, size: int) -> bytes:
    """What follows the header, in one of our files whose body has a fixed size."""
    data = read_bytes(path, 4096)
    try:
        body = without_header(kind, data)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    if len(body) != size:
        raise BadInput(f"the {kind} file {path} is damaged")
    return body


def read_text(path: Path, limit: int) -> str:
    return decode_text(read_bytes(path, limit), str(path))


def decode_text(data: bytes, what: str) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark. Line ends are left alone.

    Unmarked bytes that are ordinary UTF-8 are taken as such. A few East Asian characters in UTF-16
    can be just that (你好 is "`O}Y"), and no reader can tell.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return _decode(data, encoding, what).lstrip("\ufeff")
    if control := _CONTROL.search(data):
        if (text := _unmarked_utf16(data)) is not None:
            return text
        raise _unclear(what, control.start())
    if _may_be_utf16(data):
        raise _unclear(what, 0)
    return _decode(data, "UTF-8", what)


def _decode(data: bytes, encoding: str, what: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise BadInput(
            f"{what} is not valid {encoding} at byte offset {error.start} ({error.reason}); save it as UTF-8"
        ) from None


def _unclear(what: str, offset: int) -> BadInput:
    return BadInput(
        f"{what} is not text, or its encoding is unclear, at byte offset {offset}; "
        "save it as UTF-8, with a byte-order mark if it is meant to hold control characters"
    )


def _unmarked_utf16(data: bytes) -> str | None:
    """Almost any bytes decode as UTF-16, in both orders, so this asks for evidence."""
    texts = [_ordinary(data, encoding) for encoding in ("UTF-16-LE", "UTF-16-BE")]
    scores = [_score(data[1::2]), _score(data[::2])]
    for text, swapped, score, rival in zip(texts, texts[::-1], scores, scores[::-1], strict=True):
        if text is None:
            continue
        if 2 * score > len(text) and score >= 2 * rival:
            return text
        # East Asian text scores low, but its spaces and line ends give the order away.
        if swapped is None and (" " in text or "\n" in text) and not _is_utf8(data):
            return text
    return None


def _score(high: bytes) -> int:
    """How many characters with these high bytes are Latin, or of the commonest other script."""
    script = max(map(high.count, _SCRIPTS))
    return high.count(0) + (script if script > 1 else 0)


def _ordinary(data: bytes, encoding: str) -> str | None:
    """The text, unless it has control, private or unassigned characters."""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return None
    # Emoji may be newer than Python's tables.
    basic = (character for character in set(text) - set(_SPACING) if character <= "\uffff")
    return None if any(unicodedata.category(c) in ("Cc", "Cn", "Co") for c in basic) else text


def _is_utf8(data: bytes) -> bool:
    return data.decode(errors="ignore").encode() == data


def _may_be_utf16(data: bytes) -> bool:
    """Whether bytes without a control character still have the pattern of a script in UTF-16."""
    if len(data) < 6 or len(data) % 2 or b" " in data:
        return False
    lanes = data[::2], data[1::2]
    for high, low in (lanes, lanes[::-1]):
        # The high byte of Indic scripts is a tab or a line end, so that a word can pass for a list.
        indic = high[0] in range(0x09, 0x0E) and not high.strip(high[:1])
        if indic and not (low.isdigit() or low.isalpha() or low.isspace()):
            return True
        # That of kana is "0".
        if 2 * high.count(b"0") > len(high) and 2 * len(re.findall(rb"[A-~]", low)) > len(low):
            return True
    return False


def read_json(path: Path, limit: int) -> Any:
    text = read_text(path, limit)
    if _depth(text) > MAX_JSON_DEPTH:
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


def _depth(text: str) -> int:
    """Measured before parsing: under a raised recursion limit, which py_ecc sets, the parser would crash."""
    brackets = _NOT_BRACKETS.sub("", text)
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)
