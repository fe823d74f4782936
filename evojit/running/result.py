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

_OPTIONAL = ("front", "hypervolume", "reference_point", "best_carry")
# A pytree's leaves may be anything: tracers, shapes, or the means of a batch's categories.
_OF_OTHER_LEAVES = (TypeError, ValueError, IndexError, AttributeError, RuntimeError)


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
    stages: Any = None  # with a staged objective, how many each trial went through; 0 for an earlier one
    is_stopped: Any = None


@dataclasses.dataclass(frozen=True)
class Centre:
    """How a result finds its centre, when it is asked for. These all compare equal, so `jit` ignores them."""

    of_state: Callable[[State], Params] | None = dataclasses.field(default=None, compare=False)
    is_the_best: bool = dataclasses.field(default=True, compare=False)

    @classmethod
    def of(cls, strategy: Strategy) -> "Centre":
        """That of a strategy's results."""
        return cls() if strategy.kernel.centre is None else cls(strategy.centre, is_the_best=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Centre, (None, self.is_the_best)  # a strategy's closures cannot be pickled

    def __deepcopy__(self, memo: Any) -> "Centre":
        return self


@struct.dataclass
class Result:
    """The outcome of `run` or `minimize`: a pytree, with a leading axis on each leaf for a batch of runs.

    It prints as a summary, with labels for the categories. `result[i]` is run i of a batch, and a slice or
    a mask gives a smaller batch.

    Attributes:
        best_params: the best feasible point or, failing that, the least violating one.
        best_value: its value; +inf if every evaluation failed.
        violation: its sum of max(0, g)^2; 0 if it is feasible.
        evaluations: the evaluations used, never above the budget. Those of `warm_start` do not count.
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
        reference_point: as given to the call, or else to the strategy. Without either it is a little beyond
            each run's front, and NaN while that is empty.
        best_carry: with a `Staged` objective, the last carry of the best trial, such as its trained model.
            It is None if the search never held that: for a generator, a trial of `warm_start`, or a Python
            training from before a resume. A traced run that lacks it beside others, or in `run`, has NaN.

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
    _details: Details = struct.field(pytree_node=False, default=Details())
    _centre: Centre = struct.field(pytree_node=False, default=Centre())
    best_carry: Any = None

    @property
    def best(self) -> Any:
        """The best point with labels and Python numbers; for a batch, a list of them."""
        if np.ndim(self.violation):
            return [self[run].best for run in range(len(self.violation))]
        return labels(self._layout.space, self.best_params)

    @property
    def centre(self) -> Params:
        """The point about which an evolution strategy samples, with its likeliest categories.

        It has the form of `best_params`, and is that very point for any other strategy.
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

    def trials(self, details: bool = False) -> dict[str, list[Any]]:
        """Every evaluation, as columns for `pandas.DataFrame`. Those of `warm_start` come first.

        There is one for each variable, with labels, and "value", which is NaN for a failure. With several
        objectives it holds lists. Constraints add "constraints", and a batch adds "run". A staged
        objective adds "stages" and "status", since the value of a "stopped" trial is that of its last stage.

        Args:
            details: add the pending trials, and the columns "trial" (its id), "status", "seconds", "error"
                and "info.NAME". A status is "done", "failed", "stopped", "pending" or "earlier".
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
        # JAX would clamp an index that is out of range, and would reach past the axes of the runs.
        indices = tuple(np.broadcast_to(axis, shape)[runs] for axis in np.indices(shape, sparse=True))
        chosen = jax.tree.map(lambda leaf: _indexed(leaf, indices), self)
        if shape != (len(self._details.runs),):
            return chosen
        details = Details([self._details.runs[run] for run in np.ravel(indices[0])])
        return dataclasses.replace(chosen, _details=details)

    def _repr_html_(self) -> str | None:
        try:
            return as_html(self)
        except _OF_OTHER_LEAVES:
            return None  # a notebook then shows the text

    def __repr__(self) -> str:
        try:
            return "\n".join(summary(self))
        except _OF_OTHER_LEAVES:
            names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
            names = [name for name in names if name not in _OPTIONAL or getattr(self, name) is not None]
            return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def _indexed(leaf: Any, indices: tuple[np.ndarray, ...]) -> Any:
    """`leaf[indices]`. What lies on a CPU stays there, and nothing is compiled for it."""
    is_plain = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and not is_key(leaf)
    if not is_plain or [device.platform for device in leaf.devices()] != ["cpu"]:
        return leaf[indices]
    (device,) = leaf.devices()
    with jax.default_device(device), in_bits(64):  # which leaves every dtype as it is
        return jax.device_put(np.asarray(leaf)[indices], device if leaf.committed else None)


def record_of(result: Result) -> Log:
    """Its evaluations, or an error that says how to keep them."""
    if result._record is None:
        raise ValueError("this search kept no record of its evaluations; pass record=True to minimize")
    return result._record
