"""A table of numbers as spreadsheets, pandas, R and NumPy save it. What reads two ways is refused."""

import csv
import io
import logging
import re
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_TOKENS, require
from gkr_hnd.workers.home.text import quote

log = logging.getLogger("gkr_hnd")

MAX_LINES = 1 << 20  # a spreadsheet's own limit, as it may save empty rows too

# Stricter than float(), which reads "1_0". NaN and infinity pass, to be refused as from any other format.
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: about one, or about a thousand
_NAME = re.compile(r"(?!(?:true|false|null|none|n/?a)$)[^\W\d]", re.I)
# Thousands that cannot be decimals: 1,234.5 and 1.234,5, or groups apart by a space or an apostrophe.
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+|([\xa0\u202f'’])\d{3}(?:\2\d{3})*(?:[.,]\d+)?)"
)
_ACCOUNTING = re.compile(r"\((\d[^()]*)\)|(\d.*)-")  # (1.25) and 1.25- are negative
_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_MAX_PREAMBLE = 20  # lines of title and header


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_csv(text: str, what: str) -> NDArray[np.float64]:
    return as_floats(number_cells(text, what))


def as_floats(rows: list[list[str]]) -> NDArray[np.float64]:
    return np.array([np.array([float(cell.replace(",", ".")) for cell in row]) for row in rows])


def number_cells(text: str, what: str) -> list[list[str]]:
    """One row for each line of numbers. Titles and column names above them are skipped."""
    lines = list(islice(io.StringIO(text.translate(_ASCII), newline=None), MAX_LINES + 1))
    if len(lines) > MAX_LINES:
        raise BadInput(f"{what} has more than {MAX_LINES:,} lines; write one line for each token")
    # numpy.savetxt's comments, and Markdown's fences.
    lines = ["\n" if line.startswith(("# ", "#\n", "```")) else line for line in lines]
    try:
        delimiter = _delimiter(lines)
        table = _split(lines, delimiter)
        rows = _body(table)
        require("the number of rows", len(rows), MAX_TOKENS)
        above = table[-len(rows) - 1].cells if len(table) > len(rows) else []
        rows = _by_names(above[1:] if above and not above[0] else above, rows, what)
        _clean_cells(rows)
        _check_marks(rows, delimiter)
    except BadInput as error:
        raise BadInput(f"{what}: {error}") from None
    return [row.cells for row in rows]


def _delimiter(lines: list[str]) -> str:
    """Excel's "sep=" line says. Otherwise the last line does, as a title may hold anything."""
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"])"?\s*', lines[0], re.I)):
        lines[0] = "\n"
        return declared[1]
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    last = re.sub(r'"[^"]*"', "0", last).strip()
    last = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3})", "", last)
    if "," in last:
        last = re.sub(r"(?<=[^\W\d]) (?=[^\W\d])", "", last)  # a label of several words
    for delimiter in ";|":
        if delimiter in last:
            return delimiter
    # White space beside a comma is padding.
    spaces = re.findall(r"(?<![,\s])\s+(?![,\s])", last)
    return "," if not spaces else "\t" if "\t" in spaces[0] else " "


def _split(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if cells]
    except csv.Error as error:
        raise BadInput(f"line {reader.line_num} cannot be split into cells: {error}") from None
    for row in rows:
        while row.cells and not row.cells[-1]:  # spreadsheets pad rows to the widest
            row.cells.pop()
    return [row for row in rows if row.cells]


