"""`minimize` for a traced objective."""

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
from evojit.running.call import Call, attach_result, warn_of_failures
from evojit.running.display.progress import front_status, progress_bar, value_status
from evojit.running.result import Result, Stop
from evojit.running.schedule import Schedule, make_schedule
from evojit.space import float_dtype

# Values of this size that a whole search has lowered by so few roundings are mostly an offset.
_LARGE_OFFSET, _FEW_ROUNDINGS = 1e4, 1e4
_LEAST_MARKS = 8  # of the history, to tell a stalled search from a short one


class _Ended(Exception):
    """The timeout or the callback has ended the search."""


def minimize_traced(call: Call) -> Result:
    """Take all runs to their ends on the devices."""
    job, objective = job_and_objective(call)
    schedule = make_schedule(call.budget, job.strategy.population_size, call.history)
    _check_memory(job, schedule, 0)  # before the wait for the compiler, too
    batch = TracedBatch(job, objective)
    _check_memory(job, schedule, batch.host_bytes)
    pool = Pool(job.packing, call.num_runs, schedule)
    if call.record:
        pool.keep_record(call.budget, job.strategy.n_constraints, job.earlier, call.stages)
    saver = None if call.checkpoint is None else Checkpoint(job)
    if saver is None or not saver.resume(pool, batch.plan):
        batch.starter.fill(pool)
        if call.initial and call.stages is None:  # lanes take them as their first trials
            evaluate_initial(job, objective, pool, batch.plan)

    try:
        stop = _finish(call, batch, pool, saver)
    except BaseException as error:
        if saver is not None and saver.save(force=True):
            error.add_note(f"The work so far is saved in {saver.path}; the same call resumes from it.")
        if call.callback is not None:
            attach_result(error, lambda: pool.result(call, job.strategy))
        raise
    if saver is not None and jax.process_count() > 1:
        multihost_utils.sync_global_devices("evojit.minimize")  # none returns before the file is there
    result = pool.result(call, job.strategy, stop)
    warn_of_failures(result)
    if call.n_objectives == 1:
        _warn_of_ties(call, pool)
    return result


def _check_memory(job: Job, schedule: Schedule, working_bytes: float) -> None:
    call, itemsize = job.call, float_dtype().itemsize
    history_bytes = max(schedule.marks.size, schedule.history_marks.size) * itemsize
    note = job.record_shapes.latest
    history_bytes *= 1 if note is None else note.size
    columns = (
        sum(slot.variable.size for slot in call.layout.slots) + call.n_objectives + job.strategy.n_constraints
    )
    rows = call.budget * (call.stages or 1) + (0 if job.earlier is None else len(job.earlier.values))
    kept = job.packing.bytes_per_run + call.record * rows * columns * itemsize
    # Besides the pool there is the result or, in passing, a checkpoint's bytes and the encoder's buffer.
    per_run = (2 if call.checkpoint is None else 4) * kept + 6 * history_bytes
    way_out = 'lower num_runs and make several calls with different seeds, or use covariance="diagonal"'
    way_out = "leave out record=True, or " * call.record + way_out
    if note is not None and call.reference is None:
        way_out = f"give a reference_point=, so that the history need not keep its fronts, or {way_out}"
    require_memory(
        f"{call.num_runs:,} runs", call.num_runs * per_run + working_bytes, host_available(), way_out
    )


def _finish(call: Call, batch: TracedBatch, pool: Pool, saver: Checkpoint | None) -> Stop:
    size, total = pool.schedule.population_size, pool.num_runs * pool.schedule.generations
    done = total - int(pool.left().sum(dtype=np.int64))

    def status() -> str:
        if call.n_objectives > 1:
            return front_status(int((~np.isnan(pool.records.front.values[..., 0])).sum(1).max()))
        return value_status(*call.signed([float(pool.latest().min())]))

    with progress_bar(call.progress, done * size, total * size, status) as move_bar:

        def report(generations: int) -> None:
            move_bar(generations * size)
            if saver is not None:
                saver.note_change()
            if call.deadline < np.inf and _agreed(time.monotonic() >= call.deadline):
                raise _Ended(Stop.TIMEOUT)

        def after_round() -> None:
            if call.callback is not None and _agreed(
                bool(call.callback(pool.result(call, batch.job.strategy)))
            ):
                raise _Ended(Stop.CALLBACK)

        try:
            batch.finish(pool, report, after_round)
            stop = Stop.UNFINISHED
        except _Ended as ended:
            (stop,) = ended.args
    if saver is not None:
        saver.save(force=bool(call.initial or call.earlier))
    return stop


def _agreed(wants_to_end: bool) -> bool:
    """Whether any process wants to end. All must, or the others would wait for it."""
    if jax.process_count() == 1:
        return wants_to_end
    return bool(multihost_utils.process_allgather(np.int32(wants_to_end)).any())


def _warn_of_ties(call: Call, pool: Pool) -> None:
    """Warn if most runs' values are so large, and changed so little, that rounding hid the differences."""
    best, noted = pool.records.best.value.astype(float), pool.noted
    if float_dtype() == np.float64 or not (np.isfinite(best) & (np.abs(best) >= _LARGE_OFFSET)).any():
        return
    is_passed = (pool.schedule.marks <= pool.records.run.generation[:, None]) & np.isfinite(noted)
    first = np.where(is_passed, noted, -np.inf).max(axis=1)
    with np.errstate(invalid="ignore"):
        is_tied = first - best < _FEW_ROUNDINGS * epsilon() * np.abs(best)
    # Whole numbers below 2^24 are exact, and they are what a discrete problem often gives.
    is_coarse = np.abs(best) * epsilon() >= 2
    is_tied &= is_coarse | ((is_passed.sum(axis=1) >= _LEAST_MARKS) & (call.layout.n_continuous > 0))
    is_tied &= (np.abs(best) >= _LARGE_OFFSET) & ~pool.records.run.reached
    if is_tied.mean() > 0.5:
        size = float(np.abs(best[is_tied]).max())
        warnings.warn(
            f"the best values are about {size:.3g}, where float32 cannot tell differences below "
            f"{size * epsilon():.1g} apart, so they tie by rounding. Subtract the offset in the objective, "
            f"or {X64_ADVICE}",
            RuntimeWarning,
            stacklevel=4,
        )
