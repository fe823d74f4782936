"""Finding the label that a user's value stands for.

The value need not be the label itself: a table may have changed its type, rounded it, or shown it as text.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from evojit.space.description import stored_labels
from evojit.space.label_keys import LabelKey, python_scalar
from evojit.space.snapping import rounding_near

MISSING: Any = object()  # stands for an entry that a point or a row leaves out


def is_blank(entry: Any) -> bool:
    """Return whether an entry is left out, None, NaN or `pandas.NA`."""
    if isinstance(entry, float | np.floating):
        return math.isnan(entry)
    return entry is None or entry is MISSING or type(entry).__name__ == "NAType"


class LabelFinder:
    """Looks up values among the labels of one variable. A number is never read as an index here."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self._labels = labels
        self._keys = [LabelKey.of(label) for label in labels]
        self._by_content: dict[Hashable, list[int]] = defaultdict(list)
        for index, key in enumerate(self._keys):
            self._by_content[key.content].append(index)

    def matches(self, entry: Any) -> list[int]:
        """Return the indices of the labels that fit an entry best. More than one means it is ambiguous.

        A label that equals the entry fits best. If there is none, the entry's type says what else is tried.
        """
        if entry is MISSING:
            return []
        plain = python_scalar(entry)
        if equal := self._equal_to(plain):
            return equal
        if is_blank(plain):
            return [index for index, label in enumerate(self._labels) if is_blank(label)]
        if isinstance(plain, str):
            return self._by_stored_text.get(plain, [])
        if isinstance(plain, int | float):
            dtype = entry.dtype if isinstance(entry, np.floating) else np.dtype(float)
            return self._near(plain, dtype) or self._converted_to(plain)
        if isinstance(plain, list | tuple | np.ndarray):
            return self._with_items_of(plain)
        return []

    def _equal_to(self, entry: Any) -> list[int]:
        """Return the labels that equal an entry. If some also have its type, only those are returned."""
        wanted = LabelKey.of(entry)
        equal = self._by_content.get(wanted.content, [])
        return [index for index in equal if self._keys[index].types == wanted.types] or equal

    @functools.cached_property
    def _by_stored_text(self) -> dict[str, list[int]]:
        """The labels that are no literals, such as functions, by the text that a stored search shows."""
        return {
            stored["object"]: [index]
            for index, stored in enumerate(stored_labels(self._labels))
            if isinstance(stored, dict) and "object" in stored
        }

    def _near(self, number: float, dtype: np.dtype) -> list[int]:
        """Return the numeric labels from which a float differs only by rounding."""
        if not isinstance(number, float) or not math.isfinite(number):
            return []
        tolerance = float(rounding_near(number, dtype))
        return [
            index
            for index, label in enumerate(self._labels)
            if type(label) in (int, float) and number - tolerance <= label <= number + tolerance
        ]

    def _converted_to(self, number: float) -> list[int]:
        """Return the labels that a table may have turned into this number, as it turns True or "1" into 1."""
        return [index for index, label in enumerate(self._labels) if _number_of(label) == number]

    def _with_items_of(self, entry: Any) -> list[int]:
        """Return the labels that are sequences of the same items, since JSON turns a tuple into a list."""
        wanted = LabelKey.of(_as_lists(entry))
        return [index for index, label in enumerate(self._labels) if LabelKey.of(_as_lists(label)) == wanted]


def _number_of(label: Any) -> float | None:
    """Return the number that a table may read a label as, or None if there is none."""
    if isinstance(label, int | float):
        return label
    if isinstance(label, str) and label.lower() in ("true", "false"):
        return label.lower() == "true"
    if isinstance(label, str):
        with contextlib.suppress(ValueError):
            return float(label)
    return None


def _as_lists(value: Any) -> Any:
    """Return a value with every array and tuple in it replaced by a list."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value
