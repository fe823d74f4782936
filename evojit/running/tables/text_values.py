"""Converts between Python values and their text in a CSV file.

A number, a boolean or a container is written as Python prints it, and None as an empty cell. A string gets a
leading `'`, the *mark*, if a spreadsheet would take it for a formula, or if it would be read back as anything
but the same string.
"""

import ast
import json
import re
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_TEXT_MARK = "'"
_FORMULA_STARTS = ("=", "+", "-", "@")
_BOOLEANS = {"true": True, "false": False}
_LONGEST_WHOLE_NUMBER = 4000  # digits; Python refuses to read many more as an int

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_WHOLE_NUMBER = re.compile(rf"[+-]?\d{{1,{_LONGEST_WHOLE_NUMBER}}}", re.ASCII)
# "1,500" and "1.500" mean 1500 in some countries and 1.5 in others.
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
# A whole quoted string, or else any one character.
_LIST_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|.""", re.DOTALL)


class TableCellError(ValueError):
    """A cell cannot be read. The code that catches this adds the row and the column to the message."""


def escape_formula(text: str) -> str:
    """Return the text, with the mark in front if a spreadsheet would take it for a formula."""
    return _TEXT_MARK + text if is_formula(text) else text


def is_formula(text: str) -> bool:
    """Return whether a spreadsheet would take this text for a formula."""
    return text.lstrip().startswith(_FORMULA_STARTS)


def format_name(name: str) -> str:
    """Return the text of a column's name in the header."""
    return _TEXT_MARK + name if name.startswith(_TEXT_MARK) else escape_formula(name)


def format_value(value: Any) -> str:
    """Return the text of the cell that holds a value."""
    plain = without_arrays(value)
    if plain is None:
        return ""
    if type(plain) in (bool, int, float, list, tuple, dict):
        return repr(plain)
    text = plain if type(plain) is str else repr(plain)
    return _TEXT_MARK + text if _needs_mark(text) else text


def without_mark(text: str) -> str:
    """Remove a leading `'` if `format_value` would have put it there. Any other is part of the text."""
    is_marked = text.startswith(_TEXT_MARK) and _needs_mark(text[1:])
    return text[1:] if is_marked else text


def parse_value(text: str, decimal_mark: str | None) -> Any:
    """Return the None, number, container or boolean that a cell spells, or else its text.

    Args:
        text: the cell.
        decimal_mark: "." or ",", or None if the table does not show which one it uses.
    """
    stripped = text.strip().replace("\N{MINUS SIGN}", "-")
    if not stripped:
        return None
    if _NUMBER.fullmatch(stripped):
        return _parse_number(stripped, decimal_mark)
    if stripped.startswith(("[", "(", "{")):
        return _parse_container(text)
    return _BOOLEANS.get(stripped.lower(), without_mark(text))


def decimal_marks_in(cells: Iterable[Any]) -> set[str]:
    """Return those of "." and "," that some cell clearly uses for decimals, as "0,5" does and "1,500" not."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    return {mark for mark in ".," if any(mark in text and _is_unambiguous_number(text) for text in texts)}


def list_items(text: str) -> list[str] | None:
    """Split a printed list into the texts of its items, or return None if the text is not a list.

    Unlike `parse_value`, this also works if the items are objects, such as `<function relu at 0x7f00>`.
    """
    stripped = text.strip()
    if not (stripped.startswith("[") and stripped.endswith("]")):
        return None
    items = [""]
    depth = 0
    for token in _LIST_TOKEN.findall(stripped[1:-1]):
        depth += (token in "([{<") - (token in ")]}>")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def without_arrays(value: Any) -> Any:
    """Return the value with Python's numbers and lists in place of NumPy's and JAX's arrays."""
    if type(value) in (list, tuple):
        return type(value)(map(without_arrays, value))
    if type(value) is dict:
        return {key: without_arrays(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value


def _needs_mark(text: str) -> bool:
    """Return whether a string would be misread without the mark, by us or by a spreadsheet."""
    if text.startswith(_TEXT_MARK) or is_formula(text):
        return True
    try:
        return not isinstance(parse_value(text, "."), str)
    except TableCellError:
        return True


def _is_unambiguous_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and not _PERHAPS_THOUSANDS.fullmatch(text)


def _parse_number(text: str, decimal_mark: str | None) -> float:
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text)
    grouped = _PERHAPS_THOUSANDS.fullmatch(text)
    if grouped and grouped[1] != decimal_mark:
        raise TableCellError(
            f"{text!r} may have a thousands separator or a decimal mark. "
            "Save the table with decimal points, commas between cells, and no thousands separators"
        )
    return float(text.replace(",", "."))


def _parse_container(text: str) -> Any:
    """Parse a list, tuple, dict or set, which may hold nan and inf. Return any other text unchanged."""
    try:
        return json.loads(text)  # many times faster than what follows, and enough for finite numbers
    except (ValueError, RecursionError):
        pass
    try:
        with warnings.catch_warnings(action="ignore"):  # a stray backslash would give a SyntaxWarning
            tree = ast.parse(text.strip(), mode="eval")
        value = ast.literal_eval(_NamedFloats().visit(tree))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
    return value if isinstance(value, list | tuple | dict | set) else text  # "(5)" stays text


class _NamedFloats(ast.NodeTransformer):
    """Lets `ast.literal_eval` read nan and inf."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(float(node.id)) if node.id in ("nan", "inf") else node
