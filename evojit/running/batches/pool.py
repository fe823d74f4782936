"""All the runs of a batch, on the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.packing import Packing, Rows
from evojit.running.call import Call
from evojit.running.generation import Evaluations, Run
from evojit.running.interrupts import uninterrupted
from evojit.running.reporting import Findings, make_result, traced_findings
from evojit.running.result import Log, Result, Stop
from evojit.running.schedule import Schedule
from evojit.running.scores import feasible_value, hypervolumes_of_batch, where_leading
from evojit.running.stages.lanes import EndedTrials
from evojit.space import float_dtype
from evojit.strategies.base import Best, Kernel, Strategy
from evojit.strategies.fronts import Front


class PooledRun(NamedTuple):
    """What the pool keeps of one run. Checkpoints store its fields by name.

    Attributes:
        best: the run's best point. It is kept beside the state so that making a result needs no program.
        front: the run's front, or None with one objective.
        latest: the run's present score, or None with one objective, where the score follows from `best`.
    """

    run: Run
    best: Best
    front: Front | None = None
    latest: Any = None


class Pool:
    """All the runs of a batch. What is left to do follows from these arrays, so they are a whole checkpoint.

    In the methods, `runs` holds the indices of some runs.

    Attributes:
        rows: the packed runs, as a matrix for each dtype with a row for each run.
        records: a `PooledRun` of views into `rows`, with a leading axis of runs. It has nothing to do
            with `record=`, which fills `trials`.
        scores: each run's score at each mark of the schedule, or +inf where it has not been taken.
        carried: empty unless the runs made evaluations outside the generations of this schedule, as initial
            points or before a resume. "skipped" is then by how much generations times population size
            overstates each run's evaluations. "history" is each run's history up to those evaluations, with
            NaN after them, at the counts in "history_evaluations".
        trials: every evaluation of each run if the call has `record`, and None otherwise.
        stage_columns: the fields `stages` and `is_stopped` of `Log`, if staged trials are recorded.
        n_earlier: how many of each run's first `trials` come from `warm_start`.
    """

    def __init__(self, packing: Packing, num_runs: int, schedule: Schedule) -> None:
        self.packing = packing
        self.num_runs = num_runs
        self.rows = {dtype: np.zeros((num_runs, length), dtype) for dtype, length in packing.lengths.items()}
        self.records: Any = packing.views(self.rows)
        self.reschedule(schedule)
        self.carried: dict[str, np.ndarray] = {}
        self.trials: Evaluations | None = None
        self.stage_columns: dict[str, np.ndarray] = {}
        self.n_earlier = 0

    def reschedule(self, schedule: Schedule) -> None:
        """Switch to this schedule, and clear the scores."""
        self.schedule = schedule
        score_shape = self.current_scores().shape[1:]
        self.scores = np.full((self.num_runs, schedule.marks.size, *score_shape), np.inf, float_dtype())

    def current_scores(self) -> np.ndarray:
        """Return each run's score at the generation where it now stands."""
        return feasible_value(self.records.best, np) if self.records.latest is None else self.records.latest

    def take(self, runs: np.ndarray) -> Rows:
        """Return a copy of some runs' rows."""
        return {dtype: matrix[runs] for dtype, matrix in self.rows.items()}

    def put(self, runs: np.ndarray, rows: Rows, marks: slice = slice(0), scores: Any = np.inf) -> int:
        """Store some runs' new rows, and their scores at a slice of the marks.

        Returns:
            How many generations fewer these runs have left. A run that has stopped has none left.
        """
        left_before = self.generations_left(runs).sum()
        # A run that had already passed a mark keeps the score that it had there.
        is_new = self.schedule.marks[marks] > self.records.run.generation[runs, None]
        with uninterrupted():
            self.scores[runs, marks] = where_leading(is_new, scores, self.scores[runs, marks])
            for dtype, matrix in self.rows.items():
                matrix[runs] = rows[dtype]
        return int(left_before - self.generations_left(runs).sum())

    def generations_left(self, runs: Any = slice(None)) -> np.ndarray:
        """Return how many generations each run may still make."""
        run = self.records.run
        return np.where(run.stopped[runs], 0, self.schedule.generations - run.generation[runs])

    def lowest_generation(self, runs: Any = slice(None)) -> int:
        """Return the lowest generation of any unfinished run among these, or else the budget's end."""
        return self.schedule.generations - int(self.generations_left(runs).max())

    def unstopped_at(self, generation: int) -> np.ndarray:
        """Return the runs that had not stopped by this generation, even if they have stopped since."""
        return np.flatnonzero(~self.records.run.stopped | (self.records.run.generation > generation))

    def start_recording(
        self, budget: int, n_constraints: int, earlier: Evaluations | None, stages: int | None
    ) -> None:
        """Make room in `trials` for every evaluation, and put the trials of `warm_start` at the front."""
        self.n_earlier = 0 if earlier is None else len(earlier.values)
        # A staged trial may end after one stage, so there can be as many trials as the budget has stages.
        n_trials = self.n_earlier + budget * (stages or 1)
        shape = self.num_runs, n_trials
        if stages is not None:
            self.stage_columns = {"stages": np.zeros(shape, np.int32), "is_stopped": np.zeros(shape, bool)}
        best = self.records.best  # This gives the shapes of a point and of a value.
        self.trials = Evaluations(
            params=jax.tree.map(lambda leaf: np.repeat(leaf[:, None], n_trials, 1), best.params),
            values=np.full((*shape, *best.value.shape[1:]), np.nan, float_dtype()),
            constraints=np.full((*shape, n_constraints), np.nan, float_dtype()),
        )
        if earlier is not None:
            for kept, given in zip(jax.tree.leaves(self.trials), jax.tree.leaves(earlier), strict=True):
                kept[:, : self.n_earlier] = given

    def record_trials(
        self, runs: np.ndarray, numbers: np.ndarray, is_real: np.ndarray, evaluations: Evaluations
    ) -> None:
        """Put some runs' evaluations into `trials`, if the pool is recording. A failure gets the value NaN.

        Args:
            numbers: the number of each evaluation within its run, not counting the trials of `warm_start`.
            is_real: whether each entry holds an evaluation. The others are ignored.
            evaluations: arrays with leading axes of runs and entries, like the two arguments before.
        """
        if self.trials is None:
            return
        run_of_entry, row_of_entry = np.broadcast_arrays(runs[:, None], self.n_earlier + numbers)
        places = run_of_entry[is_real], row_of_entry[is_real]
        has_values = (np.atleast_3d(evaluations.values) < np.inf).all(-1)
        has_failed = ~has_values | np.isnan(evaluations.constraints).any(-1)
        marked = evaluations._replace(values=where_leading(has_failed, np.nan, evaluations.values))
        for kept, new in zip(jax.tree.leaves(self.trials), jax.tree.leaves(marked), strict=True):
            kept[places] = new[is_real]

    def record_staged_trials(self, runs: np.ndarray, log: EndedTrials) -> None:
        """Put the staged trials that ended in one generation into `trials`.

        Call this before `put` stores that generation, since the trials are numbered on from the old count.
        """
        n_entries = log.stages[0].size  # There is one for each tick and lane.
        ended = jax.tree.map(lambda leaf: leaf.reshape(len(runs), n_entries, *leaf.shape[3:]), log)
        is_real = ended.stages > 0
        numbers = self.records.run.trainings.n_ended[runs, None] + np.cumsum(is_real, axis=1) - 1
        self.record_trials(runs, numbers, is_real, Evaluations(ended.params, ended.values, ended.constraints))
        places = runs[np.nonzero(is_real)[0]], self.n_earlier + numbers[is_real]
        for name, column in self.stage_columns.items():
            column[places] = getattr(ended, name)[is_real]

    def arrays(self) -> dict[str, Any]:
        """Return everything that a checkpoint must hold, as writable views under their stored names.

        Those names are older than the attributes. In particular "earlier" is not the trials of `warm_start`.
        """
        return {
            **self.records._asdict(),
            "noted": self.scores,
            "earlier": self.carried,
            **self.trial_arrays(),
        }

    def trial_arrays(self) -> dict[str, Any]:
        """Return the part of `arrays` that has an entry for each trial."""
        return {"record": self.trials, "stages": self.stage_columns}

    def result(self, call: Call, strategy: Strategy, interruption: Stop = Stop.UNFINISHED) -> Result:
        """Return the result in JAX arrays, with `interruption` as the stop reason of the unfinished runs."""
        has_target = not np.isnan(call.target)
        findings = self._findings(call, strategy.kernel)
        on_host = make_result(findings, strategy, has_target, call.maximize, interruption)
        # The arrays are copied, since a CPU device may share memory with NumPy and the pool goes on changing.
        copied = jax.tree.map(lambda leaf: np.array(leaf if call.is_batch else leaf[0]), on_host)
        return self._with_typed_keys(jax.device_put(copied))

    def _with_typed_keys(self, result: Result) -> Result:
        """Restore the random keys in a result's state and best carry, which the rows hold as plain bits.

        The packing knows which leaves of a `PooledRun` are keys, so both are put into one and taken out
        again. The best carry becomes None if no run has one.
        """
        run = self.records.run
        trainings = None if run.trainings is None else run.trainings._replace(best_carry=result.best_carry)
        with_bits = self.records._replace(run=run._replace(state=result.state, trainings=trainings))
        typed = self.packing.typed(with_bits).run
        has_carry = trainings is not None and trainings.has_best_carry.any()
        best_carry = typed.trainings.best_carry if has_carry else None
        return dataclasses.replace(result, state=typed.state, best_carry=best_carry)

    def _findings(self, call: Call, kernel: Kernel) -> Findings:
        records = self.records
        # At the marks that a run has not reached, its history shows its present score.
        is_mark_ahead = self.schedule.marks > records.run.generation[:, None]
        scores = where_leading(is_mark_ahead, self.current_scores()[:, None], self.scores)
        findings = traced_findings(
            kernel,
            records.run,
            records.best,
            scores,
            self.schedule,
            np,
            n_skipped=self.carried.get("skipped", 0),
            n_known=call.n_known_or_forbidden,
        )
        if self.carried:
            carried = self.carried["history"]
            findings = findings._replace(history=np.where(np.isnan(carried), findings.history, carried))
        if self.trials is not None:
            n_own_trials = records.run.trainings.n_ended if self.stage_columns else findings.evaluations
            log = Log(*self.trials, self.n_earlier + n_own_trials, **self.stage_columns)
            findings = findings._replace(record=log)
        if records.front is None:
            return findings
        # The kernel's reference point is used only here, so what a checkpoint holds does not depend on it.
        reference = call.reference or kernel.reference_point
        volumes = jax.device_get(hypervolumes_of_batch(findings.history, records.latest, reference))
        return findings.with_front(records.front, *volumes)
