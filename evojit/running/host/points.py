"""Points on the host. Each is the bytes of its leaves, so it can be a dict's key and is exact in a file.

The *leaves* of a point are its arrays, one for each variable of the space, with indices for categories. A
variable is *inactive* if it lies in a branch that the point did not choose. It then has its fixed resting
value, so that two points which mean the same have the same bytes.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from evojit.space import Layout, Params, Point
from evojit.space.conversion import labelled_points
from evojit.space.layout import is_on_route
from evojit.space.variables import is_continuous, nearest_values, resting_values

_N_NEIGHBOURS = 12  # the steps of one random walk; each changes one more number of the point
_SHORTEST_STEP = 1e-6  # of a real's width; the scale of a step is log-uniform between this and the width


class Codec:
    """Converts between the bytes of a point, its leaves, and its labels.

    Attributes:
        dtype: the structured dtype of a point, with a field for each leaf.
        some_point: a valid point, for where only the shapes matter.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._variables: list[Any] = [slot.variable for slot in layout.slots]
        some_leaves = [
            nearest_values(variable, np.zeros(variable.shape, np.int64)) for variable in self._variables
        ]
        self.dtype = np.dtype(
            [(str(index), leaf.dtype, leaf.shape) for index, leaf in enumerate(some_leaves)]
        )
        # By index, for the variables that lie in a branch, and so can be inactive.
        self._resting = {
            index: resting_values(slot.variable) for index, slot in enumerate(layout.slots) if slot.route
        }
        self.some_point = self.from_numbers(some_leaves)

    def encode(self, params: Params, count: int | None = None) -> list[bytes]:
        """Convert params to a list of points: one, or `count` if the leaves have a leading axis."""
        rows = np.zeros(1 if count is None else count, self.dtype)
        leaves = self.layout.treedef.flatten_up_to(params)
        for index, (variable, leaf) in enumerate(zip(self._variables, leaves, strict=True)):
            numbers = np.asarray(leaf)
            if numbers.dtype.kind == "f":
                # A float snaps to the very number that the user wrote. Adding 0.0 turns -0.0 into 0.0.
                numbers = nearest_values(variable, numbers) + 0.0
            rows[str(index)] = numbers
        return [row.tobytes() for row in self._at_rest(rows)]

    def from_leaves(self, leaves: Sequence[np.ndarray]) -> list[bytes]:
        """Convert leaves with a leading axis to points, as they are: none is snapped or put to rest."""
        rows = np.zeros(len(leaves[0]), self.dtype)
        for index, leaf in enumerate(leaves):
            rows[str(index)] = leaf
        data = rows.tobytes()
        size = self.dtype.itemsize
        return [data[first : first + size] for first in range(0, len(data), size)]

    def leaves(self, points: Any) -> list[np.ndarray]:
        """Return the leaves of a buffer of one or more points, with a leading axis."""
        rows = np.frombuffer(points, self.dtype)
        return [rows[str(index)] for index in range(len(self._variables))]

    def labels(self, point: bytes) -> Any:
        """Return a point as the user sees it, with labels and Python numbers."""
        return labelled_points(self.layout, self.leaves(point))[0]

    def to_numbers(self, point: bytes) -> list[Any]:
        """Return a point's leaves as numbers and nested lists, for JSON."""
        return [leaf[0].tolist() for leaf in self.leaves(point)]

    def from_numbers(self, leaves: Sequence[Any]) -> bytes:
        """Make a point from its leaves. This is the inverse of `to_numbers`."""
        return self._at_rest(np.array([tuple(leaves)], self.dtype)).tobytes()

    def changed(self, point: bytes, random: np.random.Generator) -> Iterator[bytes]:
        """Yield the steps of a random walk from a point. Each changes one number of the one before."""
        slots = self.layout.slots
        leaves = [np.array(leaf[0]) for leaf in self.leaves(point)]
        chances = np.array([slot.free.size for slot in slots]) / self.layout.n_variables
        for index in random.choice(len(slots), _N_NEIGHBOURS, p=chances):
            element = random.choice(slots[index].free)
            leaves[index] = _with_random_element(self._variables[index], leaves[index], element, random)
            yield self.from_numbers(leaves)

    def listing(self) -> Callable[[int], bytes]:
        """Return a function from a number to the point that has it, in a space with finitely many points.

        Each element of each leaf is a digit of the number, whose base is how many values that element can
        take. A real can only be fixed in such a space, so its base is 1. A space with branches has a
        numbering of its own, which leaves out the inactive variables.
        """
        bases_by_leaf = [
            np.ones(variable.shape, np.int64) if is_continuous(variable) else variable.count
            for variable in self._variables
        ]
        bases = np.concatenate([leaf_bases.ravel() for leaf_bases in bases_by_leaf])
        offsets = [0, *itertools.accumulate(leaf_bases.size for leaf_bases in bases_by_leaf)]
        discrete_digits = self._free_elements(offsets)[self.layout.n_continuous :]
        branches = self.layout.branches

        def point_with_number(number: int) -> bytes:
            if branches is None:
                place_values = np.cumprod(bases) // bases
                digits = number // place_values % bases
            else:
                digits = np.zeros_like(bases)
                digits[discrete_digits] = branches.numbered(number)
            leaves = [
                _leaf_with_digits(variable, digits[first:end])
                for variable, (first, end) in zip(self._variables, itertools.pairwise(offsets), strict=True)
            ]
            return self.from_numbers(leaves)

        return point_with_number

    def _free_elements(self, offsets: list[int]) -> np.ndarray:
        """Return where the numbers of a flat `Point` lie among the elements of all leaves, in its order.

        Args:
            offsets: where each leaf begins among those elements.
        """
        slots = list(zip(self.layout.slots, offsets, strict=False))
        return np.concatenate(
            [offset + slot.free for kind in Point._fields for slot, offset in slots if slot.kind == kind]
        )

    def _at_rest(self, rows: np.ndarray) -> np.ndarray:
        """Give the inactive variables of some points their resting values, in place."""
        for index, values in self._resting.items():
            is_active = is_on_route(self.layout.slots[index].route, self.leaves(rows))
            rows[str(index)][~is_active] = values
        return rows


def _with_random_element(
    variable: Any, leaf: np.ndarray, element: int, random: np.random.Generator
) -> np.ndarray:
    """Change one element of a leaf. A real takes a Gaussian step, and any other gets a uniform value."""
    is_changed = np.arange(leaf.size).reshape(leaf.shape) == element
    if is_continuous(variable):
        width = np.minimum(variable.high - variable.low, 1 + np.abs(leaf))  # finite even without bounds
        step = width * random.normal() * _SHORTEST_STEP ** random.random()
        return nearest_values(variable, np.where(is_changed, leaf + step, leaf))
    drawn = random.integers(variable.count, size=leaf.shape)
    return variable.value_at(np.where(is_changed, drawn, variable.index_near(leaf)))


def _leaf_with_digits(variable: Any, digits: np.ndarray) -> np.ndarray:
    return variable.low if is_continuous(variable) else variable.value_at(digits.reshape(variable.shape))
