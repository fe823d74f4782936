"""Finding a label again after a table has changed its type, rounded it, or shown it as text."""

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

MISSING: Any = object()  # an entry that a point or a row leaves out


def is_blank(entry: Any) -> bool:
    """Whether an entry is left out, None, NaN or `pandas.NA`."""
    if isinstance(entry, float | np.floating):
        return math.isnan(entry)
    return entry is None or entry is MISSING or type(entry).__name__ == "NAType"


class LabelFinder:
    """Looks up the labels of one variable. A number is always a label here, and never an index."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self._labels = labels
        self._keys = [LabelKey.of(label) for label in labels]
        self._by_content: dict[Hashable, list[int]] = defaultdict(list)
        for index, key in enumerate(self._keys):
            self._by_content[key.content].append(index)

    def matches(self, entry: Any) -> list[int]:
        """The indices of the labels that fit an entry best. With more than one it is ambiguous."""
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
        wanted = LabelKey.of(entry)
        equal = self._by_content.get(wanted.content, [])
        return [index for index in equal if self._keys[index].types == wanted.types] or equal

    @functools.cached_property
    def _by_stored_text(self) -> dict[str, list[int]]:
        """Objects by the text that a stored search shows for them."""
        forms = enumerate(stored_labels(self._labels))
        return {form["object"]: [i] for i, form in forms if isinstance(form, dict) and "object" in form}

    def _near(self, number: float, dtype: np.dtype) -> list[int]:
        """The numbers from which a float differs by rounding alone."""
        if not isinstance(number, float) or not math.isfinite(number):
            return []
        tolerance = float(rounding_near(number, dtype))
        return [
            index
            for index, label in enumerate(self._labels)
            if type(label) in (int, float) and number - tolerance <= label <= number + tolerance
        ]

    def _converted_to(self, number: float) -> list[int]:
        """The labels that a table may have turned into this number, as True or "1" into 1."""
        return [index for index, label in enumerate(self._labels) if _number_of(label) == number]

    def _with_items_of(self, entry: Any) -> list[int]:
        """The sequences with the same items, as JSON turns a tuple into a list."""
        wanted = LabelKey.of(_as_lists(entry))
        return [index for index, label in enumerate(self._labels) if LabelKey.of(_as_lists(label)) == wanted]


def _number_of(label: Any) -> float | None:
    if isinstance(label, int | float):
        return label
    if isinstance(label, str) and label.lower() in ("true", "false"):
        return label.lower() == "true"
    if isinstance(label, str):
        with contextlib.suppress(ValueError):
            return float(label)
    return None


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value
