"""Text for a terminal. Much of it comes from other parties, or from a model, so none may control it."""

import logging
import sys
import unicodedata

_DIRECTIONAL = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """Control characters, other than newline and tab, are shown as their escapes."""
    return "".join(
        ascii(c)[1:-1]
        if (unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t") or c in _DIRECTIONAL
        else c
        for c in text
    )


def one_line(text: str) -> str:
    """For text within a line of ours, which must not be able to start another."""
    return "".join(ascii(c)[1:-1] if c in "\n\t\u2028\u2029" else c for c in printable(text))


def say(text: str, end: str = "\n") -> None:
    """A result, on standard output."""
    print(_encodable(text, sys.stdout.encoding), end=end, flush=True)


def tell(text: str) -> None:
    """Progress or a complaint, on standard error."""
    print(_encodable(text, sys.stderr.encoding), file=sys.stderr, flush=True)


def table(header: list[str], rows: list[list[object]]) -> str:
    cells = [header, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def amount(size: int) -> str:
    for unit, length in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= length:
            return f"{size / length:.1f} {unit}"
    return f"{size} B"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.1f} s" if seconds >= 1 else f"{max(0, seconds) * 1000:.0f} ms"


class Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def _encodable(text: str, encoding: str) -> str:
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)
