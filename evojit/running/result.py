"""What a run, or a batch of runs, gives back."""

import dataclasses
import enum
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import struct

from evojit.running.display.summary import summary
from evojit.running.display.table import columns
from evojit.running.generation import Run
from evojit.running.schedule import MAX_EVALUATIONS, Schedule
from evojit.space import Layout, Params, labels
from evojit.strategies.base import Best
from evojit.strategies.fronts import Front
from evojit.strategies.state import State

_OF_A_FRONT = ("front", "hypervolume", "reference_point")


class Stop(enum.IntEnum):
    """Why a run ended. The numbers are stored."""

    UNKNOWN = -1  # a result that the first release saved
    UNFINISHED = 0
    BUDGET = 1
    TARGET = 2
    CONVERGED = 3
    EXHAUSTED = 4
    TIMEOUT = 5
    CALLBACK = 6


class Log(NamedTuple):
    """The evaluations of each run, along an axis after those of the runs."""

    params: Params
    values: Any  # in the objective's own sign; NaN for a failure
    constraints: Any
    length: Any  # later rows mean nothing


@struct.dataclass
class Result:
    """The outcome of `run` or `minimize`: a pytree, with a leading axis on each leaf for a batch of runs.

    It prints as a summary, with labels for the categories. `result[i]` is run i of a batch, and a slice or
    a mask gives a smaller batch.

    Attributes:
        best_params: the best feasible point or, failing that, the least violating one.
        best_value: its value; +inf if every evaluation failed.
        violation: its sum of max(0, g)^2; 0 if it is feasible.
        evaluations: the evaluations used, never above the budget.
        evaluations_to_target: the count at the end of the generation that reached the target, or -1.
        history: the best feasible value so far at each of `history_evaluations`. It is +inf before there is
            one, and the final value after the run's end.
        history_evaluations: increasing evaluation counts, the same for every run. To compare strategies
            whose populations differ, give them all the same `history=[...]`.
        state: the strategy's final state, from which `ask` and `tell` can carry on.
        front: the feasible points that no other dominates, as `params` and `values`, from the best in the
            first objective on. It has 256 rows, or fewer in a very wide space, and unused ones are NaN. Like
            the next two it is None with one objective.
        hypervolume: the volume between the front and the reference point. It compares only runs that have
            the same one.
        reference_point: as given, or else a little beyond each run's front; then NaN while that is empty.

    With several objectives `best_params` is a balanced point of the front, `best_value` its vector, and
    `history` the hypervolume against the same reference point. With `maximize`, values are in each
    objective's own sign, and -inf for +inf.
    """

    best_params: Params
    best_value: jax.Array
    violation: jax.Array
    evaluations: jax.Array
    evaluations_to_target: jax.Array
    history: jax.Array
    history_evaluations: jax.Array
    state: State
    _layout: Layout = struct.field(pytree_node=False)
    _has_target: bool = struct.field(pytree_node=False)
    _stop: Any = None  # a Stop, as int32
    _record: Log | None = None
    _maximize: bool | tuple[bool, ...] = struct.field(pytree_node=False, default=False)
    front: Front | None = None
    hypervolume: jax.Array | None = None
    reference_point: jax.Array | None = None

    @property
    def best(self) -> Any:
        """The best point with labels and Python numbers; for a batch, a list of them."""
        if np.ndim(self.violation):
            return [self[run].best for run in range(len(self.violation))]
        return labels(self._layout.space, self.best_params)

    @property
    def front_points(self) -> list[Any]:
        """The front's points with labels, in the order of its used rows; for a batch, such lists."""
        if self.front is None:
            raise ValueError("this search had one objective, and so has no front; see `best`")
        if np.ndim(self.violation):
            return [self[run].front_points for run in range(len(self.violation))]
        params, values = jax.device_get(self.front)
        rows = np.flatnonzero(~np.isnan(values[:, 0]))
        return [labels(self._layout.space, jax.tree.map(operator.itemgetter(row), params)) for row in rows]

    @property
    def stop_reason(self) -> Any:
        """Why the run ended; for a batch, an array of such strings.

        "budget", "target", "converged", "exhausted" if no point of the space is left, "timeout" or
        "callback". A result of a search that is still under way says "unfinished".
        """
        names = np.array([stop.name.lower() for stop in Stop])[np.asarray(self._stop) - min(Stop)]
        return names if names.ndim else str(names)

    def trials(self) -> dict[str, list[Any]]:
        """Every evaluation, as columns for `pandas.DataFrame`.

        There is one for each variable, with labels, and "value", which is NaN for a failure. With several
        objectives it holds lists. Constraints add "constraints", and a batch adds "run".
        """
        return columns(self._layout, record_of(self))

    def __getitem__(self, runs: Any) -> "Result":
        shape = np.shape(self.violation)
        if not shape:
            raise TypeError("this Result is of one run, so it has no axis of runs to index")
        if not any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(runs)):
            # JAX would clamp an index that is out of range, and would reach past the axes of the runs.
            runs = tuple(np.broadcast_to(axis, shape)[runs] for axis in np.indices(shape, sparse=True))
        return jax.tree.map(lambda leaf: leaf[runs], self)

    def __repr__(self) -> str:
        try:
            return "\n".join(summary(self))
        except (TypeError, ValueError, IndexError, AttributeError, RuntimeError):
            # A pytree's leaves may be anything: tracers, shapes, or the means of a batch's categories.
            names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
            names = [name for name in names if self.front is not None or name not in _OF_A_FRONT]
            return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def record_of(result: Result) -> Log:
    """Its evaluations, or an error that says how to keep them."""
    if result._record is None:
        raise ValueError("this search kept no record of its evaluations; pass record=True to minimize")
    return result._record


