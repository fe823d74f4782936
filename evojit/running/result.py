"""What a run, or a batch of runs, gives back."""

import dataclasses
import enum
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import struct

from evojit._jax.keys import is_key
from evojit._jax.precision import in_bits
from evojit.running.display.notebook import as_html
from evojit.running.display.summary import summary
from evojit.running.display.table import columns, detailed_columns
from evojit.space import Layout, Params, labels
from evojit.storage.table import Details
from evojit.strategies.base import Strategy
from evojit.strategies.fronts import Front
from evojit.strategies.state import State

_OPTIONAL_FIELDS = ("front", "hypervolume", "reference_point", "best_carry")
# A Result is a pytree, so its leaves may be anything: tracers, shapes, or the means of a batch's categories.
# Summarising such a Result raises one of these errors.
_ERRORS_OF_ODD_LEAVES = (TypeError, ValueError, IndexError, AttributeError, RuntimeError)


class Stop(enum.IntEnum):
    """Why a run ended. Saved results hold these numbers, so they must not change."""

    UNKNOWN = -1  # The first release saved no reason.
    UNFINISHED = 0
    BUDGET = 1
    TARGET = 2
    CONVERGED = 3
    EXHAUSTED = 4
    TIMEOUT = 5
    CALLBACK = 6


class Log(NamedTuple):
    """The record of every evaluation, from which `Result.trials` is made.

    The code calls this a result's *record*. It is not `Run.log`, the small buffer that a program fills.

    Each array has a row for each trial. In a batch, that axis follows the axis of runs.

    Attributes:
        values: the values in the objective's own sign, with NaN for a failure.
        length: the number of rows that are in use. The later rows mean nothing.
        stages: how many stages each trial went through, or 0 for a trial of `warm_start`. It is None unless
            the objective is staged.
        is_stopped: whether each trial was stopped early. It is None unless the objective is staged.
    """

    params: Params
    values: Any
    constraints: Any
    length: Any
    stages: Any = None
    is_stopped: Any = None


