"""The history of one run: which trials were asked for, told and withdrawn, and in which order.

Where a `TrialRecord` is a trial as the user sees it, the history has it as the strategy needs it. A point is
bytes, and every value has the sign that is minimised. This is not `Result.history`, which is the best value
over time; `results.py` computes that from this one.
"""

import enum
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from evojit.running.generation import Evaluations
from evojit.running.host.front import FrontTracker
from evojit.running.host.points import Codec
from evojit.strategies.incumbent import Merit, is_ahead

Outputs = tuple[float, ...]  # each value that is minimised, then each constraint

# A sum of squares is kept between these, so that it neither underflows to "feasible" nor overflows.
_TINY = float(np.finfo(float).tiny)
_LARGEST = float(np.finfo(float).max)

# When a pending trial is overdue; see `overdue_after`.
_LEAST_OVERDUE_TRIALS = 8
_OVERDUE_TRIALS_PER_PENDING = 3


class Change(enum.Enum):
    """What happened to a trial."""

    ASKED = enum.auto()
    TOLD = enum.auto()
    WITHDRAWN = enum.auto()


class Event(NamedTuple):
    """One change to one trial."""

    change: Change
    trial: int
    point: bytes  # as it was asked for
    is_given: bool  # whether the user chose it
    evaluated: bytes = b""  # once it is told: the point that was really evaluated
    outputs: Outputs = ()  # as the strategy is told them


class ToldTrials(NamedTuple):
    """The told trials as a table, with the earlier ones first."""

    trials: np.ndarray  # their ids
    evaluations: Evaluations
    violations: np.ndarray
    best_so_far: np.ndarray  # the least feasible value up to each row
    is_in_told_order: bool  # whether the rows are in the order in which their values came


