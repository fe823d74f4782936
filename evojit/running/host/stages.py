"""What the trials of a staged training have cost, and where they are stopped, for one run on the host.

Both follow from the table of trials alone, so every process that shares a journal sees the same. A trial's
*curve* is its value after each stage. `running/stages/halving.py` defines marks, rungs and forecasts.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from evojit.running.host.history import RunHistory
from evojit.running.stages import halving
from evojit.running.stages.halving import Curves
from evojit.running.stages.python_trial import Rung, is_stopped
from evojit.storage.trials import Status, TrialRecord


class StagedTrials:
    """A view of a run's trials, which always reads them as they are now.

    Args:
        trials: the store's own list, by id.
        stages: how many stages a whole training has.

    Attributes:
        sign: the factor that turns a value in the objective's own sign into one to minimise, and back.
    """

    def __init__(
        self,
        trials: Sequence[TrialRecord],
        history: RunHistory,
        stages: int,
        is_maximised: bool,
        has_constraints: bool,
    ) -> None:
        self._trials = trials
        self._history = history
        self._stages = stages
        self._has_constraints = has_constraints
        marks = halving.marks_of(stages)
        _, _, stages_of_rungs = halving.at_rungs(marks)
        self._marks = marks.tolist()
        self._stages_of_rungs = stages_of_rungs.tolist()
        self.sign = -1.0 if is_maximised else 1.0

    def trainings_spent(self) -> int:
        """Return the stages that all trials have gone through, in whole trainings, rounded up."""
        stages_pending = sum(self._trials[trial].stages or 0 for trial in self._history.pending)
        return math.ceil((self._history.stages_told + stages_pending) / self._stages)

    def trainings_committed(self) -> int:
        """Return the trainings that will be spent if every pending trial goes on to its last stage."""
        return math.ceil(self._history.stages_told / self._stages) + len(self._history.pending)

    def costs_of(self, trials: Iterable[int]) -> np.ndarray:
        """Return the running total of the trainings that some told trials have cost, rounded up."""
        stages = np.cumsum([self._trials[trial].stages or 0 for trial in trials], dtype=int)
        return (stages + self._stages - 1) // self._stages

    def is_stopped(self, trial: int, curve: Sequence[float]) -> bool:
        """Return whether a pending trial is stopped now, given its curve in the objective's own sign."""
        if len(curve) not in self._stages_of_rungs:
            return False
        others = [self._trials[other].curve for other in self._running() if other != trial]
        return is_stopped(self._rungs([curve, *others]), [self.sign * value for value in curve])

    def forecast(self, curve: Sequence[float]) -> float:
        """Return the final value that a stopped trial's curve promised, in the objective's own sign."""
        (rung,) = (rung for rung in self.rungs() if rung.stage == len(curve))
        previous = curve[int(rung.previous_mark) - 1]
        return self.sign * rung.forecast(self.sign * previous, self.sign * curve[-1])

    def rungs(self) -> list[Rung]:
        """Return the rungs for a trial that begins now, in Python's numbers, which a worker can take."""
        return self._rungs([self._trials[trial].curve for trial in self._running()])

    def _running(self) -> list[int]:
        """Return the pending trials that are not overdue."""
        return [trial for trial in self._history.pending if not self._history.is_overdue(trial)]

    def _rungs(self, running: list[Sequence[float]]) -> list[Rung]:
        """Compute the rungs from the latest told trials, the incumbent, and the running trials' curves."""
        latest = itertools.islice(reversed(self._history.told), halving.N_REMEMBERED)
        ended = self._curves([self._trials[trial] for trial in latest])
        finished = [trial for trial in self._trials if self._final_value(trial) < math.inf]
        incumbent = self._curves([min(finished, key=self._final_value)] if finished else [])
        # With constraints the best running trial may be infeasible, so it is no reason to stop the others.
        halves_the_running = not self._has_constraints
        with np.errstate(invalid="ignore"):  # missing values are inf, and their differences NaN
            all_rungs = halving.rungs_from(
                self._stages, ended, incumbent, self._at_marks(running), halves_the_running, np
            )
        columns = [field.tolist() for field in all_rungs]
        return [Rung(*fields) for fields in zip(*columns, strict=True)]

    def _curves(self, trials: list[TrialRecord]) -> Curves:
        finals = [self._final_value(trial) for trial in trials] or [math.inf]
        return Curves(self._at_marks([trial.curve for trial in trials]), np.array(finals))

    def _at_marks(self, curves: list[Sequence[float]]) -> np.ndarray:
        """Return a row for each curve with its values to minimise at the marks, and +inf where it has none.

        If there is no curve, the table has one row of +inf.
        """
        rows = [
            [curve[mark - 1] if mark <= len(curve) else math.nan for mark in self._marks]
            for curve in curves or [()]
        ]
        values = self.sign * np.array(rows, float)
        return np.where(np.isnan(values), np.inf, values)

    def _final_value(self, trial: TrialRecord) -> float:
        """Return the last value to minimise of a feasible trial whose whole curve is known, and else +inf."""
        has_finished = trial.status is Status.DONE and len(trial.curve) == self._stages
        if not has_finished or any(g > 0 for g in trial.constraints):
            return math.inf
        return self.sign * trial.values[0]
