"""Writes trials as a CSV file, and reads a CSV file in any of the forms in which spreadsheets save one."""

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from evojit.running.tables.table import CsvOrigin, Table, repeated_names
from evojit.running.tables.text_values import format_name, format_value, without_mark
from evojit.space.matching import MISSING

_DELIMITERS = (",", ";", "\t", "|")
_MAX_TITLE_ROWS = 50  # the most rows that may stand above the header
# Excel's way to state the delimiter is a first line such as "sep=;".
_DELIMITER_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(\r\n|\r|\n)', re.IGNORECASE)
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls
_BYTE_ORDER_MARKS = (  # UTF-32 comes first, since its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _CsvRow(NamedTuple):
    """The cells of a row, and the number of the line on which it starts."""

    line: int
    cells: list[str]


class _Header(NamedTuple):
    """A candidate for the header: one row, as it is split by one delimiter."""

    delimiter: str
    position: int  # among the rows that are not empty
    n_known: int  # how many of the expected names it has


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any]]) -> None:
    """Write columns as UTF-8. `read_csv` gives every cell back, and a spreadsheet finds no formula."""
    header = [format_name(name) for name in columns]
    rows = ([format_value(value) for value in row] for row in zip(*columns.values(), strict=True))
    Path(path).write_bytes(_evojit_csv_text(header, rows).encode("utf-8", "backslashreplace"))


def read_csv(path: str | os.PathLike[str], expected: Collection[str]) -> Table:
    """Read a file's cells as text. The header is the row near the top with the most `expected` names."""
    name = os.fspath(path)
    text = _decoded(Path(path).read_bytes(), name)
    delimiter_line = _DELIMITER_LINE.match(text)
    delimiters = (delimiter_line[1],) if delimiter_line else _DELIMITERS
    # An empty line replaces the delimiter's, so that the other lines keep their numbers.
    body = "\n" + text[delimiter_line.end() :] if delimiter_line else text
    with _field_size_limit(len(body)):
        header = _find_header(body, delimiters, expected, name)
        all_rows = _nonempty_rows(body, header.delimiter, name)
    names_row, *rows = all_rows[header.position :]
    _check_widths(names_row, rows, name)

    names = [_name_in(cell, expected) for cell in names_row.cells]
    columns = {
        column: [row.cells[place] if place < len(row.cells) else MISSING for row in rows]
        for place, column in enumerate(names)
        if column
    }
    cells_by_row = (row.cells for row in rows)
    is_from_evojit = text.startswith('"') and text == _evojit_csv_text(names_row.cells, cells_by_row)
    origin = CsvOrigin(name, [row.line for row in rows], header.delimiter, is_from_evojit)
    return Table(columns, len(rows), origin, repeated_names(names))


def _evojit_csv_text(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return the text of a CSV file in which every name is quoted, and a cell only if it must be.

    `read_csv` recognises our files by this style. That matters where two labels print alike: in our file the
    cell `1` is always the number, but pandas writes the string "1" in the same way.
    """
    buffer = io.StringIO()
    csv.writer(buffer, quoting=csv.QUOTE_ALL).writerow(header)
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue()


def _decoded(data: bytes, name: str) -> str:
    if data.startswith(_WORKBOOK_STARTS):
        raise ValueError(f"{name} is a workbook or an archive, not a CSV file; save the sheet as CSV")
    for encoding in _encodings_of(data):
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(encoding).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
    raise ValueError(f"{name} is no text in UTF-8, UTF-16 or Windows-1252; save it as CSV in UTF-8")


def _encodings_of(data: bytes) -> list[str]:
    """Return the encodings to try, in order. Without a byte-order mark, a zero byte shows UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]


@contextlib.contextmanager
def _field_size_limit(length: int) -> Iterator[None]:
    """Raise the csv module's limit on a cell's length, which a large array variable exceeds."""
    limit = csv.field_size_limit()
    csv.field_size_limit(max(limit, length))
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _find_header(text: str, delimiters: Sequence[str], expected: Collection[str], name: str) -> _Header:
    """Return the delimiter and the row that give the most expected names. The first wins a tie."""
    candidates = []
    for delimiter in delimiters:
        rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        early = itertools.islice(filter(_has_content, rows), _MAX_TITLE_ROWS + 1)
        for position, cells in enumerate(early):
            known = {_name_in(cell, expected) for cell in cells}.intersection(expected)
            candidates.append(_Header(delimiter, position, len(known)))
    if not candidates:
        raise ValueError(f"{name} is empty; a table of trials starts with a row of column names")
    return max(candidates, key=lambda header: header.n_known)


def _nonempty_rows(text: str, delimiter: str, name: str) -> list[_CsvRow]:
    """Return the rows that have any content."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    all_rows = []
    line = 1
    try:
        for cells in reader:
            if _has_content(cells):
                all_rows.append(_CsvRow(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} of {name} has a quotation mark out of place: {error}") from None
    return all_rows


def _check_widths(header: _CsvRow, rows: list[_CsvRow], name: str) -> None:
    """Raise for a row that is wider than the header, since a delimiter has probably cut a cell in two.

    Extra cells are allowed if they are empty and all rows are equally wide.
    """
    width = len(header.cells)
    are_equally_wide = len({len(row.cells) for row in rows}) == 1
    for line, cells in rows:
        if len(cells) > width and (_has_content(cells[width:]) or not are_equally_wide):
            raise ValueError(
                f"line {line} of {name} has {len(cells)} cells, but the header in line {header.line} has "
                f"{width}. A cell that holds the separator, such as a decimal comma, needs quotation marks"
            )


def _has_content(cells: Sequence[str]) -> bool:
    return any(cell.strip() for cell in cells)


def _name_in(cell: str, expected: Collection[str]) -> str:
    """Return the name of a column, given its cell in the header."""
    if without_mark(cell) in expected:
        return without_mark(cell)
    return cell if cell in expected else without_mark(cell.strip())
