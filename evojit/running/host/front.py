"""The Pareto front of a run on the host.

It is computed from the run's evaluations, and not taken from the strategy, so that its values are exact.
An evaluation is known by its *row* in the table of the run's told trials, and a front is an array of rows.
"""

import math
from typing import Any

import jax
import numpy as np

from evojit._jax.precision import on_cpu
from evojit.strategies.fronts import balanced_row_of, volumes_of, weakest_row_of


class FrontTracker:
    """Follows a run's evaluations, and remembers the front after each of them.

    Only the points with the least violation so far compete. While that is not 0, the front is empty.

    Args:
        shape: that of a front's values, (most points, objectives). If more points are undominated than fit,
            those that add least to the front are left out, and come back when there is room.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._values = np.zeros((0, shape[1]))  # of every evaluation
        self._no_rows = np.zeros(0, np.int32)

        self._least_violation = math.inf
        self._undominated = self._no_rows  # among the points with that violation
        self._kept = self._no_rows  # those of the undominated points that fit in a front
        # The front after 0, 1, 2, ... evaluations. An evaluation that changes nothing repeats the very same
        # array, so a hypervolume is computed once for each `id`.
        self._fronts = [self._no_rows]
        self._volumes_by_id: dict[int, float] = {}
        self._reference_of_volumes = b""  # the bytes of the reference point that those were measured against

    @property
    def front(self) -> np.ndarray:
        """The rows of the present front, sorted by their first objective."""
        rows = self._fronts[-1]
        return rows[np.argsort(self._values[rows, 0], kind="stable")]

    def catch_up(self, values: np.ndarray, violations: np.ndarray) -> None:
        """Take in the rows that were appended to the table since the last call."""
        self._values = values
        n_seen = len(self._fronts) - 1
        for row in range(n_seen, len(values)):
            has_succeeded = (values[row] < np.inf).all()
            if has_succeeded and violations[row] <= self._least_violation:
                self._add(row, violations[row])
            self._fronts.append(self._kept if self._least_violation == 0 else self._no_rows)

    def balanced(self) -> tuple[int, float] | None:
        """Return the row of the point to call best, and its violation; None if no evaluation succeeded."""
        if not self._kept.size:
            return None
        with on_cpu():
            index = int(balanced_row_of(self.padded_values(self._kept, np.inf)))
        return int(self._kept[index]), self._least_violation

    def hypervolumes(
        self, counts: np.ndarray, given_reference: tuple[float, ...] | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the hypervolume after some counts of evaluations, the present one, and the reference point.

        If no reference point is given, it is inferred from the present front.
        """
        n_rows = len(self._values)
        fronts = [self._fronts[min(count, n_rows)] for count in [*counts, n_rows]]
        with on_cpu():
            reference = np.array(given_reference or self._inferred_reference(fronts[-1]))
            if self._reference_of_volumes != reference.tobytes():
                self._volumes_by_id = {id(self._no_rows): 0.0}
                self._reference_of_volumes = reference.tobytes()
            for front in fronts:
                if id(front) not in self._volumes_by_id:
                    self._volumes_by_id[id(front)] = self._hypervolume(front, reference)
        volumes = np.array([self._volumes_by_id[id(front)] for front in fronts])
        return volumes[:-1], volumes[-1, ...], reference

    def padded_values(self, rows: np.ndarray, fill: float) -> np.ndarray:
        """Return the values of some rows, filled up to the shape of a front."""
        values = np.full(self._shape, fill)
        values[: len(rows)] = self._values[rows]
        return values

    def _hypervolume(self, front: np.ndarray, reference: np.ndarray) -> float:
        (volume,), _ = self._measured(front, reference)
        return volume

    def _inferred_reference(self, front: np.ndarray) -> np.ndarray:
        _, reference = self._measured(front, None)
        return reference

    def _measured(self, front: np.ndarray, reference: np.ndarray | None) -> Any:
        """Return what `volumes_of` gives for a batch of just this front."""
        by_first_objective = front[np.argsort(self._values[front, 0])]
        values = self.padded_values(by_first_objective, np.inf)
        return jax.device_get(volumes_of(values[None], reference))

    def _add(self, row: int, violation: float) -> None:
        """Let a point join the undominated ones, unless one of them is as good in every objective."""
        if violation < self._least_violation:
            self._least_violation = violation
            self._undominated = self._no_rows
            self._kept = self._no_rows
        new_values = self._values[row]
        old_values = self._values[self._undominated]
        if (old_values <= new_values).all(1).any():
            return
        survivors = self._undominated[(old_values < new_values).any(1)]
        kept_survivors = self._kept[np.isin(self._kept, survivors)]
        self._undominated = np.append(survivors, np.int32(row))
        self._kept = self._fitted(np.append(kept_survivors, np.int32(row)))

    def _fitted(self, rows: np.ndarray) -> np.ndarray:
        """Drop the weakest of some rows if they are one too many for a front, or else fill up any room."""
        capacity = self._shape[0]
        if len(rows) > capacity:
            with on_cpu():
                return np.delete(rows, int(weakest_row_of(self._values[rows])))
        if len(rows) < min(capacity, len(self._undominated)):
            room = capacity - len(rows)
            left_out = np.setdiff1d(self._undominated, rows)
            return np.append(rows, left_out[-room:])  # the latest come back first
        return rows
