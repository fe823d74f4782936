"""All the runs of a batch, on the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.running.batches.packing import Packing, Rows
from evojit.running.call import Call
from evojit.running.generation import Evaluations, Run
from evojit.running.interrupts import uninterrupted
from evojit.running.notes import feasible_value, measured_runs, where_leading
from evojit.running.result import Log, Result, Stop, in_own_sign, make_result, with_front
from evojit.running.schedule import Schedule
from evojit.space import float_dtype
from evojit.strategies.base import Best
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
        self.earlier: dict[str, np.ndarray] = {}
        self.record: Evaluations | None = None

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

    def keep_record(self, budget: int, n_constraints: int) -> None:
        """Make room for every evaluation."""
        values, constraints = (
            np.full((self.num_runs, budget, *shape), np.nan, float_dtype())
            for shape in (self.records.best.value.shape[1:], (n_constraints,))
        )
        params = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], budget, 1), self.records.best.params)
        self.record = Evaluations(params, values, constraints)

    def keep(self, runs: np.ndarray, places: np.ndarray, is_real: np.ndarray, made: Evaluations) -> None:
        """Put some runs' evaluations at their places in the record, if there is one."""
        if self.record is not None:
            where = tuple(index[is_real] for index in np.broadcast_arrays(runs[:, None], places))
            outputs = np.dstack([made.values, made.constraints])
            made = made._replace(values=where_leading(np.isnan(outputs).any(-1), np.nan, made.values))
            jax.tree.map(lambda kept, new: kept.__setitem__(where, new[is_real]), self.record, made)

    def arrays(self) -> dict[str, Any]:
        """Everything that a checkpoint must hold, as views that can be written to."""
        return {**self.records._asdict(), "noted": self.noted, "earlier": self.earlier, "record": self.record}

    def result(self, call: Call, stop: Stop = Stop.UNFINISHED) -> Result:
        """The result in JAX arrays, with `stop` as the reason of the runs that are unfinished."""
        records, has_target = self.records, not np.isnan(call.target)
        is_ahead = self.schedule.marks > records.run.generation[:, None]
        noted = where_leading(is_ahead, self.latest()[:, None], self.noted)
        result: Any = make_result(
            records.run, records.best, noted, self.schedule, call.layout, has_target, np
        )
        reasons = np.where(result._stop == Stop.UNFINISHED, np.int32(stop), result._stop)
        result = dataclasses.replace(result, _stop=reasons)
        if self.earlier:
            evaluations, history = result.evaluations - self.earlier["skipped"], self.earlier["history"]
            result = dataclasses.replace(
                result,
                evaluations=evaluations,
                evaluations_to_target=np.where(records.run.reached, evaluations, -1),
                history=np.where(np.isnan(history), result.history, history),
            )
        if records.front is not None:
            volumes = jax.device_get(measured_runs(result.history, records.latest, call.reference))
            result = with_front(result, records.front, *volumes)
        if self.record is not None:
            result = dataclasses.replace(result, _record=Log(*self.record, result.evaluations))
        result = in_own_sign(result, call.maximize)
        # A copy, since a CPU device may share memory with NumPy, and the pool goes on changing.
        result = jax.device_put(
            jax.tree.map(lambda leaf: np.array(leaf if call.is_batch else leaf[0]), result)
        )
        records = records._replace(run=records.run._replace(state=result.state))
        return dataclasses.replace(result, state=self.packing.typed(records).run.state)
