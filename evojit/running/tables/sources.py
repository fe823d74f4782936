"""Bringing columns, a DataFrame, rows or a CSV file to the form of a `Table`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from evojit.running.tables.csv_files import read_csv
from evojit.running.tables.table import Table, repeated_names
from evojit.space import Layout
from evojit.space.columns import is_data_frame, is_series
from evojit.space.description import variable_names
from evojit.space.matching import MISSING, is_blank


def as_table(source: Any, layout: Layout) -> Table:
    """Any table that a user may give."""
    if isinstance(source, str | os.PathLike):
        names = variable_names(layout)
        return read_csv(source, {"value", *names, *(f"params.{name}" for name in names)})
    if isinstance(source, Mapping) or is_data_frame(source):
        return _from_columns(list(source.items()))
    if isinstance(source, Iterable) and not isinstance(source, bytes) and not is_series(source):
        return _from_rows(list(source))
    raise TypeError(
        "a table of trials must be a dict of columns, a DataFrame, a list of rows or the path of a CSV file, "
        f"but it is of type {type(source).__name__}"
    )


def nested_cells(table: Table, path: tuple[Any, ...]) -> list[Any] | None:
    """A variable's cells in a table whose rows are nested points; None if no row has it so."""
    outermost = jax.tree_util.keystr(path[:1], simple=True)
    for name, steps in (("params", path), (outermost, path[1:])):
        if steps and name in table.columns:
            cells = [_descend(cell, steps) for cell in table.columns[name]]
            if any(cell is not MISSING for cell in cells):
                return cells
    return None


def _from_columns(named: list[tuple[Any, Any]]) -> Table:
    columns = {str(name): _cells_of(name, column) for name, column in named}
    lengths = {name: len(cells) for name, cells in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of the table must be equally long, but their lengths are {lengths}")
    repeated = repeated_names([str(name) for name, _ in named])
    return Table(columns, max(lengths.values(), default=0), repeated=repeated)


def _cells_of(name: Any, column: Any) -> list[Any]:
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


def _from_rows(rows: list[Any]) -> Table:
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


def _descend(node: Any, steps: tuple[Any, ...]) -> Any:
    """What lies at the end of a pytree path, or MISSING."""
    if not steps:
        return node
    if is_blank(node):
        return MISSING
    step = steps[0]
    if isinstance(node, Mapping):
        key = getattr(step, "key", getattr(step, "name", None))
        return _descend(node.get(key, MISSING), steps[1:])
    if isinstance(step, jax.tree_util.SequenceKey) and isinstance(node, list | tuple):
        return _descend(node[step.idx], steps[1:]) if step.idx < len(node) else MISSING
    children = dict(jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node))
    return _descend(children.get((step,), MISSING), steps[1:])
