"""The loop that takes a batch to its end: segment by segment, and within a segment chunk by chunk.

A chunk goes through a segment in one or more *calls* of its programs, and *pauses* between them. A *round* is
one call for each chunk that has not reached the end of the segment. It is unrelated to the user's rounds of
trials, as a call of a program is to the `Call` of `minimize`.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojit._jax.caching import Cache
from evojit._jax.packing import Rows
from evojit.running.batches import planning
from evojit.running.batches.devices import ChunkPlan, default_devices, device_memory
from evojit.running.batches.job import Job
from evojit.running.batches.memory import require_memory
from evojit.running.batches.objective import BatchObjective
from evojit.running.batches.pool import Pool
from evojit.running.batches.segments import MARKS_PER_CALL, segments_for
from evojit.running.batches.starting import Starter
from evojit.running.display.progress import compiling
from evojit.running.generation import Evaluations
from evojit.running.schedule import Schedule
from evojit.running.stages.lanes import EndedTrials
from evojit.running.unread import warn_of_unread

# Until the compiler has told the real figure, a run's working memory is guessed to be this many states.
_WORKING_STATES = 6
SECONDS_PER_CALL = 1.0
# With `record`, a call logs about this many evaluations of each run. The log must be small, since a batched
# loop copies it in every generation.
_LOGGED_EVALUATIONS = 256
_PACES = Cache(64)  # A repeated `minimize` finds its pace here, and need not begin with single generations.

_PACE_DECAY = 0.9  # With each call, the weight of the earlier calls is multiplied by this.
_SHORTEST_SECONDS = 1e-3  # The measured time counts as at least this, so that it is never 0.
# Several processes cannot go by their clocks, which differ. They cut the budget into this many calls, or into
# more if a call would otherwise be too long.
_CALLS_WITHOUT_A_CLOCK = 16
_LONGEST_CALL_WITHOUT_A_CLOCK = 1024


class Pace:
    """Estimates how many generations make a call of about `SECONDS_PER_CALL`.

    The progress bar, the checkpoint and Ctrl-C are served in the pauses between calls. A pause leaves every
    run in its place in its chunk, and so changes no bit of the result. That is why pauses may follow the
    clock, while regrouping may not.
    """

    def __init__(self) -> None:
        # These two are sums over the calls so far, in which older calls count for less.
        self._generations = 0.0
        self._seconds = 0.0
        self._started = 0.0

    def generations(self, budget: int) -> int:
        """Return the number of generations for the next call, in a run of `budget` generations."""
        if jax.process_count() > 1:
            return min(max(budget // _CALLS_WITHOUT_A_CLOCK, 1), _LONGEST_CALL_WITHOUT_A_CLOCK)
        return max(int(SECONDS_PER_CALL * self._generations / max(self._seconds, _SHORTEST_SECONDS)), 1)

    def start(self) -> None:
        """Start the clock."""
        self._started = time.monotonic()

    def count_call(self, generations: int) -> None:
        """Count a call that has just made so many generations, and start the clock for the next."""
        now = time.monotonic()
        self._generations = _PACE_DECAY * self._generations + generations
        self._seconds = _PACE_DECAY * self._seconds + now - self._started
        self._started = now


class TracedBatch:
    """Plans and compiles the programs of a job, and takes a pool to its end with them.

    Args:
        devices: the devices to choose from; by default those of the default platform.
        memory: the bytes of each device; by default what the devices report.

    Attributes:
        plan: the first plan whose programs fit into the memory. `finish` may narrow its chunks later.
        starter: fills a pool with new runs under that plan.
        host_bytes: the working memory that the programs take from the host, by running on its CPU.
    """

    def __init__(
        self,
        job: Job,
        objective: BatchObjective,
        devices: tuple[Any, ...] | None = None,
        memory: int | None = None,
    ) -> None:
        self.job = job
        self._objective = objective
        self._logged_generations = _logged_generations(job)
        self._segments: dict[ChunkPlan, Any] = {}
        devices = devices or default_devices()
        memory = memory or device_memory(devices)
        warn_of_unread(job.call.layout, objective.recording.program)

        sizes = _sizes_of(job, objective)
        self._work_per_generation = sizes.objective_work + sizes.strategy_work
        self.plan, bytes_per_device = self._fit_into_memory(
            planning.first_plan(devices, memory, sizes), memory
        )
        self.host_bytes = _host_bytes(self.plan, job.call.num_runs, bytes_per_device)

        pace_key = None
        if objective.fingerprint is not None:
            pace_key = job.key_with(objective.fingerprint, self.plan._replace(devices=()))
        self._pace = _PACES.get(pace_key, Pace)

    def segments(self, plan: ChunkPlan) -> Any:
        """Return the `ChunkProgram` or the `Stepper` that takes the chunks of a plan through segments."""
        if plan not in self._segments:
            self._segments[plan] = segments_for(self.job, self._objective, plan, self._logged_generations)
        return self._segments[plan]

    def _fit_into_memory(self, plan: ChunkPlan, memory: int) -> tuple[ChunkPlan, float]:
        """Shrink a plan until its programs fit. Return it, and the bytes that it needs on each device."""
        num_runs = self.job.call.num_runs
        population_size = self.job.strategy.population_size
        needed = self._compile(plan, memory)
        while (smaller := planning.smaller(plan, num_runs, population_size, needed, memory)) is not None:
            plan = smaller
            needed = self._compile(plan, memory)
        way_out = "use a smaller population_size, or an objective that needs less"
        require_memory("one run that evaluates one point at a time", needed, memory, way_out)
        return plan, needed

    def _compile(self, plan: ChunkPlan, memory: int) -> float:
        """Compile the programs of a plan, and return the bytes that they need on each device."""
        try:
            with compiling(self.job.call.progress):
                segments = self.segments(plan)
                self.starter = Starter(self.job, plan)  # This is traced while the segments compile.
                return segments.bytes_per_device
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            # A TPU's compiler refuses a program that is too large, so its size has to be guessed.
            return 2 * memory

    def finish(self, pool: Pool, after_call: Callable[[int], None], after_round: Callable[[], None]) -> None:
        """Advance all runs to their ends.

        A resumed batch goes through its finished segments again, without calling any program. It thereby
        arrives at the same chunks as a batch that was never interrupted.

        Args:
            after_call: called after each call, with the number of generations that are no longer to be made.
            after_round: called after each round.
        """
        plan = self.plan
        idle_work = 0.0  # This is the work that has gone into empty places of a chunk under this plan.
        start = 0
        while start < pool.schedule.generations:
            runs = pool.unstopped_at(start)
            if not runs.size:
                break
            narrower = planning.narrowed(plan, runs.size, idle_work)
            if narrower != plan:
                plan = narrower
                idle_work = 0.0
            end = self._segment_end(pool, plan, runs.size, start)
            n_empty_places = max(plan.size - runs.size, 0)
            idle_work += n_empty_places * (end - start) * self._work_per_generation

            chunks = plan.split(runs)
            while chunks := [chunk for chunk in chunks if pool.lowest_generation(chunk) < end]:
                self._make_round(pool, plan, chunks, end, after_call)
                after_round()
            start = end

    def _segment_end(self, pool: Pool, plan: ChunkPlan, n_unfinished: int, start: int) -> int:
        """Return where a segment ends. That is the end of the budget, unless regrouping could save work."""
        budget = pool.schedule.generations
        has_target = not np.isnan(self.job.arguments.target)
        can_runs_end_early = has_target or self.job.call.stop_early
        has_several_chunks = n_unfinished > plan.size
        most_idle_work = plan.size * budget * self._work_per_generation
        could_save_work = has_several_chunks or planning.could_narrow(plan, most_idle_work)
        if not (can_runs_end_early and could_save_work):
            return budget
        return pool.schedule.segment_end(start, are_runs_ending=has_target or n_unfinished < pool.num_runs)

    def _make_round(
        self,
        pool: Pool,
        plan: ChunkPlan,
        chunks: list[np.ndarray],
        end: int,
        after_call: Callable[[int], None],
    ) -> None:
        """Make one call for each chunk, which takes it to the segment's `end` or to a pause before that."""
        schedule = pool.schedule

        def inputs(runs: np.ndarray) -> tuple[Any, Any]:
            now = pool.lowest_generation(runs)
            pause = min(now + self._length_of_call(schedule, now), end)
            shared = self.job.arguments, _marks_of_call(schedule, now, pause)
            own = pool.take(runs), [array[runs] for array in self._objective.data]
            return shared, own

        self._pace.start()
        for runs, (_, marks), (rows, scores, log) in self.segments(plan).map(chunks, inputs):
            before = pool.lowest_generation(runs)
            if isinstance(log, EndedTrials):
                pool.record_staged_trials(runs, log)
            elif log is not None:
                self._record_log(pool, runs, rows, log)
            passed_marks = schedule.marks_within(before, marks.max())
            n_passed = passed_marks.stop - passed_marks.start
            generations_done = pool.put(runs, rows, passed_marks, scores[:, :n_passed])
            self._pace.count_call(int(pool.records.run.generation[runs].max()) - before)
            after_call(generations_done)

    def _length_of_call(self, schedule: Schedule, now: int) -> int:
        """Return how many generations the next call makes, for a chunk that is at generation `now`.

        It follows the pace, and shrinks as the deadline comes near. It never passes the next mark if there is
        a callback, and never makes more generations than the log can hold.
        """
        call = self.job.call
        generations = self._pace.generations(schedule.generations)
        if jax.process_count() == 1:
            seconds_left = max(call.deadline - time.monotonic(), 0)
            generations = int(generations * min(seconds_left / SECONDS_PER_CALL, 1))
        if call.callback is not None:
            next_mark = schedule.marks[schedule.marks > now][0]
            generations = min(generations, next_mark - now)
        if self._logged_generations:
            generations = min(generations, self._logged_generations)
        return max(generations, 1)

    def _record_log(self, pool: Pool, runs: np.ndarray, rows: Rows, log: Evaluations) -> None:
        """Copy the evaluations of a call from its ring buffer into the pool, which still has the old rows."""
        n_logged = self._logged_generations
        size = pool.schedule.population_size
        before = pool.records.run.generation[runs, None]
        after = pool.packing.views(rows).run.generation[:, None]

        # Row r of the buffer holds the first generation from `before` on that equals r modulo `n_logged`.
        generation_of_row = before + (np.arange(n_logged) - before) % n_logged
        generations = np.repeat(generation_of_row, size, axis=1)
        members = np.tile(np.arange(size), n_logged)
        n_skipped = pool.carried["skipped"][runs, None] if pool.carried else 0
        numbers = generations * size + members - n_skipped
        flat = jax.tree.map(lambda leaf: leaf.reshape(len(runs), n_logged * size, *leaf.shape[3:]), log)
        pool.record_trials(runs, numbers, is_real=generations < after, evaluations=flat)