def _body(rows: list[Row]) -> list[Row]:
    """Without titles, column names, and the unnamed column of row labels that pandas and R write."""
    start = 0
    while start < min(len(rows), _MAX_PREAMBLE) and _is_heading(rows[start].cells):
        start += 1
    if start == len(rows):
        raise BadInput("there is no line of numbers; write one for each token")
    first, body = rows[start], rows[start:]
    if len(body) > 1 and not first.cells[0] and _counts(first.cells[1:]):
        return [Row(row.line, row.cells[1:]) for row in body[1:]]
    if start and not rows[start - 1].cells[0] and len(rows[start - 1].cells) == len(first.cells):
        return [Row(row.line, row.cells[1:]) for row in body]
    # "1,2,3" is likelier typed as data than saved as a header.
    numbered = _counts(first.cells) and len(first.cells) > (1 if first.cells[0] == "0" else 4)
    if numbered and len(body) > 1 and not (start and len(rows[start - 1].cells) == len(first.cells)):
        raise BadInput(
            f"line {first.line} may be column numbers or data; "
            f"delete it, or write its first value as {first.cells[0]}.0"
        )
    return body


def _by_names(names: list[str], rows: list[Row], what: str) -> list[Row]:
    """Without the named columns that hold only words. Names never reorder columns."""
    if len(names) != max(len(row.cells) for row in rows):
        return rows
    numbered = [re.fullmatch(r"\D*(\d{1,9})", name) for name in names]
    if all(numbered) and (order := [int(found[1]) for found in numbered if found]) != sorted(order):
        log.warning("%s: the columns' names are out of order, and columns are read by position", what)
    words = {
        column
        for column, name in enumerate(names)
        if name and len(rows) > 1 and all(_is_heading(row.cells[column : column + 1]) for row in rows)
        if any(any(row.cells[column : column + 1]) for row in rows)
    }
    if not words or len(words) == len(names):
        return rows
    log.warning("%s: leaving out the columns of text, %s", what, quote([names[i] for i in sorted(words)]))
    return [Row(row.line, [cell for i, cell in enumerate(row.cells) if i not in words]) for row in rows]


def _plain(cell: str) -> str:
    """A number without a spreadsheet's formatting. Any other cell stays as it is."""
    negative = _ACCOUNTING.fullmatch(cell)
    number = f"-{negative[1] or negative[2]}" if negative else cell
    if grouped := _THOUSANDS.fullmatch(number):
        number = number.replace(grouped[1] or grouped[2], "")
    return number if _NUMBER.fullmatch(number) else cell


def _is_heading(cells: list[str]) -> bool:
    """Names only: a first row with a typing error or missing values must not vanish."""
    return all(_NAME.match(cell) and not _NUMBER.fullmatch(cell) for cell in cells if cell)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _clean_cells(rows: list[Row]) -> None:
    """Leaves only plain numbers, as many in each row."""
    for line, cells in rows:
        for column, cell in enumerate(cells, 1):
            if _NUMBER.fullmatch(cell):
                continue
            cells[column - 1] = _plain(cell)
            if cells[column - 1] == cell:
                found = quote(cell, 40) if cell else "empty"
                raise BadInput(f"line {line}, value {column} is {found}; write a plain number, like -1234.5")
        if len(cells) != len(rows[0].cells):
            raise BadInput(
                f"line {line} has {len(cells)} values, but line {rows[0].line} has {len(rows[0].cells)}; "
                "every row must have as many"
            )


def _check_marks(rows: list[Row], delimiter: str) -> None:
    """A file has one decimal mark, and some value must show that it does not group thousands."""
    point, comma = (next(((r.line, c) for r in rows for c in r.cells if mark in c), None) for mark in ".,")
    if point and comma:
        raise BadInput(
            f"line {comma[0]} has {quote(comma[1], 40)} and line {point[0]} has {quote(point[1], 40)}; "
            "use one decimal mark and no thousands separators"
        )
    # Where a point groups thousands, spreadsheets separate cells with semicolons.
    doubtful, mark = (comma, ",") if comma else (point if delimiter == ";" else None, ".")
    if doubtful and all(_GROUPED.fullmatch(cell) for row in rows for cell in row.cells if mark in cell):
        raise BadInput(
            f"line {doubtful[0]} has {quote(doubtful[1])}, where {mark!r} may mark decimals or thousands; "
            f"write {doubtful[1]}0 or {doubtful[1].replace(mark, '')}"
        )
