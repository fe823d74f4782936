"""A batch with a traceable objective: segments of generations, in chunks of runs, on all devices."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojit._jax.caching import Cache
from evojit._jax.packing import Rows
from evojit.running.batches import planning
from evojit.running.batches.devices import Plan, default_devices, device_memory
from evojit.running.batches.job import Job
from evojit.running.batches.memory import require_memory
from evojit.running.batches.objective import BatchObjective
from evojit.running.batches.pool import Pool
from evojit.running.batches.segments import MARKS_PER_CALL, segments_for
from evojit.running.batches.starting import Starter
from evojit.running.display.progress import compiling
from evojit.running.generation import Evaluations
from evojit.running.schedule import Schedule
from evojit.running.stages.lanes import Ended
from evojit.running.unread import unread_variables, warn_of_unread

# A first guess of a run's working memory, in states, until the compiler has told the real figure.
_WORKING_STATES = 6
SECONDS_PER_CALL = 1.0
_LOGGED_EVALUATIONS = 256  # in a call with `record`; a batched loop copies its log in every generation
_PACES = Cache(64)  # so that a repeated call need not begin with one generation at a time


class Pace:
    """How far a chunk goes before it pauses, so that the bar, the checkpoint and Ctrl-C get their turn.

    A pause leaves every run in its place in its chunk, and so changes no bit of the result. That is why it
    may follow the clock, and regrouping may not.
    """

    def __init__(self) -> None:
        self._generations, self._seconds, self._since = 0.0, 0.0, 0.0

    def generations(self, budget: int) -> int:
        """The generations for the next call, in a run of `budget` generations."""
        if jax.process_count() > 1:  # the processes must agree, and their clocks do not
            return min(max(budget // 16, 1), 1024)
        return max(int(SECONDS_PER_CALL * self._generations / max(self._seconds, 1e-3)), 1)

    def start(self) -> None:
        """Start the clock."""
        self._since = time.monotonic()

    def note(self, generations: int) -> None:
        """Count a call that has just returned; older calls count for less."""
        now = time.monotonic()
        self._generations = 0.9 * self._generations + generations
        self._seconds, self._since = 0.9 * self._seconds + now - self._since, now


class TracedBatch:
    """Gets the programs that advance a chunk of runs, and takes a pool to its end with them."""

    def __init__(
        self,
        job: Job,
        objective: BatchObjective,
        devices: tuple[Any, ...] | None = None,
        memory: int | None = None,
    ) -> None:
        self.job, call, size = job, job.call, job.strategy.population_size
        self._objective = objective
        devices = devices or default_devices()
        memory = memory or device_memory(devices)
        is_staged = call.stages is not None
        logged_generations = 1 if is_staged else max(_LOGGED_EVALUATIONS // size, 1)
        self._ring = logged_generations if call.record else 0
        self._segments: dict[Plan, Any] = {}
        self._data = objective.data
        warn_of_unread(unread_variables(call.layout, objective.recording.program))

        sizes = planning.Sizes(
            num_runs=call.num_runs,
            generations=call.budget // size,
            population_size=size,
            state_arrays=len(job.record_shapes.run.state.arrays),
            state_numbers=sum(job.packing.lengths.values()),
            has_models=job.strategy.kernel.overlaps,
            objective_work=objective.work_of(size),
            bytes_per_run=_WORKING_STATES * job.packing.bytes_per_run + sum(a[0].nbytes for a in self._data),
            is_staged=is_staged,
        )
        self._work = sizes.objective_work + sizes.strategy_work  # of a generation
        plan: Plan | None = planning.first_plan(devices, memory, sizes)
        while plan is not None:
            self.plan, needed = plan, self._bytes_needed(plan, memory)
            plan = planning.smaller(plan, call.num_runs, size, needed, memory)
        pace_key = (
            None if objective.fingerprint is None else job.key_with(objective.fingerprint, self.plan[1:])
        )
        self._pace = _PACES.get(pace_key, Pace)
        way_out = "use a smaller population_size, or an objective that needs less"
        require_memory("one run that evaluates one point at a time", needed, memory, way_out)
        on_host = sum(
            d.platform == "cpu" and d.process_index == jax.process_index() for d in self.plan.devices
        )
        self.host_bytes = needed * on_host * (1 + (call.num_runs > self.plan.size))

    def finish(self, pool: Pool, report: Callable[[int], None], after_round: Callable[[], None]) -> None:
        """Advance the runs to their ends, reporting the generations that each call settles.

        A round is one call for each chunk. A resumed batch goes through its finished segments too, at no
        cost, and so finds the same chunks.
        """
        has_target, budget = not np.isnan(self.job.arguments.target), pool.schedule.generations
        plan, generation, idle_work = self.plan, 0, 0.0
        while generation < budget and (runs := pool.unstopped_at(generation)).size:
            if (narrower := planning.narrowed(plan, runs.size, idle_work)) != plan:
                plan, idle_work = narrower, 0.0
            chunks, start = plan.split(runs), generation
            could_save = len(chunks) > 1 or planning.could_narrow(plan, plan.size * budget * self._work)
            if could_save and (has_target or self.job.call.stop_early):
                generation = pool.schedule.segment_end(generation, has_target or runs.size < pool.num_runs)
            else:
                generation = budget
            idle_work += max(plan.size - runs.size, 0) * (generation - start) * self._work
            while chunks := [chunk for chunk in chunks if pool.generation(chunk) < generation]:
                self._advance(pool, plan, chunks, generation, report)
                after_round()

    def _advance(
        self, pool: Pool, plan: Plan, chunks: list[np.ndarray], end: int, report: Callable[[int], None]
    ) -> None:
        """Call the program once for each chunk, to the segment's end or to a pause before it."""
        schedule, pace = pool.schedule, self._pace

        def inputs(runs: np.ndarray) -> tuple[Any, Any]:
            now = pool.generation(runs)
            pause = min(now + self._stretch(schedule, pace, now), end)
            marks = np.union1d(schedule.marks[schedule.marks_within(now, pause)][:MARKS_PER_CALL], [pause])
            padded = np.concatenate([marks, np.zeros(MARKS_PER_CALL)])[:MARKS_PER_CALL].astype(np.int32)
            return (self.job.arguments, padded), (pool.take(runs), [array[runs] for array in self._data])

        pace.start()
        for runs, (_, marks), (rows, noted, log) in self.segments(plan).map(chunks, inputs):
            before = pool.generation(runs)
            passed = schedule.marks_within(before, marks.max())
            if isinstance(log, Ended):
                pool.keep_ended(runs, log)
            elif log is not None:
                self._keep(pool, runs, rows, log)
            settled = pool.put(runs, rows, passed, noted[:, : passed.stop - passed.start])
            pace.note(int(pool.records.run.generation[runs].max()) - before)
            report(settled)

    def _stretch(self, schedule: Schedule, pace: Pace, now: int) -> int:
        """The generations of the next call: fewer near the deadline, and with a callback up to a mark."""
        call, generations = self.job.call, pace.generations(schedule.generations)
        if jax.process_count() == 1:
            generations = int(
                generations * min(max(call.deadline - time.monotonic(), 0) / SECONDS_PER_CALL, 1)
            )
        if call.callback is not None:
            generations = min(generations, schedule.marks[schedule.marks > now][0] - now)
        return max(min(generations, self._ring or generations), 1)

    def _keep(self, pool: Pool, runs: np.ndarray, rows: Rows, log: Evaluations) -> None:
        """Copy the generations that a call made from its ring to the record."""
        before, after = (
            pool.records.run.generation[runs, None],
            pool.packing.views(rows).run.generation[:, None],
        )
        size = pool.schedule.population_size
        generations = np.repeat(before + (np.arange(self._ring) - before) % self._ring, size, axis=1)
        skipped = pool.carried["skipped"][runs, None] if pool.carried else 0
        places = generations * size + np.tile(np.arange(size), self._ring) - skipped
        flat = jax.tree.map(lambda leaf: leaf.reshape(len(runs), self._ring * size, *leaf.shape[3:]), log)
        pool.keep(runs, places, generations < after, flat)

    def _bytes_needed(self, plan: Plan, memory: int) -> float:
        """On each device. A TPU's compiler refuses a program that is too large, and this then guesses."""
        try:
            with compiling(self.job.call.progress):
                segments = self.segments(plan)
                self.starter = Starter(self.job, plan)  # while those compile
                return segments.bytes_per_device
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return 2 * memory

    def segments(self, plan: Plan) -> Any:
        """What takes the chunks of a plan through a segment."""
        if plan not in self._segments:
            self._segments[plan] = segments_for(self.job, self._objective, plan, self._ring)
        return self._segments[plan]
