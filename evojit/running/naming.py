"""Between the leaves of points and the named points that a table of trials holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.space import Layout
from evojit.space.description import describe, shares_in
from evojit.space.variables import resting_values
from evojit.storage.trials import NamedPoint, named_point


class Naming:
    """The names and the stored labels of a space's variables."""

    def __init__(self, layout: Layout) -> None:
        self.space = describe(layout)
        self.names = [variable["name"] for variable in self.space]
        self._resting = [resting_values(slot.variable) for slot in layout.slots]
        # By its `repr`, since 1, 1.0 and True are different labels.
        self._indices = [
            {repr(label): index for index, label in enumerate(variable.get("labels", ()))}
            for variable in self.space
        ]

    def named(self, leaves: Sequence[Any]) -> NamedPoint:
        """One point, given as numbers and nested lists of them."""
        return named_point(leaves, self.space)

    def leaves_of(self, points: Sequence[NamedPoint]) -> list[np.ndarray]:
        """The leaves of some points, with a leading axis. A variable that a point lacks is at rest."""
        leaves = []
        for variable, resting, indices in zip(self.space, self._resting, self._indices, strict=True):
            name = variable["name"]
            at_rest = resting.tolist()
            if indices:
                column = [_indexed(point[name], indices) if name in point else at_rest for point in points]
            elif "parts" in variable:
                column = [shares_in(point[name]) if name in point else at_rest for point in points]
            else:
                column = [point.get(name, at_rest) for point in points]
            leaves.append(np.array(column, resting.dtype).reshape(len(points), *resting.shape))
        return leaves


def _indexed(stored: Any, indices: dict[str, int]) -> Any:
    if isinstance(stored, list):
        return [_indexed(element, indices) for element in stored]
    return indices[repr(stored)]
