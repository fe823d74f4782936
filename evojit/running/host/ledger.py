"""The trials of one run: what was asked, what was told, and in which order."""

import math
from typing import Any, NamedTuple

import numpy as np

from evojit.running.generation import Evaluations
from evojit.running.host.front import Frontier
from evojit.running.host.points import Codec
from evojit.strategies.incumbent import Outcome, is_ahead

Outputs = tuple[float, ...]  # each value that is minimised, then each constraint


class Event(NamedTuple):
    """A trial was asked for or, with `outputs`, told."""

    trial: int
    point: bytes
    outputs: Outputs | None = None
    is_given: bool = False  # whether the user chose the point
    is_cancelled: bool = False


class Ledger:
    """Trials are numbered from 0 as they are asked for. Every value is kept exactly.

    With several objectives, a front has values of `front_shape`, and `best` goes by the first objective.
    """

    def __init__(self, codec: Codec, n_constraints: int, front_shape: tuple[int, ...] = ()) -> None:
        self.codec, self._front_shape = codec, front_shape
        self._n_objectives = front_shape[1] if front_shape else 1
        self._frontier: Frontier | None = None
        self.events: list[Event] = []
        self.under_way: dict[int, bytes] = {}
        self.owners: dict[int, str | None] = {}  # of the trials under way: the process that evaluates each
        self.points: set[bytes] = set()
        self.given: list[bytes] = []
        self.asked = self.told = 0
        self.best, self.best_point = Outcome(math.inf, math.inf if n_constraints else 0.0), b""
        self._best_trial = 0
        self._told_before: dict[int, int] = {}  # the values that will have come when all earlier trials have
        columns: Any = [
            ("trial", np.int64),
            ("point", f"V{codec.dtype.itemsize}"),
            ("outputs", float, (self._n_objectives + n_constraints,)),
        ]
        self._rows = np.zeros(16, [*columns, ("violation", float), ("feasible", float), ("least", float)])

    def ask(self, point: bytes, owner: str | None = None, is_given: bool = False) -> int:
        """Note a new trial, and return its number."""
        trial, self.asked = self.asked, self.asked + 1
        self.under_way[trial], self.owners[trial] = point, owner
        self._told_before[trial] = self.told + len(self.under_way)
        self.points.add(point)
        self.given += [point] * is_given
        self.events.append(Event(trial, point, None, is_given))
        return trial

    def tell(self, trial: int, outputs: Outputs) -> None:
        """Note a trial's outputs."""
        point, outcome = self.withdraw(trial), outcome_of(outputs, self._n_objectives)
        # A tie goes to the earlier trial, so that the order of arrival is no matter.
        is_tie = outcome == self.best and trial < self._best_trial
        if is_ahead(outcome, self.best) or (is_tie and self.best_point):
            self.best, self.best_point, self._best_trial = outcome, point, trial
        if self.told == len(self._rows):
            self._rows = np.resize(self._rows, 2 * self.told)
        count = self._n_objectives
        kept = (math.nan,) * count + outputs[count:] if any(map(math.isnan, outputs)) else outputs
        feasible = outcome.value if outcome.violation == 0 else math.inf
        self._rows[self.told] = trial, point, kept, outcome.violation, feasible, self.least
        self.told += 1
        self.events.append(Event(trial, point, outputs))

    def cancel(self, trial: int) -> None:
        """Note that a trial's point will not be evaluated."""
        self.events.append(Event(trial, self.withdraw(trial), is_cancelled=True))

    def withdraw(self, trial: int) -> bytes:
        """Take a trial off those under way, and return its point."""
        del self.owners[trial], self._told_before[trial]
        return self.under_way.pop(trial)

    @property
    def least(self) -> float:
        """The best feasible value; +inf before there is one."""
        return self.best.value if self.best.violation == 0 else math.inf

    def overdue(self) -> int:
        """How many of the trials under way are given up for lost."""
        patience = overdue_after(len(self.under_way))
        return sum(self.told - before >= patience for before in self._told_before.values())

    def expected(self) -> int:
        """The trials that are told, or under way and not overdue."""
        return self.told + len(self.under_way) - self.overdue()

    def evaluations(self, is_ordered: bool) -> tuple[Evaluations, np.ndarray]:
        """The told trials as they came in, or else by number; and the best feasible value after each."""
        rows, count = self._told_rows(is_ordered)[0], self._n_objectives
        points, values = (
            rows["point"].view(self.codec.dtype),
            rows["outputs"][:, slice(count) if count > 1 else 0],
        )
        params = self.codec.layout.treedef.unflatten([points[name] for name in points.dtype.names or ()])
        return Evaluations(params, values, rows["outputs"][:, count:]), rows["least"]

    def frontier(self, is_ordered: bool = False) -> Frontier:
        """The front of those same evaluations, with several objectives."""
        rows, is_sorted_anew = self._told_rows(is_ordered)
        frontier = None if is_sorted_anew else self._frontier
        frontier, self._frontier = frontier or Frontier(self._front_shape), None  # dropped if interrupted
        frontier.catch_up(rows["outputs"][:, : self._n_objectives], rows["violation"])
        self._frontier = None if is_sorted_anew else frontier
        return frontier

    def _told_rows(self, is_ordered: bool) -> tuple[np.ndarray, bool]:
        """The rows, and whether their order is another than that in which they came."""
        rows = self._rows[: self.told]
        if not (is_ordered and (np.diff(rows["trial"]) < 0).any()):
            return rows, False
        rows = rows[np.argsort(rows["trial"], kind="stable")]
        rows["least"] = np.minimum.accumulate(rows["feasible"])
        return rows, True


def overdue_after(under_way: int) -> int:
    """A trial is given up for lost once so many later ones have been told. It can still be told."""
    return max(8, 3 * under_way)


def outcome_of(outputs: Outputs, n_objectives: int = 1) -> Outcome:
    """What `mark_failures` and `violation_of` make of one point's outputs, in Python's floats."""
    value, constraints = outputs[0], outputs[n_objectives:]
    if math.inf in outputs[:n_objectives] or any(map(math.isnan, outputs)):
        return Outcome(math.inf, math.inf if constraints else 0.0)
    worst = max([0.0, *constraints])
    if worst in (0, math.inf):
        return Outcome(value, worst)
    info = np.finfo(float)
    return Outcome(
        value, min(max(sum(g * g for g in constraints if g > 0), float(info.tiny)), float(info.max))
    )
