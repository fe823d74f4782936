"""Conversion between the two forms of a point.

Compiled code holds a point as *leaves*: one array for each variable, with indices for categories. A table of
trials holds a *named point*: a dict from the names of the active variables to JSON values, with labels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.space import Layout
from evojit.space.description import describe, shares_in
from evojit.space.variables import resting_values
from evojit.storage.trials import NamedPoint, named_point


class Naming:
    """Converts the points of one space between leaves and named points."""

    def __init__(self, layout: Layout) -> None:
        self.space = describe(layout)
        self.names = [variable["name"] for variable in self.space]
        self._resting = [resting_values(slot.variable) for slot in layout.slots]
        # The index of each label is found by the label's `repr`, since 1, 1.0 and True are different labels.
        self._indices = [
            {repr(label): index for index, label in enumerate(variable.get("labels", ()))}
            for variable in self.space
        ]

    def named(self, leaves: Sequence[Any]) -> NamedPoint:
        """Return the named point for one point's leaves, which are numbers or nested lists of numbers."""
        return named_point(leaves, self.space)

    def leaves_of(self, points: Sequence[NamedPoint]) -> list[np.ndarray]:
        """Return the leaves of some named points, with a leading axis of points.

        A variable that a point lacks is inactive there, and gets its `resting_values`.
        """
        leaves = []
        for variable, resting, indices in zip(self.space, self._resting, self._indices, strict=True):
            name = variable["name"]
            at_rest = resting.tolist()
            if indices:  # The variable has labels.
                column = [_indexed(point[name], indices) if name in point else at_rest for point in points]
            elif "parts" in variable:  # The variable is a Simplex.
                column = [shares_in(point[name]) if name in point else at_rest for point in points]
            else:
                column = [point.get(name, at_rest) for point in points]
            leaves.append(np.array(column, resting.dtype).reshape(len(points), *resting.shape))
        return leaves


def _indexed(stored: Any, indices: dict[str, int]) -> Any:
    """Replace a stored label, or each label in nested lists, with its index."""
    if isinstance(stored, list):
        return [_indexed(element, indices) for element in stored]
    return indices[repr(stored)]
