"""The trials in a user's table, checked against a space. The columns are those of `Result.trials`."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.running.tables.cells import CellError, parsed, unmarked, without_arrays
from evojit.running.tables.label_cells import LabelReader
from evojit.running.tables.number_cells import WordError, decimal_mark_of, numbers_in, shape_of
from evojit.running.tables.sources import as_table, nested_cells
from evojit.running.tables.table import Table
from evojit.space import Layout, Params, Simplex
from evojit.space.columns import DETAIL_COLUMNS, INFO_PREFIX, variable_columns
from evojit.space.description import variable_names
from evojit.space.layout import Slot, is_on_route
from evojit.space.matching import MISSING, LabelFinder, is_blank
from evojit.space.points import shares_as_lists
from evojit.space.snapping import snapped
from evojit.space.variables import labels_of, resting_values

_UNFINISHED = ("pending", "stopped")  # statuses of a trial that has no final value
_NO_CULPRIT = -1  # for a row that lies within the space


class Rows(NamedTuple):
    """The finished trials of a table that lie within the space."""

    params: Params  # NumPy leaves of 64 bits with a leading axis of rows; inactive variables are at rest
    values: np.ndarray  # (rows, n_objectives), NaN for a failure
    constraints: np.ndarray  # (rows, n_constraints)
    notes: list[dict[str, Any]]  # what each row has of "seconds", "error" and "info"
    outside: int  # how many rows were left out because they lie outside the space
    example: str | None  # a sentence on the first of those


def read_table(table: Any, layout: Layout, n_objectives: int, n_constraints: int) -> Rows:
    """Read a dict of columns, a DataFrame, a list of rows, or the CSV file at a path."""
    reader = _Reader(as_table(table, layout), layout, has_constraints=n_constraints > 0)
    statuses = reader.statuses()
    is_finished = np.array([status not in _UNFINISHED for status in statuses], bool)
    has_failed = np.array([status == "failed" for status in statuses], bool)

    values = reader.outcomes("value", "n_objectives", n_objectives, is_finished)
    values[has_failed] = np.nan
    constraints = reader.outcomes("constraints", "n_constraints", n_constraints, is_finished)
    points = reader.points(is_finished)

    is_outside = points.culprits != _NO_CULPRIT
    kept = np.flatnonzero(is_finished & ~is_outside)
    outside = np.flatnonzero(is_outside).tolist()
    return Rows(
        params=layout.treedef.unflatten([leaf[kept] for leaf in points.leaves]),
        values=values[kept],
        constraints=constraints[kept],
        notes=reader.notes(kept.tolist()),
        outside=len(outside),
        example=reader.why_outside(outside[0], points.culprits[outside[0]]) if outside else None,
    )


class _Points(NamedTuple):
    leaves: list[np.ndarray]
    culprits: np.ndarray  # for each row, the slot of a variable in which it lies outside the space


class _Leaf(NamedTuple):
    """A variable's values in some rows."""

    values: np.ndarray
    is_inside: np.ndarray


