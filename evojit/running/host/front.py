"""The front of a run on the host, from its evaluations and not from the strategy, so that it is exact."""

import math
from typing import Any

import jax
import numpy as np

from evojit._jax.precision import on_cpu
from evojit.strategies.fronts import balanced_row_of, volumes_of, weakest_row_of


class Frontier:
    """Follows the evaluations, which it knows by their places in their order.

    Args:
        shape: of a front's values. Of more undominated points than it has rows, those that add least wait,
            and come back when there is room.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._violation = shape, math.inf
        self._undominated = self._kept = self._nothing = np.zeros(0, np.int32)  # at the least violation
        self._fronts = [self._nothing]  # after each count of evaluations
        self._values = np.zeros((0, shape[1]))
        self._volumes: tuple[bytes, dict[int, float]] = b"", {}  # against one reference, by a front's id

    @property
    def front(self) -> np.ndarray:
        """The feasible points that are kept, by their first objective."""
        places = self._fronts[-1]
        return places[np.argsort(self._values[places, 0], kind="stable")]

    def catch_up(self, values: np.ndarray, violations: np.ndarray) -> None:
        """Take in the rows that are new since the last call."""
        self._values = values
        for place in range(len(self._fronts) - 1, len(values)):
            if (values[place] < np.inf).all() and violations[place] <= self._violation:
                self._add(place, violations[place])
            self._fronts.append(self._kept if self._violation == 0 else self._nothing)

    def balanced(self) -> tuple[int, float] | None:
        """The point to call best and its violation; None if no evaluation has succeeded."""
        if not self._kept.size:
            return None
        with on_cpu():
            return int(self._kept[int(balanced_row_of(self.padded(self._kept, np.inf)))]), self._violation

    def measured(self, counts: np.ndarray, given: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hypervolume at some counts of evaluations and at the end, and its reference point."""
        fronts = [self._fronts[min(count, len(self._values))] for count in [*counts, len(self._values)]]
        with on_cpu():
            reference = np.array(given or self._volume(fronts[-1], None)[1])
            if self._volumes[0] != reference.tobytes():
                self._volumes = reference.tobytes(), {id(self._nothing): 0.0}
            known = self._volumes[1]
            for front in fronts:
                if id(front) not in known:
                    known[id(front)] = self._volume(front, reference)[0][0]
        volumes = np.array([known[id(front)] for front in fronts])
        return volumes[:-1], volumes[-1, ...], reference

    def padded(self, places: np.ndarray, fill: float) -> np.ndarray:
        """Some points' values, in the shape of a front."""
        values = np.full(self._shape, fill)
        values[: len(places)] = self._values[places]
        return values

    def _volume(self, front: np.ndarray, reference: np.ndarray | None) -> Any:
        by_first_objective = front[np.argsort(self._values[front, 0])]
        return jax.device_get(volumes_of(self.padded(by_first_objective, np.inf)[None], reference))

    def _add(self, place: int, violation: float) -> None:
        if violation < self._violation:
            self._violation, self._undominated, self._kept = violation, self._nothing, self._nothing
        own, others, rows = self._values[place], self._values[self._undominated], self._shape[0]
        if (others <= own).all(1).any():
            return
        survivors = self._undominated[(others < own).any(1)]
        kept = np.append(self._kept[np.isin(self._kept, survivors)], np.int32(place))
        self._undominated = np.append(survivors, np.int32(place))
        if len(kept) > rows:
            with on_cpu():
                kept = np.delete(kept, int(weakest_row_of(self._values[kept])))
        elif len(kept) < min(rows, len(self._undominated)):
            kept = np.append(kept, np.setdiff1d(self._undominated, kept)[len(kept) - rows :])
        self._kept = kept