def _logged_generations(job: Job) -> int:
    """Return how many generations the log of a call holds, which is 0 without `record`."""
    if not job.call.record:
        return 0
    if job.call.stages is not None:
        return 1
    return max(_LOGGED_EVALUATIONS // job.strategy.population_size, 1)


def _sizes_of(job: Job, objective: BatchObjective) -> planning.JobSizes:
    size = job.strategy.population_size
    data_bytes = sum(array[0].nbytes for array in objective.data)
    return planning.JobSizes(
        num_runs=job.call.num_runs,
        generations=job.call.budget // size,
        population_size=size,
        state_arrays=len(job.pooled_shapes.run.state.arrays),
        state_numbers=sum(job.packing.lengths.values()),
        has_models=job.strategy.kernel.overlaps,
        objective_work=objective.work_of(size),
        bytes_per_run=_WORKING_STATES * job.packing.bytes_per_run + data_bytes,
        is_staged=job.call.stages is not None,
    )


def _host_bytes(plan: ChunkPlan, num_runs: int, bytes_per_device: float) -> float:
    """Return the working memory that a plan takes on this process's CPU devices."""
    n_local_cpus = sum(
        device.platform == "cpu" and device.process_index == jax.process_index() for device in plan.devices
    )
    n_chunks_in_flight = 2 if num_runs > plan.size else 1
    return bytes_per_device * n_local_cpus * n_chunks_in_flight


def _marks_of_call(schedule: Schedule, now: int, pause: int) -> np.ndarray:
    """Return the schedule's marks after `now`, and then `pause`, padded with zeros to `MARKS_PER_CALL`.

    A call ends at the greatest of its marks. If they do not all fit, it therefore ends before `pause`.
    """
    on_the_way = schedule.marks[schedule.marks_within(now, pause)][:MARKS_PER_CALL]
    marks = np.union1d(on_the_way, [pause])
    return np.concatenate([marks, np.zeros(MARKS_PER_CALL)])[:MARKS_PER_CALL].astype(np.int32)