@dataclasses.dataclass(frozen=True)
class Centre:
    """What `Result.centre` needs from the strategy. All instances compare equal, so `jit` ignores them.

    Attributes:
        of_state: the strategy's `centre` function. It is None if there is none, or after pickling.
        is_the_best: whether the strategy has no centre, so that the best point stands in for it.
    """

    of_state: Callable[[State], Params] | None = dataclasses.field(default=None, compare=False)
    is_the_best: bool = dataclasses.field(default=True, compare=False)

    @classmethod
    def of(cls, strategy: Strategy) -> "Centre":
        """Return the Centre for the results of a strategy."""
        return cls() if strategy.kernel.centre is None else cls(strategy.centre, is_the_best=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Centre, (None, self.is_the_best)  # A strategy's closures cannot be pickled.

    def __deepcopy__(self, memo: Any) -> "Centre":
        return self


@struct.dataclass
class Result:
    """What `run` or `minimize` has found.

    A Result is a pytree. For a batch of runs, each of its arrays has a leading axis of runs: `result[i]` is
    run i, and a slice or a mask gives a smaller batch. It prints as a summary, with labels for categories.

    Attributes:
        best_params: the best feasible point. If no point was feasible, it is the one with the least
            violation. Categories are indices here; `best` gives their labels.
        best_value: the value of that point. It is +inf if every evaluation failed.
        violation: the sum of max(0, g)^2 over that point's constraints g. It is 0 if the point is feasible.
        evaluations: the number of evaluations used, which `run` and `minimize` keep within the budget. The
            trials of `warm_start` do not count.
        evaluations_to_target: the number of evaluations at the end of the generation that reached the target.
            With a Python objective it counts up to the very evaluation that did. It is -1 if the target was
            not reached.
        history: the best feasible value so far, at each count in `history_evaluations`. It is +inf until a
            feasible point is found. After the run has ended, it repeats the final value.
        history_evaluations: the increasing counts of evaluations at which `history` is taken. They are the
            same for every run. To compare strategies whose population sizes differ, give them all the same
            `history=[...]`.
        state: the strategy's final state, from which `ask` and `tell` can carry on.
        front: the Pareto front, which holds the feasible points that no other point dominates. Its `params`
            and `values` have a row for each point, sorted by the first objective with the best first. There
            are 256 rows, or fewer in a very wide space, and the values of an unused row are NaN. With one
            objective, `front`, `hypervolume` and `reference_point` are None.
        hypervolume: the volume between the front and the reference point. The hypervolumes of two runs can be
            compared only if they have the same reference point.
        reference_point: the point against which the hypervolume is measured. It is the one given to the call,
            or else the one given to the strategy. Without either, it lies a little beyond each run's front,
            and is NaN while that front is empty.
        best_carry: with a `Staged` objective, the final carry of the best trial, such as its trained model.
            It is None if the search never held that carry: the training is a generator, the best trial came
            from `warm_start`, or it was a Python training that finished before the search was resumed. With a
            traced training, a missing carry is filled with NaN instead, if the result comes from `run` or if
            other runs of the batch have a carry.

    With several objectives, `best_params` is a balanced point of the front, and `best_value` is its vector of
    values. `history` then holds hypervolumes, all against `reference_point`.

    With `maximize`, the values are in each objective's own sign, and -inf takes the place of +inf above.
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
    _stop: Any = None  # This is the number of a Stop, as int32.
    _record: Log | None = None
    _maximize: bool | tuple[bool, ...] = struct.field(pytree_node=False, default=False)
    front: Front | None = None
    hypervolume: jax.Array | None = None
    reference_point: jax.Array | None = None
    _details: Details = struct.field(pytree_node=False, default=Details())
    _centre: Centre = struct.field(pytree_node=False, default=Centre())
    best_carry: Any = None

    @property
    def best(self) -> Any:
        """The best point, with labels and Python numbers. For a batch, it is a list of such points."""
        if np.ndim(self.violation):
            return [self[run].best for run in range(len(self.violation))]
        return labels(self._layout.space, self.best_params)

    @property
    def centre(self) -> Params:
        """The point about which an evolution strategy samples, with its likeliest categories.

        It has the form of `best_params`. For any other kind of strategy, it is `best_params` itself.
        """
        if self._centre.is_the_best:
            return self.best_params
        centre_of = self._centre.of_state
        if centre_of is None:
            raise ValueError(
                "a Result that was pickled has lost its strategy; use strategy.centre(result.state)"
            )
        for _ in np.shape(self.violation):
            centre_of = jax.vmap(centre_of)
        return jax.jit(centre_of)(self.state)

    @property
    def front_points(self) -> list[Any]:
        """The points of `front` in its order, with labels. For a batch, there is one such list a run."""
        if self.front is None:
            raise ValueError("this search had one objective, and so has no front; see `best`")
        if np.ndim(self.violation):
            return [self[run].front_points for run in range(len(self.violation))]
        params, values = jax.device_get(self.front)
        rows = np.flatnonzero(~np.isnan(values[:, 0]))
        return [labels(self._layout.space, jax.tree.map(operator.itemgetter(row), params)) for row in rows]

    @property
    def stop_reason(self) -> Any:
        """Why the run ended, as a string. For a batch, it is an array of strings.

        The reason is "budget", "target", "converged", "exhausted" (no point of the space is left), "timeout"
        or "callback". The result of a search that is still under way says "unfinished".
        """
        all_names = np.array([stop.name.lower() for stop in Stop])
        names = all_names[np.asarray(self._stop) - min(Stop)]  # The numbers of Stop begin below 0.
        return names if names.ndim else str(names)

    def trials(self, details: bool = False) -> dict[str, list[Any]]:
        """Return every evaluation, as a dict of columns that `pandas.DataFrame` accepts.

        Each variable has a column, with labels for categories. The column "value" is NaN for a failure, and
        holds lists if there are several objectives. Constraints add the column "constraints", and a batch
        adds "run". A staged objective adds "stages" and "status"; the value of a "stopped" trial is that of
        the last stage that it went through. The trials of `warm_start` come first.

        Args:
            details: whether to add the pending trials, and the columns "trial" (the id), "status", "seconds",
                "error" and "info.NAME". A status is "done", "failed", "stopped", "pending" or "earlier".
        """
        record = record_of(self)
        if details:
            return detailed_columns(self._layout, record, self.evaluations, self._details)
        return columns(self._layout, record)

    def __getitem__(self, runs: Any) -> "Result":
        shape = np.shape(self.violation)
        if not shape:
            raise TypeError("this Result is of one run, so it has no axis of runs to index")
        if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(runs)):
            return jax.tree.map(lambda leaf: leaf[runs], self)
        # NumPy turns `runs` into explicit indices for each axis of runs. JAX would clamp an index that is out
        # of range, and would let a tuple of indices reach past the axes of the runs.
        indices = tuple(np.broadcast_to(axis, shape)[runs] for axis in np.indices(shape, sparse=True))
        chosen = jax.tree.map(lambda leaf: _indexed(leaf, indices), self)

        # The details are no leaves of the pytree, so they are indexed separately.
        has_details_of_each_run = shape == (len(self._details.runs),)
        if not has_details_of_each_run:
            return chosen
        details = Details([self._details.runs[run] for run in np.ravel(indices[0])])
        return dataclasses.replace(chosen, _details=details)

    def _repr_html_(self) -> str | None:
        try:
            return as_html(self)
        except _ERRORS_OF_ODD_LEAVES:
            return None  # A notebook then shows the `repr`.

    def __repr__(self) -> str:
        try:
            return "\n".join(summary(self))
        except _ERRORS_OF_ODD_LEAVES:
            public = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
            shown = [
                name for name in public if name not in _OPTIONAL_FIELDS or getattr(self, name) is not None
            ]
            arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
            return f"Result({arguments})"


def _indexed(leaf: Any, indices: tuple[np.ndarray, ...]) -> Any:
    """Return `leaf[indices]`. An array on one CPU device is indexed by NumPy, which compiles nothing."""
    is_plain = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and not is_key(leaf)
    if not is_plain or [device.platform for device in leaf.devices()] != ["cpu"]:
        return leaf[indices]
    (device,) = leaf.devices()
    with jax.default_device(device), in_bits(64):  # In 64 bits, JAX narrows no dtype.
        return jax.device_put(np.asarray(leaf)[indices], device if leaf.committed else None)


def record_of(result: Result) -> Log:
    """Return a result's record of evaluations, or raise an error that says how to keep one."""
    if result._record is None:
        raise ValueError("this search kept no record of its evaluations; pass record=True to minimize")
    return result._record
