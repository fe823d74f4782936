"""Reading cells that hold a number, or a list of numbers."""

import decimal
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from evojit.running.tables.cells import CellError, decimal_marks_in, parsed
from evojit.running.tables.table import CsvOrigin
from evojit.space.matching import is_blank

_LARGEST_INT = 2**63 - 1  # beyond it NumPy would make an array of objects


class WordError(CellError):
    """A cell with a word, and no digit, where a number belongs."""


def decimal_mark_of(cells: Iterable[Any], file: CsvOrigin | None) -> str | None:
    """The decimal mark of a table with these numeric cells; None if they leave it open."""
    if file is not None and file.is_ours:
        return "."
    marks = decimal_marks_in(cells)
    if not marks and (file is None or file.delimiter == ","):
        return "."
    return marks.pop() if len(marks) == 1 else None


def numbers_in(cell: Any, decimal_mark: str | None) -> Any:
    """A cell's number, or its nested list or array of them. What is blank is NaN."""
    value = parsed(cell, decimal_mark) if isinstance(cell, str) else cell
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
        raise CellError(
            f"{cell!r} is not a number. Write numbers without thousands separators, units or percent signs, "
            "and a list as [1.5, 2]"
        )
    raise WordError(f"{cell!r} is not a number")


def shape_of(value: Any) -> tuple[int, ...] | None:
    """The shape of what `numbers_in` gave; None for lists of unequal lengths."""
    if not isinstance(value, list):
        return getattr(value, "shape", ())
    try:
        return np.shape(value)
    except ValueError:
        return None
