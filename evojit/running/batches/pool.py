"""All the runs of a batch, on the host."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.running.batches.packing import Packing, Rows
from evojit.running.generation import Run, feasible_value
from evojit.running.result import Result, make_result
from evojit.running.schedule import Schedule
from evojit.space import Layout, float_dtype
from evojit.strategies.base import Best


class Record(NamedTuple):
    """What the host keeps of a run. With `best` in it, the result needs no program of its own."""

    run: Run
    best: Best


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

    def reschedule(self, schedule: Schedule) -> None:
        """Follow this schedule, with nothing noted yet."""
        self.schedule = schedule
        self.noted = np.full((self.num_runs, schedule.marks.size), np.inf, float_dtype())

    def take(self, runs: np.ndarray) -> Rows:
        """A copy of some runs' rows."""
        return {name: matrix[runs] for name, matrix in self.rows.items()}

    def put(self, runs: np.ndarray, rows: Rows, marks: slice = slice(0), noted: Any = np.inf) -> int:
        """Store some runs' rows and their values at some marks, and count the generations that settles."""
        before = self.left(runs).sum()
        is_new = self.schedule.marks[marks] > self.records.run.generation[runs, None]
        with uninterrupted():
            self.noted[runs, marks] = np.where(is_new, noted, self.noted[runs, marks])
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

    def arrays(self) -> dict[str, Any]:
        """Everything that a checkpoint must hold, as views that can be written to."""
        return {**self.records._asdict(), "noted": self.noted, "earlier": self.earlier}

    def result(
        self, layout: Layout, has_target: bool, is_batch: bool, records: Any = None, pending: Any = 0
    ) -> Result:
        """The result in JAX arrays. `records` and `pending` evaluations add an unfinished generation."""
        records = self.records if records is None else records
        is_ahead = self.schedule.marks > records.run.generation[:, None]
        noted = np.where(is_ahead, feasible_value(records.best, np)[:, None], self.noted)
        result: Any = make_result(records.run, records.best, noted, self.schedule, layout, has_target, np)
        result = dataclasses.replace(result, evaluations=result.evaluations + pending)
        if self.earlier:
            evaluations, history = result.evaluations - self.earlier["skipped"], self.earlier["history"]
            result = dataclasses.replace(
                result,
                evaluations=evaluations,
                evaluations_to_target=np.where(records.run.reached, evaluations, -1),
                history=np.where(np.isnan(history), result.history, history),
            )
        result = jax.device_put(jax.tree.map(lambda leaf: leaf if is_batch else leaf[0, ...], result))
        records = records._replace(run=records.run._replace(state=result.state))
        return dataclasses.replace(result, state=self.packing.typed(records).run.state)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the block ends, so that what it changes is never saved half changed."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