class _Reader:
    """Reads the columns of one table."""

    def __init__(self, table: Table, layout: Layout, has_constraints: bool) -> None:
        self._table = table
        self._layout = layout
        self._names = variable_columns(layout, table.columns, _reserved_names(table, layout, has_constraints))
        paths = [path for path, _ in jax.tree.leaves_with_path(layout.space)]
        self._cells = [
            _cells_of(table, name, path) or _shares_by_column(table, name, slot)
            for name, path, slot in zip(self._names, paths, layout.slots, strict=True)
        ]
        self._own_names = [name for name in table.columns if name not in self._names]

        numeric = [table.columns.get(name, []) for name in ("value", "constraints")]
        numeric += [
            cells or []
            for slot, cells in zip(layout.slots, self._cells, strict=True)
            if not labels_of(slot.variable)
        ]
        self._decimal_mark = decimal_mark_of(itertools.chain(*numeric), table.file)

    def statuses(self) -> list[str]:
        """The status of each row, or an empty string."""
        return [cell.strip().lower() if isinstance(cell, str) else "" for cell in self._own_column("status")]

    def outcomes(self, name: str, option: str, count: int, is_wanted: np.ndarray) -> np.ndarray:
        """The column "value" or "constraints", with `count` numbers in each row."""
        outcomes = np.full((self._table.n_rows, count), np.nan)
        is_required = count > 0 and bool(self._table.columns or self._table.n_rows)
        cells = self._table.column(name) if is_required else self._own_column(name)
        shapes = [(), (1,)] if count == 1 else [(count,)]
        for row in np.flatnonzero(is_wanted).tolist():
            if cells[row] is MISSING and is_required:
                raise self._table.error(row, name, "the row has no such cell; for a failure write nan")
            try:
                numbers = numbers_in(cells[row], self._decimal_mark)
            except CellError as error:
                raise self._table.error(row, name, error) from None
            if is_blank(numbers):
                continue
            if shape_of(numbers) not in shapes:
                cause = f"{option} is {count}, but the cell holds {without_arrays(cells[row])!r}"
                raise self._table.error(row, name, cause)
            outcomes[row] = numbers
        return outcomes

    def points(self, is_wanted: np.ndarray) -> _Points:
        """The variables of all rows. Those of a row that is not wanted, or is outside, mean nothing."""
        slots = self._layout.slots
        leaves = [np.repeat(resting_values(slot.variable)[None], self._table.n_rows, 0) for slot in slots]
        culprits = np.full(self._table.n_rows, _NO_CULPRIT)
        for index in self._layout.selectors_first():
            rows = np.flatnonzero(is_wanted & is_on_route(slots[index].route, leaves))
            if not rows.size or (self._cells[index] is None and not slots[index].free.size):
                continue
            leaf = self._leaf(index, rows.tolist())
            leaves[index][rows] = leaf.values
            outside = rows[~leaf.is_inside]
            culprits[outside[culprits[outside] == _NO_CULPRIT]] = index
        return _Points(leaves, culprits)

    def notes(self, rows: list[int]) -> list[dict[str, Any]]:
        """The seconds, the error and the info of some rows."""
        seconds = self._own_column("seconds")
        errors = self._own_column("error")
        info_names = [name for name in self._own_names if name.startswith(INFO_PREFIX)]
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
        """A sentence on a row that lies outside the space in the variable of this slot."""
        cell = (self._cells[index] or [])[row]
        variable = f"{self._names[index]!r}, which is {self._layout.slots[index].variable}"
        if _is_empty(cell):
            return f"{self._table.place(row)} has no value for {variable}"
        return f"{self._table.place(row)} has {without_arrays(cell)!r} for {variable}"

    def _own_column(self, name: str) -> list[Any]:
        """A column that is no variable's, and that the table need not have."""
        return self._table.column(name) if name in self._own_names else [MISSING] * self._table.n_rows

    def _leaf(self, index: int, rows: list[int]) -> _Leaf:
        slot = self._layout.slots[index]
        name = self._names[index]
        cells = self._cells[index] or self._table.column(name)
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
            except CellError as error:
                raise self._table.error(row, name, error) from None
        # An unknown label has an index that is no value of the variable.
        return _snapped_leaf(slot, entries)

    def _shares(self, cell: Any, variable: Simplex, parts: LabelFinder) -> Any:
        """The shares in a cell. A mixture with a part that the variable lacks lies outside, as NaN."""
        value = parsed(cell, self._decimal_mark) if isinstance(cell, str) else cell
        if isinstance(value, Mapping):
            value = {label: self._numbers(share, ()) for label, share in value.items()}
        try:
            return self._numbers(shares_as_lists(variable, parts, value), variable.shape)
        except KeyError:
            return np.full(variable.shape, np.nan)

    def _numbers(self, cell: Any, shape: tuple[int, ...]) -> Any:
        """A variable's numbers in a cell. A word, which may once have been a label, lies outside as NaN."""
        if not shape and isinstance(cell, float):  # most cells of most tables
            return cell
        try:
            numbers = numbers_in(cell, self._decimal_mark)
        except WordError:
            return np.full(shape, np.nan)
        if shape_of(numbers) == shape:
            return numbers
        if is_blank(numbers):
            return np.full(shape, np.nan)
        raise CellError(f"the variable has shape {shape}, but the cell holds {without_arrays(cell)!r}")

    def _seconds(self, cell: Any) -> float | None:
        try:
            seconds = numbers_in(cell, self._decimal_mark)
        except CellError:  # a user's own column of that name
            return None
        return float(seconds) if shape_of(seconds) == () and not is_blank(seconds) else None

    def _text(self, cell: Any) -> str | None:
        if not isinstance(cell, str) or _is_empty(cell):
            return None
        return unmarked(cell) if self._table.file else str(cell)

    def _json_value(self, cell: Any) -> Any:
        if not isinstance(cell, str) or self._table.file is None:
            return None if is_blank(cell) else _as_json(cell)
        try:
            value = parsed(cell, self._decimal_mark)
        except CellError:  # a number or not: the text itself is never wrong
            return cell
        return None if is_blank(value) else _as_json(value)


def _reserved_names(table: Table, layout: Layout, has_constraints: bool) -> set[str]:
    """The names that are certainly our own columns in this table, even if a variable has one of them."""
    reserved = {"value", "constraints"} if has_constraints else {"value"}
    details = set(DETAIL_COLUMNS)
    has_details = details <= set(table.columns) and not details <= set(variable_names(layout))
    return reserved | details if has_details else reserved


def _cells_of(table: Table, name: str, path: tuple[Any, ...]) -> list[Any] | None:
    """A variable's cells, from its own column or from nested points; None if the table has neither."""
    nested = nested_cells(table, path)
    if name not in table.columns:
        return nested
    flat = table.column(name)
    if nested is None:
        return flat
    return [inner if own is MISSING else own for own, inner in zip(flat, nested, strict=True)]


def _shares_by_column(table: Table, name: str, slot: Slot) -> list[Any] | None:
    """The cells of a Simplex whose parts have a column each, as in "mix.iron"; None if there are none."""
    if not isinstance(slot.variable, Simplex):
        return None
    names = {part: f"{name}.{part}" for part in slot.variable.parts}
    columns = {part: table.column(own) for part, own in names.items() if own in table.columns}
    rows = zip(*columns.values(), strict=True)
    return [
        {part: cell for part, cell in zip(columns, cells, strict=True) if not _is_empty(cell)}
        for cells in rows
    ] or None


def _snapped_leaf(slot: Slot, entries: list[Any]) -> _Leaf:
    """Each type of number is snapped apart: a float32 has its own rounding, and a large int has none."""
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
