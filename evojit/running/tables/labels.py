"""Finds the category index that a table cell stands for, in the column of a variable with labels.

A label can be any Python object, but a file holds only text, and several labels may print alike. So a cell is
matched in several ways: as the label itself, as the value that its text spells, or as the text that a label
prints as. Which way comes first depends on who wrote the table. A *foreign* file is one that `write_csv` did
not write, or that was saved again since.
"""

import functools
import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.running.tables.table import CsvOrigin
from evojit.running.tables.text_values import (
    TableCellError,
    is_formula,
    list_items,
    parse_value,
    without_mark,
)
from evojit.space.description import readable, stored_labels
from evojit.space.label_keys import without_addresses
from evojit.space.matching import LabelFinder, is_blank

UNKNOWN = -1  # stands in for the index of a cell that matches no label
# A value of one of these types is identified by its type and its text.
_SCALAR_TYPES = {str, bool, int, float, np.str_, np.bool_, np.int64, np.float64}


class LabelReader:
    """Converts the cells of one column to category indices."""

    def __init__(
        self, labels: Sequence[Any], cells: Sequence[Any], file: CsvOrigin | None, decimal_mark: str | None
    ) -> None:
        self._labels = labels
        self._cells = cells
        self._file = file
        self._decimal_mark = decimal_mark
        self._finder = LabelFinder(labels)
        # A column repeats a few cells many times, so results are cached. An entry holds the cell beside its
        # indices. That keeps the cell alive, so that no other object can get the `id` in its key.
        self._cache: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def indices(self, cell: Any, shape: tuple[int, ...], is_item: bool = False) -> Any:
        """Return a cell's index or, for an array variable, its nested list of indices.

        `is_item` says that `cell` is an item of a list. The list has been parsed as a whole, so its items are
        Python values even if the table is a file.
        """
        identity = str(cell) if type(cell) in _SCALAR_TYPES else id(cell)
        key = (shape, is_item, type(cell), identity)
        if key not in self._cache:
            found = self._indices_of_list(cell, shape) if shape else self._index(cell, is_item)
            self._cache[key] = (cell, found)
        _, indices = self._cache[key]
        return indices

    def _indices_of_list(self, cell: Any, shape: tuple[int, ...]) -> list[Any]:
        items = self._items(cell)
        if is_blank(items):
            return np.full(shape, UNKNOWN).tolist()
        if not isinstance(items, list | tuple | np.ndarray) or len(items) != shape[0]:
            raise TableCellError(f"{cell!r} is not a list of {shape[0]} labels")
        return [self.indices(item, shape[1:], is_item=True) for item in items]

    def _items(self, cell: Any) -> Any:
        """Return the list that a cell holds or spells. The caller refuses any other result."""
        if not isinstance(cell, str):
            return cell
        value = parse_value(cell, self._decimal_mark)
        if not isinstance(value, str):
            return value
        texts = list_items(cell)  # a list that holds objects
        return cell if texts is None else [self._parse_item(text) for text in texts]

    def _parse_item(self, text: str) -> Any:
        """Return the value that an item of a printed list spells, or its text if it is an object."""
        value = parse_value(f"[{text}]", self._decimal_mark)
        return value[0] if isinstance(value, list) and value else text

    def _index(self, cell: Any, is_item: bool) -> int:
        matches = self._matches(cell, is_item)
        if len(matches) > 1:
            shown = " or ".join(repr(self._labels[index]) for index in matches)
            raise TableCellError(
                f"{cell!r} could be the label {shown}. Give the trials in a form that keeps them apart, "
                "such as the Result or its checkpoint folder"
            )
        return matches[0] if matches else UNKNOWN

    def _matches(self, cell: Any, is_item: bool) -> list[int]:
        """Return the indices of all labels that a cell may stand for, by the first way that finds any."""
        if isinstance(cell, np.floating) and float(cell).is_integer():
            # pandas turns ints into floats if their column has floats or gaps, so 2.0 may mean 2.
            return sorted({*self._finder.matches(cell), *self._finder.matches(int(cell))})
        if not isinstance(cell, str):
            return self._finder.matches(cell)
        if self._file is None or is_item:
            return self._finder.matches(cell) or self._match_printed(cell) or self._match_parsed(cell)
        if self._file.is_from_evojit:
            return self._match_parsed(cell) or self._match_printed(without_mark(cell))
        return self._match_in_foreign_file(cell) or self._match_parsed(cell) or self._match_normalised(cell)

    def _match_in_foreign_file(self, text: str) -> list[int]:
        """Return every label that pandas, or a spreadsheet that had opened our file, saves as this text."""
        matches = set(self._match_printed(text))
        # A leading `'` may be our mark, unless the text is a label as it stands and the writer uses no marks.
        unmarked = without_mark(text)
        if unmarked != text and not (matches and self._has_unmarked_formula):
            matches.update(self._finder.matches(unmarked) or self._match_printed(unmarked))
        if self._decimal_mark == "," and "," in text:
            as_floats = self._match_printed(text.replace(",", "."))
            matches.update(index for index in as_floats if isinstance(self._labels[index], float))
        return sorted(matches)

    def _match_parsed(self, text: str) -> list[int]:
        """Return the labels that equal the value that the text spells."""
        return self._finder.matches(parse_value(text, self._decimal_mark))

    def _match_normalised(self, text: str) -> list[int]:
        """Return the labels that print as this text, apart from spaces and the encoding of accents."""
        wanted = _normalised(text)
        printed = self._by_text.items()
        return sorted(
            {index for shown, indices in printed if _normalised(shown) == wanted for index in indices}
        )

    def _match_printed(self, text: str) -> list[int]:
        """Return the labels that print as this text, in this process or in another one."""
        return self._by_text.get(text) or self._by_text_without_addresses.get(without_addresses(text), [])

    @functools.cached_property
    def _by_text(self) -> dict[str, list[int]]:
        """The indices of the labels, by each text that a table may show for them."""
        found = defaultdict(list)
        for index, (label, stored) in enumerate(zip(self._labels, stored_labels(self._labels), strict=True)):
            texts = {str(label), str(readable(stored))}
            if label is None:
                texts = {""}
            elif isinstance(label, float) and math.isnan(label):
                texts.add("")
            elif type(label) is not str:
                texts.add(repr(label))
            for text in texts:
                found[text].append(index)
        return found

    @functools.cached_property
    def _by_text_without_addresses(self) -> dict[str, list[int]]:
        """The indices of the labels, by their text without memory addresses, which differ by process."""
        found = defaultdict(list)
        for index, label in enumerate(self._labels):
            if type(label) is not str:
                found[without_addresses(str(label))].append(index)
        return found

    @functools.cached_property
    def _has_unmarked_formula(self) -> bool:
        """Whether a label that needs the mark occurs without it, which shows that the writer uses none."""
        texts = {label for label in self._labels if isinstance(label, str) and is_formula(label)}
        return not texts.isdisjoint(self._cells)


def _normalised(text: str) -> str:
    """Return the text with accents joined to their letters, and with single plain spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split())
