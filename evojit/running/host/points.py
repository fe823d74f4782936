"""Points on the host. Each is the bytes of its leaves, so it can be a dict's key and is exact in a file."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from evojit.space import Layout, Params, Point
from evojit.space.conversion import labelled_points
from evojit.space.layout import is_on_route
from evojit.space.variables import is_continuous, nearest_values, resting_values

_TRIES = 12  # changes to the best point, of ever more variables


class Codec:
    """Between the bytes of a point, its leaves, and its labels. Inactive variables are at rest."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._variables: list[Any] = [slot.variable for slot in layout.slots]
        some_leaves = [nearest_values(v, np.zeros(v.shape, np.int64)) for v in self._variables]
        self.dtype = np.dtype([(str(i), leaf.dtype, leaf.shape) for i, leaf in enumerate(some_leaves)])
        self._resting = {
            i: resting_values(slot.variable) for i, slot in enumerate(layout.slots) if slot.route
        }
        self.some_point = self.from_numbers(some_leaves)

    def encode(self, params: Params, count: int | None = None) -> list[bytes]:
        """One point, or `count` along a leading axis."""
        rows = np.zeros(1 if count is None else count, self.dtype)
        leaves = self.layout.treedef.flatten_up_to(params)
        for index, (variable, leaf) in enumerate(zip(self._variables, leaves, strict=True)):
            leaf = np.asarray(leaf)
            # A float gets the very number that the user wrote for it, and -0.0 becomes 0.0.
            rows[str(index)] = nearest_values(variable, leaf) + 0.0 if leaf.dtype.kind == "f" else leaf
        return [row.tobytes() for row in self._at_rest(rows)]

    def from_leaves(self, leaves: Sequence[np.ndarray]) -> list[bytes]:
        """The points whose leaves, with a leading axis, are exact values of the variables."""
        rows = np.zeros(len(leaves[0]), self.dtype)
        for index, leaf in enumerate(leaves):
            rows[str(index)] = leaf
        data, size = rows.tobytes(), self.dtype.itemsize
        return [data[first : first + size] for first in range(0, len(data), size)]

    def leaves(self, points: Any) -> list[np.ndarray]:
        """The leaves of the points in a buffer, with a leading axis."""
        rows = np.frombuffer(points, self.dtype)
        return [rows[str(index)] for index in range(len(self._variables))]

    def labels(self, point: bytes) -> Any:
        """A point as the user sees it."""
        return labelled_points(self.layout, self.leaves(point))[0]

    def to_numbers(self, point: bytes) -> list[Any]:
        """The leaves as nested lists, for JSON."""
        return [leaf[0].tolist() for leaf in self.leaves(point)]

    def from_numbers(self, leaves: Sequence[Any]) -> bytes:
        """The inverse of `to_numbers`."""
        return self._at_rest(np.array([tuple(leaves)], self.dtype)).tobytes()

    def changed(self, point: bytes, random: np.random.Generator) -> Iterator[bytes]:
        """Random neighbours of a point, each farther than the last."""
        slots, leaves = self.layout.slots, [np.array(leaf[0]) for leaf in self.leaves(point)]
        shares = np.array([slot.free.size for slot in slots]) / self.layout.n_variables
        for index in random.choice(len(slots), _TRIES, p=shares):
            variable, leaf = self._variables[index], leaves[index]
            is_changed = np.arange(leaf.size).reshape(leaf.shape) == random.choice(slots[index].free)
            if is_continuous(variable):
                width = np.minimum(variable.high - variable.low, 1 + np.abs(leaf))
                step = width * random.normal() * 1e-6 ** random.random()
                leaves[index] = nearest_values(variable, np.where(is_changed, leaf + step, leaf))
            else:
                drawn = random.integers(variable.count, size=leaf.shape)
                leaves[index] = variable.value_at(np.where(is_changed, drawn, variable.index_near(leaf)))
            yield self.from_numbers(leaves)

    def listing(self) -> Callable[[int], bytes]:
        """The point with a given number, in a space that has no continuous variable."""
        counts = [np.ones(v.shape, np.int64) if is_continuous(v) else v.count for v in self._variables]
        flat = np.concatenate([count.ravel() for count in counts])
        branches, ends = self.layout.branches, [0, *itertools.accumulate(count.size for count in counts)]
        slots = list(zip(self.layout.slots, ends, strict=False))
        free = np.concatenate(
            [first + s.free for kind in Point._fields for s, first in slots if s.kind == kind]
        )

        def numbered(number: int) -> bytes:
            if branches is None:
                digits = number // (np.cumprod(flat) // flat) % flat
            else:
                digits = np.zeros_like(flat)
                digits[free[self.layout.n_continuous :]] = branches.numbered(number)
            return self.from_numbers(
                [
                    v.low if is_continuous(v) else v.value_at(digits[first:last].reshape(v.shape))
                    for v, first, last in zip(self._variables, ends, ends[1:], strict=False)
                ]
            )

        return numbered

    def _at_rest(self, rows: np.ndarray) -> np.ndarray:
        for index, values in self._resting.items():
            is_active = is_on_route(self.layout.slots[index].route, self.leaves(rows))
            rows[str(index)][~is_active] = values
        return rows
