"""Reading the cells of a variable that has labels."""

import functools
import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.running.tables.cells import CellError, is_formula, list_items, parsed, unmarked
from evojit.running.tables.table import CsvOrigin
from evojit.space.description import readable, stored_labels
from evojit.space.label_keys import without_addresses
from evojit.space.matching import LabelFinder, is_blank

UNKNOWN = -1  # in place of an index, for a cell that is no label
_SCALARS = {str, bool, int, float, np.str_, np.bool_, np.int64, np.float64}  # whose text says all


class LabelReader:
    """Gives the category indices that the cells of one column stand for."""

    def __init__(
        self, labels: Sequence[Any], cells: Sequence[Any], file: CsvOrigin | None, decimal_mark: str | None
    ) -> None:
        self._labels = labels
        self._cells = cells
        self._file = file
        self._decimal_mark = decimal_mark
        self._finder = LabelFinder(labels)
        # A column repeats a few cells many times. Each is kept with its indices, so no other gets its id.
        self._known: dict[tuple[Any, ...], tuple[Any, Any]] = {}

    def indices(self, cell: Any, shape: tuple[int, ...], is_item: bool = False) -> Any:
        """A cell's index or, for an array variable, its nested list of them.

        An item of a list is a value even in a file, since the list was read as a whole.
        """
        key = (shape, is_item, type(cell), str(cell) if type(cell) in _SCALARS else id(cell))
        if key not in self._known:
            found = self._indices_of_list(cell, shape) if shape else self._index(cell, is_item)
            self._known[key] = (cell, found)
        return self._known[key][1]

    def _indices_of_list(self, cell: Any, shape: tuple[int, ...]) -> list[Any]:
        items = self._items(cell)
        if is_blank(items):
            return np.full(shape, UNKNOWN).tolist()
        if not isinstance(items, list | tuple | np.ndarray) or len(items) != shape[0]:
            raise CellError(f"{cell!r} is not a list of {shape[0]} labels")
        return [self.indices(item, shape[1:], is_item=True) for item in items]

    def _items(self, cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        value = parsed(cell, self._decimal_mark)
        if not isinstance(value, str):
            return value
        texts = list_items(cell)  # a list that holds objects
        return cell if texts is None else [self._printed_item(text) for text in texts]

    def _printed_item(self, text: str) -> Any:
        value = parsed(f"[{text}]", self._decimal_mark)
        return value[0] if isinstance(value, list) and value else text

    def _index(self, cell: Any, is_item: bool) -> int:
        matches = self._matches(cell, is_item)
        if len(matches) > 1:
            shown = " or ".join(repr(self._labels[index]) for index in matches)
            raise CellError(
                f"{cell!r} could be the label {shown}. Give the trials in a form that keeps them apart, "
                "such as the Result or its checkpoint folder"
            )
        return matches[0] if matches else UNKNOWN

    def _matches(self, cell: Any, is_item: bool) -> list[int]:
        if isinstance(cell, np.floating) and float(cell).is_integer():
            # A column of floats is also what pandas makes of ints beside floats or gaps.
            return sorted({*self._finder.matches(cell), *self._finder.matches(int(cell))})
        if not isinstance(cell, str):
            return self._finder.matches(cell)
        if self._file is None or is_item:
            return self._finder.matches(cell) or self._printed_as(cell) or self._meant_by(cell)
        if self._file.is_ours:
            return self._meant_by(cell) or self._printed_as(unmarked(cell))
        return self._in_foreign_file(cell) or self._meant_by(cell) or self._tidied_to(cell)

    def _in_foreign_file(self, text: str) -> list[int]:
        """Every label that pandas, or a spreadsheet that had our file, would have saved as this text."""
        matches = set(self._printed_as(text))
        if unmarked(text) != text and not (matches and self._has_bare_formula):
            matches.update(self._finder.matches(unmarked(text)) or self._printed_as(unmarked(text)))
        if self._decimal_mark == "," and "," in text:
            as_floats = self._printed_as(text.replace(",", "."))
            matches.update(index for index in as_floats if isinstance(self._labels[index], float))
        return sorted(matches)

    def _meant_by(self, text: str) -> list[int]:
        return self._finder.matches(parsed(text, self._decimal_mark))

    def _tidied_to(self, text: str) -> list[int]:
        wanted = _tidied(text)
        printed = self._by_print.items()
        return sorted({index for own, indices in printed if _tidied(own) == wanted for index in indices})

    def _printed_as(self, text: str) -> list[int]:
        return self._by_print.get(text) or self._by_print_elsewhere.get(without_addresses(text), [])

    @functools.cached_property
    def _by_print(self) -> dict[str, list[int]]:
        """The labels by each text that a table may show for them."""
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
    def _by_print_elsewhere(self) -> dict[str, list[int]]:
        """The labels by their text in another process, where objects have other addresses."""
        found = defaultdict(list)
        for index, label in enumerate(self._labels):
            if type(label) is not str:
                found[without_addresses(str(label))].append(index)
        return found

    @functools.cached_property
    def _has_bare_formula(self) -> bool:
        """Whether the column shows that its writer put no `'` before text, so that each one is a label's."""
        texts = {label for label in self._labels if isinstance(label, str) and is_formula(label)}
        return not texts.isdisjoint(self._cells)


def _tidied(text: str) -> str:
    """One spelling of texts that look alike: accents joined to their letters, and single plain spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split())
