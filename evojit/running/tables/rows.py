"""Reads the trials in a user's table, and checks them against a space.

The columns are those of `Result.trials`. A row that lies outside the space is left out and counted. A cell
that cannot be read at all is an error. A *slot* is a variable's place among the leaves of the space.
"""

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.running.tables.csv_files import read_csv
from evojit.running.tables.labels import LabelReader
from evojit.running.tables.numeric import WordInCellError, decimal_mark_of, numbers_in, shape_of
from evojit.running.tables.table import Table, nested_cells, table_from_columns, table_from_rows
from evojit.running.tables.text_values import TableCellError, parse_value, without_arrays, without_mark
from evojit.space import Layout, Params, Simplex
from evojit.space.columns import DETAIL_COLUMNS, INFO_PREFIX, is_data_frame, is_series, variable_columns
from evojit.space.description import variable_names
from evojit.space.layout import Slot, is_on_route
from evojit.space.matching import MISSING, LabelFinder, is_blank
from evojit.space.points import shares_as_lists
from evojit.space.snapping import snapped
from evojit.space.variables import labels_of, resting_values

_UNFINISHED = ("pending", "stopped")  # statuses of a trial that has no final value
_INSIDE = -1  # stands in for the index of a slot, in a row that lies within the space


class TableTrials(NamedTuple):
    """The finished trials of a table that lie within the space."""

    # The leaves are NumPy arrays of 64 bits, with a leading axis of rows. An inactive variable has its
    # `resting_values`.
    params: Params
    values: np.ndarray  # (rows, n_objectives), NaN for a failure
    constraints: np.ndarray  # (rows, n_constraints)
    notes: list[dict[str, Any]]  # what each row has of "seconds", "error" and "info"
    outside: int  # how many rows were left out because they lie outside the space
    example: str | None  # a sentence that says why the first of those rows lies outside


def read_table(table: Any, layout: Layout, n_objectives: int, n_constraints: int) -> TableTrials:
    """Read a dict of columns, a DataFrame, a list of rows, or the CSV file at a path."""
    reader = _TableReader(as_table(table, layout), layout, has_constraints=n_constraints > 0)
    statuses = reader.statuses()
    is_finished = np.array([status not in _UNFINISHED for status in statuses], bool)
    has_failed = np.array([status == "failed" for status in statuses], bool)

    values = reader.outcomes("value", "n_objectives", n_objectives, is_finished)
    values[has_failed] = np.nan
    constraints = reader.outcomes("constraints", "n_constraints", n_constraints, is_finished)
    points = reader.points(is_finished)

    is_outside = points.outside_slots != _INSIDE
    kept = np.flatnonzero(is_finished & ~is_outside)
    outside = np.flatnonzero(is_outside).tolist()
    return TableTrials(
        params=layout.treedef.unflatten([leaf[kept] for leaf in points.leaves]),
        values=values[kept],
        constraints=constraints[kept],
        notes=reader.notes(kept.tolist()),
        outside=len(outside),
        example=reader.why_outside(outside[0], points.outside_slots[outside[0]]) if outside else None,
    )


def as_table(source: Any, layout: Layout) -> Table:
    """Convert any kind of table that a user may give to a `Table`."""
    if isinstance(source, str | os.PathLike):
        names = variable_names(layout)
        return read_csv(source, {"value", *names, *(f"params.{name}" for name in names)})
    if isinstance(source, Mapping) or is_data_frame(source):
        return table_from_columns(list(source.items()))
    if isinstance(source, Iterable) and not isinstance(source, bytes) and not is_series(source):
        return table_from_rows(list(source))
    raise TypeError(
        "a table of trials must be a dict of columns, a DataFrame, a list of rows or the path of a CSV file, "
        f"but it is of type {type(source).__name__}"
    )


class _Points(NamedTuple):
    leaves: list[np.ndarray]
    outside_slots: np.ndarray  # for each row, the first slot found to lie outside the space, or `_INSIDE`


class _Leaf(NamedTuple):
    """One variable's values in some rows, and whether each row's value belongs to the variable."""

    values: np.ndarray
    is_inside: np.ndarray


