"""The trials of one run in numbers: what was asked, what was told, and in which order."""

import enum
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from evojit.running.generation import Evaluations
from evojit.running.host.front import Frontier
from evojit.running.host.points import Codec
from evojit.strategies.incumbent import Merit, is_ahead

Outputs = tuple[float, ...]  # each value that is minimised, then each constraint

_TINY = float(np.finfo(float).tiny)
_LARGEST = float(np.finfo(float).max)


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
    least: np.ndarray  # the best feasible value up to each row
    is_as_told: bool  # whether the rows are in the order in which their values came


class RunHistory:
    """Trials are numbered from 0 as they are asked for. Every value is kept exactly.

    With several objectives, `best` goes by the first.
    """

    def __init__(self, codec: Codec, n_objectives: int, n_constraints: int) -> None:
        self.codec = codec
        self._n_objectives = n_objectives
        self.events: list[Event] = []
        self.pending: dict[int, Event] = {}  # the event that began each pending trial
        self.told: dict[int, Event] = {}  # the event that ended each told trial, in their order
        self.earlier: set[int] = set()  # the told trials that spend no budget
        self.evaluated: set[bytes] = set()
        self.given: Counter[bytes] = Counter()  # how often the user has chosen each point
        self.n_trials = 0
        self.stages_told = 0  # of a staged training: those that the told trials have cost
        # The past changes when earlier trials are added or failed ones taken back. A strategy then restarts.
        self.n_events_at_restart = 0

        self.best = Merit(math.inf, math.inf if n_constraints else 0.0)
        self.best_point = b""
        self.best_trial = 0

        self._checksums = [0]  # of each count of events
        # For each pending trial: how many trials were told or pending when it was asked for, itself included.
        self._due_at: dict[int, int] = {}
        self._frontier: Frontier | None = None
        columns: Any = [
            ("trial", np.int64),
            ("point", f"V{codec.dtype.itemsize}"),
            ("outputs", float, (n_objectives + n_constraints,)),
            ("value", float),
            ("violation", float),
        ]
        self._table = np.zeros(0, columns)
        self._untabled: list[tuple[Any, ...]] = []  # rows that join the table when it is next read

    @property
    def n_told(self) -> int:
        """The told trials that count against the budget."""
        return len(self.told) - len(self.earlier)

    @property
    def n_spent(self) -> int:
        """Those, and the pending trials."""
        return self.n_told + len(self.pending)

    @property
    def least(self) -> float:
        """The best feasible value; +inf before there is one."""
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
        event = Event(Change.TOLD, trial, asked.point, asked.is_given, point, forecast or outputs)
        merit = merit_of(outputs if forecast is None else (math.nan, *outputs[1:]), self._n_objectives)
        # A tie goes to the earlier trial, so that the order of arrival is no matter.
        wins_a_tie = merit == self.best and trial < self.best_trial and self.best_point
        if is_ahead(merit, self.best) or wins_a_tie:
            self.best = merit
            self.best_point = point
            self.best_trial = trial
        self.told[trial] = event
        self.evaluated.add(point)
        self._untabled.append((trial, point, outputs, *merit))
        self.events.append(event)

    def add_earlier(self, point: bytes, outputs: Outputs) -> None:
        """Note a trial of another search."""
        trial = self.ask(point, is_given=True)
        self.tell(trial, outputs)
        self.earlier.add(trial)
        self.n_events_at_restart = len(self.events)

    def withdraw(self, trial: int) -> None:
        """Note that a pending trial will not be evaluated, or that a failed one is to be forgotten."""
        is_pending = trial in self.pending
        last = self._end(trial) if is_pending else self.told.pop(trial)
        self.events.append(Event(Change.WITHDRAWN, trial, last.point, last.is_given))
        if is_pending:
            return
        if last.is_given:
            self.given[last.point] -= 1
        self.evaluated = {event.evaluated for event in self.told.values()}
        table = self._whole_table()
        self._table = table[table["trial"] != trial]
        self._frontier = None
        self.n_events_at_restart = len(self.events)

    def n_overdue(self) -> int:
        """How many of the pending trials are given up for lost."""
        return sum(map(self.is_overdue, self.pending))

    def is_overdue(self, trial: int) -> bool:
        """Whether a pending trial is one of those."""
        return len(self.told) - self._due_at[trial] >= overdue_after(len(self.pending))

    def checksum(self, n_events: int) -> int:
        """Of the first so many events, by which a stored state is known to follow from them."""
        for event in self.events[len(self._checksums) - 1 : n_events]:
            self._checksums.append(zlib.crc32(event.evaluated or event.point, self._checksums[-1]))
        return self._checksums[n_events]

    def told_trials(self, is_by_id: bool = False) -> ToldTrials:
        """The told trials in the order in which their values came, or else in that of their ids."""
        table = self._whole_table()
        places = table["trial"] if is_by_id else np.arange(len(table))
        if self.earlier:
            places = np.where(np.isin(table["trial"], list(self.earlier)), -1, places)
        is_as_told = bool((np.diff(places) >= 0).all())
        ordered = table if is_as_told else table[np.argsort(places, kind="stable")]

        count = self._n_objectives
        points = ordered["point"].view(self.codec.dtype)
        params = self.codec.layout.treedef.unflatten([points[name] for name in points.dtype.names or ()])
        values = ordered["outputs"][:, :count] if count > 1 else ordered["outputs"][:, 0]
        evaluations = Evaluations(params, values, ordered["outputs"][:, count:])
        least = np.minimum.accumulate(np.where(ordered["violation"] == 0, ordered["value"], np.inf))
        return ToldTrials(ordered["trial"], evaluations, ordered["violation"], least, is_as_told)

    def frontier(self, told: ToldTrials, front_shape: tuple[int, ...]) -> Frontier:
        """The front of those trials, with several objectives."""
        kept = self._frontier if told.is_as_told else None
        frontier = kept or Frontier(front_shape)
        self._frontier = None  # in case this is interrupted
        frontier.catch_up(told.evaluations.values, told.violations)
        self._frontier = frontier if told.is_as_told else None
        return frontier

    def _end(self, trial: int) -> Event:
        del self._due_at[trial]
        return self.pending.pop(trial)

    def _whole_table(self) -> np.ndarray:
        if self._untabled:
            table = np.concatenate([self._table, np.array(self._untabled, self._table.dtype)])
            self._table, self._untabled = table, []
        return self._table


def standing_after(events: Sequence[Event]) -> tuple[dict[int, Event], dict[int, Event]]:
    """The trials that are pending after some events, and those that are told."""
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
    """A trial is given up for lost once so many later ones have been told. It can still be told."""
    return max(8, 3 * n_pending)


def merit_of(outputs: Outputs, n_objectives: int = 1) -> Merit:
    """What `mark_failures` and `violation_of` make of one point's outputs, in Python's floats."""
    value = outputs[0]
    constraints = outputs[n_objectives:]
    if math.inf in outputs[:n_objectives] or any(map(math.isnan, outputs)):
        return Merit(math.inf, math.inf if constraints else 0.0)
    worst = max(0.0, *constraints) if constraints else 0.0
    if worst in (0, math.inf):
        return Merit(value, worst)
    violation = sum(g * g for g in constraints if g > 0)
    return Merit(value, min(max(violation, _TINY), _LARGEST))