def in_own_sign(result: Any, maximize: tuple[bool, ...]) -> Result:
    """The result of a search that minimised negatives, for the user who asked for their maxima."""
    if not any(maximize):
        return result

    def flipped(values: np.ndarray) -> np.ndarray:
        return np.where(np.squeeze(maximize), 0.0 - values, values)

    record = result._record and result._record._replace(values=flipped(result._record.values))
    result = dataclasses.replace(result, best_value=flipped(result.best_value), _record=record)
    if result.front is None:
        return dataclasses.replace(result, history=flipped(result.history), _maximize=True)
    front, reference = (
        result.front._replace(values=flipped(result.front.values)),
        flipped(result.reference_point),
    )
    return dataclasses.replace(result, front=front, reference_point=reference, _maximize=maximize)


def with_front(result: Result, front: Front, history: Any, hypervolume: Any, reference: Any) -> Result:
    """The result of several objectives."""
    return dataclasses.replace(
        result, front=front, history=history, hypervolume=hypervolume, reference_point=reference
    )


def make_result(
    run: Run, best: Best, noted: Any, schedule: Schedule, layout: Layout, has_target: bool, xp: Any
) -> Result:
    """The result of a run or a batch whose notes at the schedule's marks are `noted`, by `np` or `jnp`."""
    evaluations = run.generation * schedule.population_size
    history = noted[(slice(None),) * evaluations.ndim + (schedule.history_marks,)]
    counts = xp.broadcast_to(schedule.history_evaluations, history.shape[: evaluations.ndim + 1])
    to_target = xp.where(run.reached, evaluations, -1)
    is_early = run.generation < schedule.marks[-1]
    # A search of one point at a time repeats none, so its count tells that it has seen them all.
    has_seen_all = (evaluations >= min(layout.n_points, MAX_EVALUATIONS + 1)) & (
        schedule.population_size == 1
    )
    endings = {
        Stop.TARGET: run.reached,
        Stop.EXHAUSTED: has_seen_all & run.stopped,
        Stop.BUDGET: ~is_early,
        Stop.CONVERGED: run.stopped,
    }
    stop = xp.full(evaluations.shape, Stop.UNFINISHED, np.int32)
    for reason, holds in reversed(endings.items()):
        stop = xp.where(holds, np.int32(reason), stop)
    return Result(*best, evaluations, to_target, history, counts, run.state, layout, has_target, stop)
