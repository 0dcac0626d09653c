"""Text from bytes whose encoding nobody declared."""

import codecs
import re
import unicodedata

from gkr_hnd.crypto.errors import BadInput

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
# High bytes of the alphabets below U+2000, and of the first half of a surrogate pair.
_SCRIPTS = (*range(0x01, 0x20), *range(0xD8, 0xDC))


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
