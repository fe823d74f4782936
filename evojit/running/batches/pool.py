"""All the runs of a batch, on the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.packing import Packing, Rows
from evojit.running.call import Call
from evojit.running.generation import Evaluations, Run
from evojit.running.interrupts import uninterrupted
from evojit.running.notes import feasible_value, measured_runs, where_leading
from evojit.running.reporting import Findings, make_result, traced_findings
from evojit.running.result import Log, Result, Stop
from evojit.running.schedule import Schedule
from evojit.running.stages.lanes import Ended
from evojit.space import float_dtype
from evojit.strategies.base import Best, Kernel, Strategy
from evojit.strategies.fronts import Front


class Record(NamedTuple):
    """What the host keeps of a run. With `best` in it, the result needs no program of its own."""

    run: Run
    best: Best
    front: Front | None = None  # with several objectives, as is the next
    latest: Any = None  # the run's note


class Pool:
    """A row for each run. What is left to do follows from the rows alone, so they are a whole checkpoint."""

    def __init__(self, packing: Packing, num_runs: int, schedule: Schedule) -> None:
        self.packing, self.num_runs = packing, num_runs
        self.rows = {name: np.zeros((num_runs, length), name) for name, length in packing.lengths.items()}
        self.records: Any = packing.views(self.rows)
        self.reschedule(schedule)
        # Of runs that did not get here by whole generations: "skipped", the evaluations that their count of
        # generations overstates, and their "history" until then, with NaN after, at "history_evaluations".
        self.carried: dict[str, np.ndarray] = {}
        self.record: Evaluations | None = None
        self.stage_columns: dict[str, np.ndarray] = {}  # if the objective is staged, two fields of `Log`
        self.n_earlier = 0  # the rows at its start that hold the trials of `warm_start`

    def reschedule(self, schedule: Schedule) -> None:
        """Follow this schedule, with nothing noted yet."""
        self.schedule = schedule
        shape = (self.num_runs, schedule.marks.size, *self.latest().shape[1:])
        self.noted = np.full(shape, np.inf, float_dtype())

    def latest(self) -> np.ndarray:
        """Each run's note where it is now."""
        return feasible_value(self.records.best, np) if self.records.latest is None else self.records.latest

    def take(self, runs: np.ndarray) -> Rows:
        """A copy of some runs' rows."""
        return {name: matrix[runs] for name, matrix in self.rows.items()}

    def put(self, runs: np.ndarray, rows: Rows, marks: slice = slice(0), noted: Any = np.inf) -> int:
        """Store some runs' rows and their notes at some marks, and count the generations that settles."""
        before = self.left(runs).sum()
        is_new = self.schedule.marks[marks] > self.records.run.generation[runs, None]
        with uninterrupted():
            self.noted[runs, marks] = where_leading(is_new, noted, self.noted[runs, marks])
            for name, matrix in self.rows.items():
                matrix[runs] = rows[name]
        return int(before - self.left(runs).sum())

    def left(self, runs: Any = slice(None)) -> np.ndarray:
        """The generations that each run may still make."""
        run = self.records.run
        return np.where(run.stopped[runs], 0, self.schedule.generations - run.generation[runs])

    def generation(self, runs: Any = slice(None)) -> int:
        """The lowest generation among those of the runs that are unfinished, or else the budget's end."""
        return self.schedule.generations - int(self.left(runs).max())

    def unstopped_at(self, generation: int) -> np.ndarray:
        """The runs that had not stopped by a generation, wherever they are now."""
        return np.flatnonzero(~self.records.run.stopped | (self.records.run.generation > generation))

    def keep_record(
        self, budget: int, n_constraints: int, earlier: Evaluations | None, stages: int | None
    ) -> None:
        """Make room for every evaluation, after the earlier trials. A staged one may end after one stage."""
        self.n_earlier = 0 if earlier is None else len(earlier.values)
        best = self.records.best
        rows = self.num_runs, self.n_earlier + budget * (stages or 1)
        if stages is not None:
            self.stage_columns = {"stages": np.zeros(rows, np.int32), "is_stopped": np.zeros(rows, bool)}
        self.record = Evaluations(
            params=jax.tree.map(lambda leaf: np.repeat(leaf[:, None], rows[1], 1), best.params),
            values=np.full((*rows, *best.value.shape[1:]), np.nan, float_dtype()),
            constraints=np.full((*rows, n_constraints), np.nan, float_dtype()),
        )
        if earlier is not None:
            for kept, given in zip(jax.tree.leaves(self.record), jax.tree.leaves(earlier), strict=True):
                kept[:, : self.n_earlier] = given

    def keep(self, runs: np.ndarray, places: np.ndarray, is_real: np.ndarray, made: Evaluations) -> None:
        """Put some runs' evaluations in the record, if there is one. Their places count from their first."""
        if self.record is None:
            return
        where = tuple(index[is_real] for index in np.broadcast_arrays(runs[:, None], self.n_earlier + places))
        has_failed = ~(np.atleast_3d(made.values) < np.inf).all(-1) | np.isnan(made.constraints).any(-1)
        marked = made._replace(values=where_leading(has_failed, np.nan, made.values))
        for kept, new in zip(jax.tree.leaves(self.record), jax.tree.leaves(marked), strict=True):
            kept[where] = new[is_real]

    def keep_ended(self, runs: np.ndarray, log: Ended) -> None:
        """Put the staged trials that ended in a generation in the record, before the runs' rows are put."""
        n_slots = log.stages[0].size  # the ticks times the lanes
        ended = jax.tree.map(lambda leaf: leaf.reshape(len(runs), n_slots, *leaf.shape[3:]), log)
        is_real = ended.stages > 0
        places = self.records.run.trainings.n_ended[runs, None] + np.cumsum(is_real, axis=1) - 1
        self.keep(runs, places, is_real, Evaluations(ended.params, ended.values, ended.constraints))
        rows = runs[np.nonzero(is_real)[0]], self.n_earlier + places[is_real]
        for name, column in self.stage_columns.items():
            column[rows] = getattr(ended, name)[is_real]

    def arrays(self) -> dict[str, Any]:
        """Everything that a checkpoint must hold, as views that can be written to."""
        return {
            **self.records._asdict(),
            "noted": self.noted,
            "earlier": self.carried,
            **self.record_arrays(),
        }

    def record_arrays(self) -> dict[str, Any]:
        """Those of them that have a row for each trial."""
        return {"record": self.record, "stages": self.stage_columns}

    def result(self, call: Call, strategy: Strategy, interruption: Stop = Stop.UNFINISHED) -> Result:
        """The result in JAX arrays, with `interruption` as the stop reason of the unfinished runs."""
        has_target = not np.isnan(call.target)
        of_all = make_result(
            self._findings(call, strategy.kernel), strategy, has_target, call.maximize, interruption
        )
        # A copy, since a CPU device may share memory with NumPy, and the pool goes on changing.
        copied = jax.tree.map(lambda leaf: np.array(leaf if call.is_batch else leaf[0]), of_all)
        result = jax.device_put(copied)

        # The rows hold random keys as their bits.
        run = self.records.run
        trainings = run.trainings and run.trainings._replace(best_carry=result.best_carry)
        with_bits = self.records._replace(run=run._replace(state=result.state, trainings=trainings))
        typed = self.packing.typed(with_bits).run
        has_carry = trainings is not None and trainings.has_best_carry.any()
        best_carry = typed.trainings.best_carry if has_carry else None
        return dataclasses.replace(result, state=typed.state, best_carry=best_carry)

    def _findings(self, call: Call, kernel: Kernel) -> Findings:
        records = self.records
        is_ahead = self.schedule.marks > records.run.generation[:, None]
        noted = where_leading(is_ahead, self.latest()[:, None], self.noted)
        skipped = self.carried.get("skipped", 0)
        known = call.n_known_or_forbidden
        findings = traced_findings(
            kernel, records.run, records.best, noted, self.schedule, np, skipped, known
        )
        if self.carried:
            history = self.carried["history"]
            findings = findings._replace(history=np.where(np.isnan(history), findings.history, history))
        if self.record is not None:
            n_own = records.run.trainings.n_ended if self.stage_columns else findings.evaluations
            findings = findings._replace(
                record=Log(*self.record, self.n_earlier + n_own, **self.stage_columns)
            )
        if records.front is None:
            return findings
        # The kernel's reference point comes in only here, so what a checkpoint holds does not depend on it.
        reference = call.reference or kernel.reference_point
        volumes = jax.device_get(measured_runs(findings.history, records.latest, reference))
        return findings.with_front(records.front, *volumes)