class _TableReader:
    """Reads the columns of one table."""

    def __init__(self, table: Table, layout: Layout, has_constraints: bool) -> None:
        self._table = table
        self._layout = layout
        reserved = _reserved_names(table, layout, has_constraints)
        self._variable_names = variable_columns(layout, table.columns, reserved)
        paths = [path for path, _ in jax.tree.leaves_with_path(layout.space)]
        # An entry is None if the table has no cells for that variable.
        self._cells_by_slot = [
            _cells_of_variable(table, name, path) or _shares_by_column(table, name, slot)
            for name, path, slot in zip(self._variable_names, paths, layout.slots, strict=True)
        ]
        self._other_names = [name for name in table.columns if name not in self._variable_names]

        numeric = [table.columns.get(name, []) for name in ("value", "constraints")]
        for slot, cells in zip(layout.slots, self._cells_by_slot, strict=True):
            if cells and not labels_of(slot.variable):
                numeric.append(cells)
        self._decimal_mark = decimal_mark_of(itertools.chain(*numeric), table.file)

    def statuses(self) -> list[str]:
        """Return the status of each row in lower case, or an empty string if it has none."""
        cells = self._optional_column("status")
        return [cell.strip().lower() if isinstance(cell, str) else "" for cell in cells]

    def outcomes(self, name: str, option: str, count: int, is_wanted: np.ndarray) -> np.ndarray:
        """Read the column "value" or "constraints" as an array of shape (rows, count).

        A blank cell gives NaN, and so does a row that is not wanted. `option` is the argument that set
        `count`, for the error message.
        """
        outcomes = np.full((self._table.n_rows, count), np.nan)
        is_required = count > 0 and bool(self._table.columns or self._table.n_rows)
        cells = self._table.column(name) if is_required else self._optional_column(name)
        shapes = [(), (1,)] if count == 1 else [(count,)]
        for row in np.flatnonzero(is_wanted).tolist():
            if cells[row] is MISSING and is_required:
                raise self._table.error(row, name, "the row has no such cell; for a failure write nan")
            try:
                numbers = numbers_in(cells[row], self._decimal_mark)
            except TableCellError as error:
                raise self._table.error(row, name, error) from None
            if is_blank(numbers):
                continue
            if shape_of(numbers) not in shapes:
                cause = f"{option} is {count}, but the cell holds {without_arrays(cells[row])!r}"
                raise self._table.error(row, name, cause)
            outcomes[row] = numbers
        return outcomes

    def points(self, is_wanted: np.ndarray) -> _Points:
        """Read the variables of all rows. The values of an unwanted or outside row are meaningless."""
        slots = self._layout.slots
        leaves = [np.repeat(resting_values(slot.variable)[None], self._table.n_rows, 0) for slot in slots]
        outside_slots = np.full(self._table.n_rows, _INSIDE)
        # The selector of a Choice is read first, because it decides in which rows its branches are active.
        for index in self._layout.selectors_first():
            active_rows = np.flatnonzero(is_wanted & is_on_route(slots[index].route, leaves))
            is_omitted_constant = self._cells_by_slot[index] is None and not slots[index].free.size
            if not active_rows.size or is_omitted_constant:
                continue
            leaf = self._read_leaf(index, active_rows.tolist())
            leaves[index][active_rows] = leaf.values
            is_newly_outside = ~leaf.is_inside & (outside_slots[active_rows] == _INSIDE)
            outside_slots[active_rows[is_newly_outside]] = index
        return _Points(leaves, outside_slots)

    def notes(self, rows: list[int]) -> list[dict[str, Any]]:
        """Return a dict for each of these rows, with its "seconds", "error" and "info" if it has them."""
        seconds = self._optional_column("seconds")
        errors = self._optional_column("error")
        info_names = [name for name in self._other_names if name.startswith(INFO_PREFIX)]
        info_columns = {name.removeprefix(INFO_PREFIX): self._table.column(name) for name in info_names}
        notes = []
        for row in rows:
            info = {name: self._json_value(cells[row]) for name, cells in info_columns.items()}
            note = {
                "seconds": self._seconds(seconds[row]),
                "error": self._text(errors[row]),
                "info": _without_none(info) or None,
            }
            notes.append(_without_none(note))
        return notes

    def why_outside(self, row: int, index: int) -> str:
        """Return a sentence that says what a row has for the variable in the slot of this index."""
        cell = (self._cells_by_slot[index] or [])[row]
        variable = f"{self._variable_names[index]!r}, which is {self._layout.slots[index].variable}"
        if _is_empty(cell):
            return f"{self._table.row_name(row)} has no value for {variable}"
        return f"{self._table.row_name(row)} has {without_arrays(cell)!r} for {variable}"

    def _optional_column(self, name: str) -> list[Any]:
        """Return a column such as "status". All cells are MISSING if it is absent or holds a variable."""
        return self._table.column(name) if name in self._other_names else [MISSING] * self._table.n_rows

    def _read_leaf(self, index: int, rows: list[int]) -> _Leaf:
        """Read the variable in the slot of this index, in the given rows."""
        slot = self._layout.slots[index]
        name = self._variable_names[index]
        cells = self._cells_by_slot[index] or self._table.column(name)
        labels = labels_of(slot.variable)
        label_reader = LabelReader(labels, cells, self._table.file, self._decimal_mark)
        parts = LabelFinder(slot.variable.parts if isinstance(slot.variable, Simplex) else ())
        entries = []
        for row in rows:
            try:
                if not slot.free.size and _is_empty(cells[row]):
                    entries.append(resting_values(slot.variable))
                elif labels:
                    entries.append(label_reader.indices(cells[row], slot.variable.shape))
                elif isinstance(slot.variable, Simplex):
                    entries.append(self._shares(cells[row], slot.variable, parts))
                else:
                    entries.append(self._numbers(cells[row], slot.variable.shape))
            except TableCellError as error:
                raise self._table.error(row, name, error) from None
        # An unknown label has the index -1, which snapping finds to be outside the space.
        return _snapped_leaf(slot, entries)

    def _shares(self, cell: Any, variable: Simplex, parts: LabelFinder) -> Any:
        """Return the shares in a cell. A part that the Simplex lacks gives NaN, so the row lies outside."""
        value = parse_value(cell, self._decimal_mark) if isinstance(cell, str) else cell
        if isinstance(value, Mapping):
            value = {label: self._numbers(share, ()) for label, share in value.items()}
        try:
            return self._numbers(shares_as_lists(variable, parts, value), variable.shape)
        except KeyError:
            return np.full(variable.shape, np.nan)

    def _numbers(self, cell: Any, shape: tuple[int, ...]) -> Any:
        """Return a variable's numbers in a cell.

        A word may have been a label in an earlier version of the space. So it is no error, but gives NaN, and
        the row lies outside.
        """
        if not shape and isinstance(cell, float):  # most cells of most tables
            return cell
        try:
            numbers = numbers_in(cell, self._decimal_mark)
        except WordInCellError:
            return np.full(shape, np.nan)
        if shape_of(numbers) == shape:
            return numbers
        if is_blank(numbers):
            return np.full(shape, np.nan)
        raise TableCellError(f"the variable has shape {shape}, but the cell holds {without_arrays(cell)!r}")

    def _seconds(self, cell: Any) -> float | None:
        try:
            seconds = numbers_in(cell, self._decimal_mark)
        except TableCellError:  # the user has an unrelated column of that name
            return None
        return float(seconds) if shape_of(seconds) == () and not is_blank(seconds) else None

    def _text(self, cell: Any) -> str | None:
        if not isinstance(cell, str) or _is_empty(cell):
            return None
        return without_mark(cell) if self._table.file else str(cell)

    def _json_value(self, cell: Any) -> Any:
        """Return the JSON value in a cell of an info column, or None for a blank one."""
        if not isinstance(cell, str) or self._table.file is None:
            return None if is_blank(cell) else _as_json(cell)
        try:
            value = parse_value(cell, self._decimal_mark)
        except TableCellError:  # an ambiguous number such as "1,500" is kept as text
            return cell
        return None if is_blank(value) else _as_json(value)


