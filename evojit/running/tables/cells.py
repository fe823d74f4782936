"""Between Python values and the text of a cell.

We write a number, a boolean or a container as Python prints it, and None as an empty cell. Text gets a
leading `'` if a spreadsheet would take it for a formula, or if it would read back as something else.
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
_WORDS = {"true": True, "false": False}
_LONGEST_WHOLE_NUMBER = 4000  # digits; Python refuses to read many more as an int

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_WHOLE_NUMBER = re.compile(rf"[+-]?\d{{1,{_LONGEST_WHOLE_NUMBER}}}", re.ASCII)
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_LIST_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|.""", re.DOTALL)


class CellError(ValueError):
    """A cell that cannot be read. Whoever catches it adds the row and the column."""


def inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return _TEXT_MARK + text if is_formula(text) else text


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would compute this text."""
    return text.lstrip().startswith(_FORMULA_STARTS)


def written_name(name: str) -> str:
    """The cell for a column's name."""
    return _TEXT_MARK + name if name.startswith(_TEXT_MARK) else inert(name)


def written(value: Any) -> str:
    """The cell for a value."""
    plain = without_arrays(value)
    if plain is None:
        return ""
    if type(plain) in (bool, int, float, list, tuple, dict):
        return repr(plain)
    text = plain if type(plain) is str else repr(plain)
    return _TEXT_MARK + text if _needs_mark(text) else text


def unmarked(text: str) -> str:
    """A cell without the leading `'`, if it has one where we would have put it."""
    is_marked = text.startswith(_TEXT_MARK) and _needs_mark(text[1:])
    return text[1:] if is_marked else text


def parsed(text: str, decimal_mark: str | None) -> Any:
    """The value that a cell spells; text that spells nothing else stays text.

    Args:
        text: the cell.
        decimal_mark: "." or ",", or None if the table does not show which one it uses.
    """
    stripped = text.strip().replace("\N{MINUS SIGN}", "-")
    if not stripped:
        return None
    if _NUMBER.fullmatch(stripped):
        return _number(stripped, decimal_mark)
    if stripped.startswith(("[", "(", "{")):
        return _container(text)
    return _WORDS.get(stripped.lower(), unmarked(text))


def decimal_marks_in(cells: Iterable[Any]) -> set[str]:
    """The marks that some cell uses for decimals beyond doubt: "0,5" does, and "1,500" does not."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    return {mark for mark in ".," if any(mark in text and _is_plain_decimal(text) for text in texts)}


def list_items(text: str) -> list[str] | None:
    """The items of a printed list as text, even if they are objects; None if it is no list."""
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
    """A value with Python's numbers and lists in place of NumPy's and JAX's."""
    if type(value) in (list, tuple):
        return type(value)(map(without_arrays, value))
    if type(value) is dict:
        return {key: without_arrays(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value


def _needs_mark(text: str) -> bool:
    if text.startswith(_TEXT_MARK) or is_formula(text):
        return True
    try:
        return not isinstance(parsed(text, "."), str)
    except CellError:
        return True


def _is_plain_decimal(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and not _PERHAPS_THOUSANDS.fullmatch(text)


def _number(text: str, decimal_mark: str | None) -> float:
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text)
    grouped = _PERHAPS_THOUSANDS.fullmatch(text)
    if grouped and grouped[1] != decimal_mark:
        raise CellError(
            f"{text!r} may have a thousands separator or a decimal mark. "
            "Save the table with decimal points, commas between cells, and no thousands separators"
        )
    return float(text.replace(",", "."))


def _container(text: str) -> Any:
    """A list, a tuple, a dict or a set, which may hold nan and inf; or else the text."""
    try:
        return json.loads(text)  # many times faster than what follows, and enough for finite numbers
    except (ValueError, RecursionError):
        pass
    try:
        with warnings.catch_warnings(action="ignore"):  # of a backslash in text that is no Python
            tree = ast.parse(text.strip(), mode="eval")
        value = ast.literal_eval(_NamedFloats().visit(tree))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
    return value if isinstance(value, list | tuple | dict | set) else text  # "(5)" is no 5


class _NamedFloats(ast.NodeTransformer):
    """Lets `ast.literal_eval` read nan and inf."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(float(node.id)) if node.id in ("nan", "inf") else node
