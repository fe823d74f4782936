"""`Table`, the form to which every kind of table is converted before its cells are interpreted."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space.columns import is_series
from evojit.space.matching import MISSING, is_blank


class CsvOrigin(NamedTuple):
    """The file that a table came from."""

    path: str
    lines: Sequence[int]  # the line on which each row starts
    delimiter: str
    is_from_evojit: bool  # whether it is exactly as `write_csv` left it, so that no cell is ambiguous


class Table(NamedTuple):
    """Columns of equal length. A cell that its row leaves out is `MISSING`."""

    columns: dict[str, list[Any]]
    n_rows: int
    file: CsvOrigin | None = None  # with a file, every cell is text
    repeated: frozenset[str] = frozenset()  # the names that several columns have

    def column(self, name: str) -> list[Any]:
        """Return the cells of a column. Raise if the table has no column of that name, or several."""
        if name in self.repeated:
            raise ValueError(f"{self._title()} has several columns named {name!r}; keep one")
        if name not in self.columns:
            raise ValueError(f"{self._title()} has no column {name!r}; it has {list(self.columns)}")
        return self.columns[name]

    def row_name(self, row: int) -> str:
        """Return what an error message calls a row."""
        if self.file is None:
            return f"row {row} of the table"
        return f"line {self.file.lines[row]} of {self.file.path}"

    def error(self, row: int, name: str, cause: object) -> ValueError:
        """Return the error for a cell that cannot be read, with its row and column."""
        return ValueError(f"in {self.row_name(row)}, column {name!r}: {cause}")

    def _title(self) -> str:
        return "the table" if self.file is None else self.file.path


def repeated_names(names: Sequence[str]) -> frozenset[str]:
    """Return the names that occur more than once."""
    return frozenset(name for name, count in Counter(names).items() if count > 1)


def nested_cells(table: Table, path: tuple[Any, ...]) -> list[Any] | None:
    """Return the cells of the variable at a pytree path, if the table holds nested points; or else None.

    A column "params" may hold whole points. Or a column that is named like the path's first step may hold
    that part of each point.
    """
    outermost = jax.tree_util.keystr(path[:1], simple=True)
    for name, steps in (("params", path), (outermost, path[1:])):
        if steps and name in table.columns:
            cells = [_at_path(cell, steps) for cell in table.columns[name]]
            if any(cell is not MISSING for cell in cells):
                return cells
    return None


def table_from_columns(named: list[tuple[Any, Any]]) -> Table:
    """Make a table of (name, column) pairs."""
    columns = {str(name): _column_as_list(name, column) for name, column in named}
    lengths = {name: len(cells) for name, cells in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of the table must be equally long, but their lengths are {lengths}")
    repeated = repeated_names([str(name) for name, _ in named])
    return Table(columns, max(lengths.values(), default=0), repeated=repeated)


def _column_as_list(name: Any, column: Any) -> list[Any]:
    is_sequence = isinstance(column, Sequence) and not isinstance(column, str | bytes)
    if not is_sequence and not getattr(column, "ndim", 0):
        raise TypeError(
            f"the column {name!r} must be a list with a cell for each trial, but it is of type "
            f"{type(column).__name__}. For one trial, pass a list of one row"
        )
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()  # with None where it is masked
    dtype = getattr(column, "dtype", None)
    is_numeric = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    return list(np.asarray(column) if is_numeric else column)  # NumPy's scalars keep their precision


def table_from_rows(rows: list[Any]) -> Table:
    """Make a table of rows, each a dict or a pandas Series. The rows may have different keys."""
    columns: dict[str, list[Any]] = {}
    for number, row in enumerate(rows):
        if not isinstance(row, Mapping) and not is_series(row):
            raise TypeError(
                f"row {number} of the table must be a dict with the variables and a 'value', "
                f"but it is of type {type(row).__name__}"
            )
        for key, cell in row.items():
            name = str(key)
            if name not in columns:
                columns[name] = [MISSING] * len(rows)
            columns[name][number] = cell
    return Table(columns, len(rows))


def _at_path(node: Any, steps: tuple[Any, ...]) -> Any:
    """Return what lies at the end of a pytree path, or MISSING if the node has no such path."""
    if not steps:
        return node
    if is_blank(node):
        return MISSING
    step = steps[0]
    if isinstance(node, Mapping):
        key = getattr(step, "key", getattr(step, "name", None))
        return _at_path(node.get(key, MISSING), steps[1:])
    if isinstance(step, jax.tree_util.SequenceKey) and isinstance(node, list | tuple):
        return _at_path(node[step.idx], steps[1:]) if step.idx < len(node) else MISSING
    children = dict(jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node))
    return _at_path(children.get((step,), MISSING), steps[1:])
