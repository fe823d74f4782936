"""The entry point of `minimize` for a traced objective: it sets a batch up, runs it, and reports on it."""

import time
import warnings

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit._jax.precision import X64_ADVICE, epsilon
from evojit.running.batches.checkpoints import Checkpoint
from evojit.running.batches.job import Job
from evojit.running.batches.memory import host_available, require_memory
from evojit.running.batches.objective import job_and_objective
from evojit.running.batches.pool import Pool
from evojit.running.batches.starting import evaluate_initial
from evojit.running.batches.traced import TracedBatch
from evojit.running.call import Call
from evojit.running.display.progress import front_status, progress_bar, value_status
from evojit.running.reporting import attach_result, warn_of_failures
from evojit.running.result import Result, Stop
from evojit.running.schedule import Schedule, make_schedule
from evojit.space import float_dtype

# Values are mostly an offset if they are at least this large, and a whole search has lowered them by fewer
# than so many rounding errors.
_LARGE_OFFSET = 1e4
_FEW_ROUNDINGS = 1e4
_LEAST_MARKS = 8  # A run must have passed this many marks before it counts as stalled, and not just short.

# The host holds the pool and the result. While a checkpoint is saved, it also holds the file's bytes and the
# encoder's buffer.
_COPIES_OF_THE_POOL = 2
_COPIES_OF_THE_POOL_WHILE_SAVING = 4
_COPIES_OF_THE_HISTORY = 6  # This allows for the temporary arrays in which the history is put together.


class _SearchEnded(Exception):
    """The timeout or the callback has ended the search. The exception's argument is the `Stop`."""


def minimize_traced(call: Call) -> Result:
    """Take all runs of a call to their ends on the devices, and return the result."""
    job, objective = job_and_objective(call)
    schedule = make_schedule(call.budget, job.strategy.population_size, call.history)
    # The first check refuses a hopeless batch without the wait for the compiler.
    _check_host_memory(job, schedule, working_bytes=0)
    batch = TracedBatch(job, objective)
    _check_host_memory(job, schedule, working_bytes=batch.host_bytes)

    pool = Pool(job.packing, call.num_runs, schedule)
    if call.record:
        pool.start_recording(call.budget, job.strategy.n_constraints, job.earlier, call.stages)
    checkpoint = None if call.checkpoint is None else Checkpoint(job)
    has_resumed = checkpoint is not None and checkpoint.resume(pool, batch.plan)
    if not has_resumed:
        batch.starter.fill(pool)
        # A staged search takes the initial points as its first trials instead.
        if call.initial and call.stages is None:
            evaluate_initial(job, objective, pool, batch.plan)

    try:
        stop = _finish(call, batch, pool, checkpoint)
    except BaseException as error:
        if checkpoint is not None and checkpoint.save(force=True):
            error.add_note(f"The work so far is saved in {checkpoint.path}; the same call resumes from it.")
        if call.callback is not None:
            attach_result(error, lambda: pool.result(call, job.strategy))
        raise
    if checkpoint is not None and jax.process_count() > 1:
        multihost_utils.sync_global_devices("evojit.minimize")  # No process returns before the file is there.

    result = pool.result(call, job.strategy, stop)
    warn_of_failures(result)
    if call.n_objectives == 1:
        _warn_of_ties(call, pool)
    return result


def _check_host_memory(job: Job, schedule: Schedule, working_bytes: float) -> None:
    """Raise if the host lacks the memory for all runs, plus `working_bytes` for the programs."""
    call = job.call
    way_out = 'lower num_runs and make several calls with different seeds, or use covariance="diagonal"'
    if call.record:
        way_out = f"leave out record=True, or {way_out}"
    are_scores_fronts = job.pooled_shapes.latest is not None and call.reference is None
    if are_scores_fronts:
        way_out = f"give a reference_point=, so that the history need not keep its fronts, or {way_out}"
    needed = call.num_runs * _host_bytes_per_run(job, schedule) + working_bytes
    require_memory(f"{call.num_runs:,} runs", needed, host_available(), way_out)


