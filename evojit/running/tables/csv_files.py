"""CSV files of trials: writing ours, and reading one in the forms in which spreadsheets save it."""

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

from evojit.running.tables.cells import unmarked, written, written_name
from evojit.running.tables.table import CsvOrigin, Table, repeated_names
from evojit.space.matching import MISSING

_DELIMITERS = (",", ";", "\t", "|")
_MOST_TITLE_ROWS = 50  # above the header
_DELIMITER_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(\r\n|\r|\n)', re.IGNORECASE)
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls
_BYTE_ORDER_MARKS = (  # UTF-32 comes before UTF-16, whose mark its own begins with
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Record(NamedTuple):
    line: int
    cells: list[str]


class _Header(NamedTuple):
    delimiter: str
    position: int  # among the records that are not empty
    n_known: int  # how many of the expected names it has


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any]]) -> None:
    """Write columns as UTF-8. `read_csv` gives every cell back, and a spreadsheet computes none."""
    header = [written_name(name) for name in columns]
    rows = ([written(value) for value in row] for row in zip(*columns.values(), strict=True))
    Path(path).write_bytes(_our_text(header, rows).encode("utf-8", "backslashreplace"))


def read_csv(path: str | os.PathLike[str], expected: Collection[str]) -> Table:
    """The cells of a file as text. Its header is the early row that has most of the `expected` names."""
    name = os.fspath(path)
    text = _decoded(Path(path).read_bytes(), name)
    stated = _DELIMITER_LINE.match(text)
    body = "\n" + text[stated.end() :] if stated else text  # the lines keep their numbers
    with _cells_of_up_to(len(body)):
        header = _find_header(body, (stated[1],) if stated else _DELIMITERS, expected, name)
        records = _all_records(body, header.delimiter, name)
    first, *rows = records[header.position :]
    _check_widths(first, rows, name)

    names = [_name_in(cell, expected) for cell in first.cells]
    columns = {
        column: [row.cells[place] if place < len(row.cells) else MISSING for row in rows]
        for place, column in enumerate(names)
        if column
    }
    is_ours = text.startswith('"') and text == _our_text(first.cells, (row.cells for row in rows))
    origin = CsvOrigin(name, [row.line for row in rows], header.delimiter, is_ours)
    return Table(columns, len(rows), origin, repeated_names(names))


def _our_text(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Quotes round every name, and round no cell that can do without, tell our files from others'.

    That matters where two labels print alike: our `1` is the number, but pandas writes "1" so too.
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
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]


@contextlib.contextmanager
def _cells_of_up_to(length: int) -> Iterator[None]:
    """Lift the limit of the csv module, which the cell of a large array variable exceeds."""
    limit = csv.field_size_limit()
    csv.field_size_limit(max(limit, length))
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _find_header(text: str, delimiters: Sequence[str], expected: Collection[str], name: str) -> _Header:
    candidates = []
    for delimiter in delimiters:
        rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        early = itertools.islice(filter(_has_content, rows), _MOST_TITLE_ROWS + 1)
        for position, cells in enumerate(early):
            known = {_name_in(cell, expected) for cell in cells}.intersection(expected)
            candidates.append(_Header(delimiter, position, len(known)))
    if not candidates:
        raise ValueError(f"{name} is empty; a table of trials starts with a row of column names")
    return max(candidates, key=lambda header: header.n_known)


def _all_records(text: str, delimiter: str, name: str) -> list[_Record]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    records = []
    line = 1
    try:
        for cells in reader:
            if _has_content(cells):
                records.append(_Record(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} of {name} has a quotation mark out of place: {error}") from None
    return records


def _check_widths(header: _Record, rows: list[_Record], name: str) -> None:
    """A row that is wider than the header has a cell cut in two, unless all rows end in empty cells."""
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
    """The name of a column, from its cell in the header."""
    if unmarked(cell) in expected:
        return unmarked(cell)
    return cell if cell in expected else unmarked(cell.strip())