def _reserved_names(table: Table, layout: Layout, has_constraints: bool) -> set[str]:
    """Return the columns that certainly hold no variable, even if a variable has the same name."""
    reserved = {"value", "constraints"} if has_constraints else {"value"}
    details = set(DETAIL_COLUMNS)
    has_details = details <= set(table.columns) and not details <= set(variable_names(layout))
    return reserved | details if has_details else reserved


def _cells_of_variable(table: Table, name: str, path: tuple[Any, ...]) -> list[Any] | None:
    """Return a variable's cells, from its own column or else from nested points; or None."""
    nested = nested_cells(table, path)
    if name not in table.columns:
        return nested
    flat = table.column(name)
    if nested is None:
        return flat
    return [inner if own is MISSING else own for own, inner in zip(flat, nested, strict=True)]


def _shares_by_column(table: Table, name: str, slot: Slot) -> list[Any] | None:
    """Return a dict of shares for each row, if a Simplex has a column for each part, such as "mix.iron"."""
    if not isinstance(slot.variable, Simplex):
        return None
    names = {part: f"{name}.{part}" for part in slot.variable.parts}
    columns = {part: table.column(column) for part, column in names.items() if column in table.columns}
    shares_by_row = [
        {part: cell for part, cell in zip(columns, cells, strict=True) if not _is_empty(cell)}
        for cells in zip(*columns.values(), strict=True)
    ]
    return shares_by_row or None


def _snapped_leaf(slot: Slot, entries: list[Any]) -> _Leaf:
    """Snap each entry to the nearest value of the variable, and note whether it was inside.

    Entries of each type are snapped separately. In one array, a float32 would lose the tolerance for its own
    rounding, and a large int would be rounded to a float.
    """
    rows_by_type: dict[Any, list[int]] = {}
    for row, entry in enumerate(entries):
        rows_by_type.setdefault(getattr(entry, "dtype", type(entry)), []).append(row)
    values = np.repeat(resting_values(slot.variable)[None], len(entries), 0)
    is_inside = np.zeros(len(entries), bool)
    for rows in rows_by_type.values():
        nearest = snapped(slot.variable, np.array([entries[row] for row in rows]))
        values[rows] = nearest.values
        is_inside[rows] = nearest.is_inside.reshape(len(rows), -1).all(1)
    return _Leaf(values, is_inside)


def _is_empty(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else is_blank(cell)


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value is not None}


def _as_json(value: Any) -> Any:
    plain = without_arrays(value)
    if isinstance(plain, list | tuple):
        return [_as_json(item) for item in plain]
    if isinstance(plain, dict):
        return {str(key): _as_json(item) for key, item in plain.items()}
    return plain if plain is None or isinstance(plain, str | int | float) else str(plain)