def _host_bytes_per_run(job: Job, schedule: Schedule) -> int:
    """Estimate the most memory that one run's state, trials and history take on the host."""
    call = job.call
    float_bytes = float_dtype().itemsize
    pool_bytes = job.packing.bytes_per_run
    if call.record:
        n_variables = sum(slot.variable.size for slot in call.layout.slots)
        n_columns = n_variables + call.n_objectives + job.strategy.n_constraints
        n_earlier = 0 if job.earlier is None else len(job.earlier.values)
        n_trials = call.budget * (call.stages or 1) + n_earlier
        pool_bytes += n_trials * n_columns * float_bytes

    score_size = 1 if job.pooled_shapes.latest is None else job.pooled_shapes.latest.size
    history_bytes = max(schedule.marks.size, schedule.history_marks.size) * score_size * float_bytes
    n_copies = _COPIES_OF_THE_POOL if call.checkpoint is None else _COPIES_OF_THE_POOL_WHILE_SAVING
    return n_copies * pool_bytes + _COPIES_OF_THE_HISTORY * history_bytes


def _finish(call: Call, batch: TracedBatch, pool: Pool, checkpoint: Checkpoint | None) -> Stop:
    """Advance the pool, with the progress bar, the checkpoint, the timeout and the callback.

    Returns:
        The stop reason for any run that is still unfinished.
    """
    size = pool.schedule.population_size
    all_generations = pool.num_runs * pool.schedule.generations
    generations_done = all_generations - int(pool.generations_left().sum(dtype=np.int64))

    def status() -> str:
        if call.n_objectives > 1:
            front_sizes = (~np.isnan(pool.records.front.values[..., 0])).sum(1)
            return front_status(int(front_sizes.max()))
        (best_value,) = call.signed([float(pool.current_scores().min())])
        return value_status(best_value)

    with progress_bar(call.progress, generations_done * size, all_generations * size, status) as move_bar:

        def after_call(generations: int) -> None:
            move_bar(generations * size)
            if checkpoint is not None:
                checkpoint.save_if_due()
            if call.deadline < np.inf and _in_any_process(time.monotonic() >= call.deadline):
                raise _SearchEnded(Stop.TIMEOUT)

        def after_round() -> None:
            if call.callback is None:
                return
            should_stop = bool(call.callback(pool.result(call, batch.job.strategy)))
            if _in_any_process(should_stop):
                raise _SearchEnded(Stop.CALLBACK)

        try:
            batch.finish(pool, after_call, after_round)
            stop = Stop.UNFINISHED
        except _SearchEnded as ended:
            (stop,) = ended.args
    if checkpoint is not None:
        # Initial points or earlier trials may have ended every run before any generation marked a change.
        checkpoint.save(force=bool(call.initial or call.earlier))
    return stop


def _in_any_process(should_stop: bool) -> bool:
    """Return whether any process should stop. They must stop together, or the others would wait forever."""
    if jax.process_count() == 1:
        return should_stop
    return bool(multihost_utils.process_allgather(np.int32(should_stop)).any())


def _warn_of_ties(call: Call, pool: Pool) -> None:
    """Warn if most runs' values are so large, and changed so little, that float32 hid their differences."""
    best = pool.records.best.value.astype(float)
    is_large = np.abs(best) >= _LARGE_OFFSET
    if float_dtype() == np.float64 or not (np.isfinite(best) & is_large).any():
        return
    has_score = (pool.schedule.marks <= pool.records.run.generation[:, None]) & np.isfinite(pool.scores)
    worst_score = np.where(has_score, pool.scores, -np.inf).max(axis=1)
    with np.errstate(invalid="ignore"):
        has_barely_improved = worst_score - best < _FEW_ROUNDINGS * epsilon() * np.abs(best)

    # Whole numbers below 2^24 are exact, and a discrete problem often gives those. So below that size, only
    # a search that has continuous variables and has gone on for a while is suspected of ties.
    is_too_large_for_whole_numbers = np.abs(best) * epsilon() >= 2
    is_long_and_continuous = (has_score.sum(axis=1) >= _LEAST_MARKS) & (call.layout.n_continuous > 0)
    could_tie = is_too_large_for_whole_numbers | is_long_and_continuous
    is_tied = is_large & has_barely_improved & could_tie & ~pool.records.run.reached
    if is_tied.mean() > 0.5:
        size = float(np.abs(best[is_tied]).max())
        warnings.warn(
            f"the best values are about {size:.3g}, where float32 cannot tell differences below "
            f"{size * epsilon():.1g} apart, so they tie by rounding. Subtract the offset in the objective, "
            f"or {X64_ADVICE}",
            RuntimeWarning,
            stacklevel=4,
        )
