"""Reads table cells that hold a number, or a list of numbers."""

import decimal
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from evojit.running.tables.table import CsvOrigin
from evojit.running.tables.text_values import TableCellError, decimal_marks_in, parse_value
from evojit.space.matching import is_blank

_LARGEST_INT = 2**63 - 1  # beyond it NumPy would make an array of objects


class WordInCellError(TableCellError):
    """A cell holds something without any digit, such as a word, where a number belongs."""


def decimal_mark_of(cells: Iterable[Any], file: CsvOrigin | None) -> str | None:
    """Return the decimal mark of a table with these numeric cells, or None if they leave it open."""
    if file is not None and file.is_from_evojit:
        return "."
    marks = decimal_marks_in(cells)
    if not marks and (file is None or file.delimiter == ","):
        return "."
    return marks.pop() if len(marks) == 1 else None


def numbers_in(cell: Any, decimal_mark: str | None) -> Any:
    """Return a cell's number, or its nested list or array of numbers. A blank entry becomes NaN."""
    value = parse_value(cell, decimal_mark) if isinstance(cell, str) else cell
    if isinstance(value, float | np.floating | np.integer):
        return value
    if isinstance(value, int):
        return value if abs(value) <= _LARGEST_INT else float(decimal.Decimal(value))
    if is_blank(value):
        return np.nan
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        return np.asarray(value)
    if isinstance(value, np.ndarray):
        return numbers_in(value.tolist(), decimal_mark)
    if isinstance(value, list | tuple):
        return [item if type(item) is float else numbers_in(item, decimal_mark) for item in value]
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return float(value)
    if isinstance(value, str) and any(character.isdigit() for character in value):
        raise TableCellError(
            f"{cell!r} is not a number. Write numbers without thousands separators, units or percent signs, "
            "and a list as [1.5, 2]"
        )
    raise WordInCellError(f"{cell!r} is not a number")


def shape_of(value: Any) -> tuple[int, ...] | None:
    """Return the shape of a result of `numbers_in`, or None for nested lists of unequal lengths."""
    if not isinstance(value, list):
        return getattr(value, "shape", ())
    try:
        return np.shape(value)
    except ValueError:
        return None