class RunHistory:
    """The events of one run, and what follows from them.

    Trials are numbered from 0 as they are asked for. Every value is kept exactly. With several objectives,
    the incumbent (`best`, `best_point` and `best_trial`) goes by the first.
    """

    def __init__(self, codec: Codec, n_objectives: int, n_constraints: int) -> None:
        self.codec = codec
        self._n_objectives = n_objectives
        self.events: list[Event] = []
        self.pending: dict[int, Event] = {}  # the event that began each pending trial
        self.told: dict[int, Event] = {}  # the event that ended each told trial, in their order
        self.earlier: set[int] = set()  # the told trials that spend no budget
        self.evaluated: set[bytes] = set()  # the points of the told trials
        self.given: Counter[bytes] = Counter()  # how often the user has chosen each point
        self.n_trials = 0
        self.stages_told = 0  # with a staged training, the stages that the told trials have cost
        # The past changes when earlier trials are added or failed ones are taken back, and a strategy must
        # then start again from the trials. This is how many events there were after the last such change.
        self.n_events_at_restart = 0

        self.best = Merit(math.inf, math.inf if n_constraints else 0.0)
        self.best_point = b""  # empty until there is an incumbent
        self.best_trial = 0

        self._checksums = [0]  # of the first 0, 1, 2, ... events, as far as they have been needed
        # For each pending trial, how many trials would be told by its end if all ended in the order of asks.
        self._due_at: dict[int, int] = {}
        self._front_tracker: FrontTracker | None = None
        columns: Any = [
            ("trial", np.int64),
            ("point", f"V{codec.dtype.itemsize}"),
            ("outputs", float, (n_objectives + n_constraints,)),
            ("value", float),
            ("violation", float),
        ]
        self._table = np.zeros(0, columns)  # the told trials, in their order
        self._new_rows: list[tuple[Any, ...]] = []  # they join the table when it is next read

    @property
    def n_told(self) -> int:
        """How many told trials count against the budget."""
        return len(self.told) - len(self.earlier)

    @property
    def n_spent(self) -> int:
        """How many trials count against the budget, be they told or pending."""
        return self.n_told + len(self.pending)

    @property
    def best_feasible_value(self) -> float:
        """The incumbent's value if it is feasible, and else +inf."""
        return self.best.value if self.best.violation == 0 else math.inf

    def ask(self, point: bytes, is_given: bool = False) -> int:
        """Note a new trial, and return its id."""
        trial = self.n_trials
        event = Event(Change.ASKED, trial, point, is_given)
        self.n_trials += 1
        self.pending[trial] = event
        self._due_at[trial] = len(self.told) + len(self.pending)
        if is_given:
            self.given[point] += 1
        self.events.append(event)
        return trial

    def tell(
        self, trial: int, outputs: Outputs, evaluated: bytes | None = None, forecast: Outputs | None = None
    ) -> None:
        """Note a trial's outputs, and the point that was evaluated if that is not the one asked for.

        A trial that was stopped before its end cannot be the best. The strategy is told its `forecast`.
        """
        asked = self._end(trial)
        point = evaluated or asked.point
        for_the_strategy = forecast or outputs
        event = Event(Change.TOLD, trial, asked.point, asked.is_given, point, for_the_strategy)
        for_the_incumbent = outputs if forecast is None else (math.nan, *outputs[1:])
        merit = merit_of(for_the_incumbent, self._n_objectives)
        # A tie goes to the lower id, so that the incumbent does not depend on the order of arrival.
        wins_a_tie = merit == self.best and trial < self.best_trial and self.best_point
        if is_ahead(merit, self.best) or wins_a_tie:
            self.best = merit
            self.best_point = point
            self.best_trial = trial
        self.told[trial] = event
        self.evaluated.add(point)
        self._new_rows.append((trial, point, outputs, *merit))
        self.events.append(event)

    def add_earlier(self, point: bytes, outputs: Outputs) -> None:
        """Note an earlier trial, which comes from another search and spends no budget."""
        trial = self.ask(point, is_given=True)
        self.tell(trial, outputs)
        self.earlier.add(trial)
        self.n_events_at_restart = len(self.events)

    def withdraw(self, trial: int) -> None:
        """Note that a pending trial will not be evaluated, or that a failed one is to be forgotten."""
        is_pending = trial in self.pending
        last_event = self._end(trial) if is_pending else self.told.pop(trial)
        self.events.append(Event(Change.WITHDRAWN, trial, last_event.point, last_event.is_given))
        if not is_pending:
            self._forget_failure(last_event)

    def n_overdue(self) -> int:
        """Count the pending trials that are overdue."""
        return sum(map(self.is_overdue, self.pending))

    def is_overdue(self, trial: int) -> bool:
        """Return whether so many trials have overtaken a pending one that it is presumed lost."""
        n_told_since_due = len(self.told) - self._due_at[trial]
        return n_told_since_due >= overdue_after(len(self.pending))

    def checksum(self, n_events: int) -> int:
        """Return a checksum of the points of the first `n_events` events. It ties a snapshot to them."""
        n_summed = len(self._checksums) - 1
        for event in self.events[n_summed:n_events]:
            self._checksums.append(zlib.crc32(event.evaluated or event.point, self._checksums[-1]))
        return self._checksums[n_events]

    def told_trials(self, is_by_id: bool = False) -> ToldTrials:
        """Return the told trials in the order in which their values came, or else in that of their ids."""
        table = self._whole_table()
        sort_keys = table["trial"] if is_by_id else np.arange(len(table))
        if self.earlier:
            is_earlier = np.isin(table["trial"], list(self.earlier))
            sort_keys = np.where(is_earlier, -1, sort_keys)
        is_in_told_order = bool((np.diff(sort_keys) >= 0).all())
        rows = table if is_in_told_order else table[np.argsort(sort_keys, kind="stable")]

        feasible_values = np.where(rows["violation"] == 0, rows["value"], np.inf)
        return ToldTrials(
            trials=rows["trial"],
            evaluations=self._evaluations_in(rows),
            violations=rows["violation"],
            best_so_far=np.minimum.accumulate(feasible_values),
            is_in_told_order=is_in_told_order,
        )

    def front_tracker(self, told: ToldTrials, front_shape: tuple[int, ...]) -> FrontTracker:
        """Return the fronts of a table from `told_trials`. It needs several objectives.

        A table in the order of telling only grows at its end, so its tracker is kept for the next call.
        """
        kept_tracker = self._front_tracker if told.is_in_told_order else None
        tracker = kept_tracker or FrontTracker(front_shape)
        self._front_tracker = None  # so that an interruption leaves no half-changed tracker behind
        tracker.catch_up(told.evaluations.values, told.violations)
        self._front_tracker = tracker if told.is_in_told_order else None
        return tracker

    def _evaluations_in(self, rows: np.ndarray) -> Evaluations:
        """Split rows of the table into params, values and constraints."""
        points = rows["point"].view(self.codec.dtype)
        leaves = [points[name] for name in points.dtype.names or ()]
        params = self.codec.layout.treedef.unflatten(leaves)
        outputs = rows["outputs"]
        n_objectives = self._n_objectives
        values = outputs[:, :n_objectives] if n_objectives > 1 else outputs[:, 0]
        return Evaluations(params, values, outputs[:, n_objectives:])

    def _forget_failure(self, event: Event) -> None:
        """Undo what followed from a failed trial that has been taken out of `told`."""
        if event.is_given:
            self.given[event.point] -= 1
        self.evaluated = {other.evaluated for other in self.told.values()}
        table = self._whole_table()
        self._table = table[table["trial"] != event.trial]
        self._front_tracker = None
        self.n_events_at_restart = len(self.events)

    def _end(self, trial: int) -> Event:
        """Take a trial out of the pending ones, and return the event that began it."""
        del self._due_at[trial]
        return self.pending.pop(trial)

    def _whole_table(self) -> np.ndarray:
        if self._new_rows:
            table = np.concatenate([self._table, np.array(self._new_rows, self._table.dtype)])
            self._table, self._new_rows = table, []
        return self._table


def pending_and_told(events: Sequence[Event]) -> tuple[dict[int, Event], dict[int, Event]]:
    """Return the trials that are pending after some events and those that are told, with their events."""
    pending: dict[int, Event] = {}
    told: dict[int, Event] = {}
    for event in events:
        if event.change is Change.ASKED:
            pending[event.trial] = event
            continue
        pending.pop(event.trial, None)
        if event.change is Change.TOLD:
            told[event.trial] = event
        else:
            told.pop(event.trial, None)
    return pending, told


def overdue_after(n_pending: int) -> int:
    """Return how many later trials must be told before a pending one is presumed lost.

    The more trials are under way, the more can overtake one that is merely slow. An overdue trial can still
    be told.
    """
    return max(_LEAST_OVERDUE_TRIALS, _OVERDUE_TRIALS_PER_PENDING * n_pending)


def merit_of(outputs: Outputs, n_objectives: int = 1) -> Merit:
    """Return the first objective's value, and the violation: the sum of max(0, g)^2 over the constraints g.

    This does in Python's floats what `mark_failures` and `violation_of` do in JAX.
    """
    value = outputs[0]
    constraints = outputs[n_objectives:]
    has_failed = math.inf in outputs[:n_objectives] or any(map(math.isnan, outputs))
    if has_failed:
        return Merit(math.inf, math.inf if constraints else 0.0)
    worst = max(0.0, *constraints) if constraints else 0.0
    if worst in (0, math.inf):
        return Merit(value, worst)
    violation = sum(g * g for g in constraints if g > 0)
    return Merit(value, min(max(violation, _TINY), _LARGEST))
