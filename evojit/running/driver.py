"""`minimize`: the driver on the host."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit.running.batches.checkpoints import Checkpoint
from evojit.running.batches.job import (
    Job,
    checked_per_run,
    checked_runs,
    checked_seed,
    start_runs,
    strategy_for,
)
from evojit.running.batches.memory import host_available, require_memory
from evojit.running.batches.pool import Pool
from evojit.running.batches.traced import TracedBatch
from evojit.running.batches.untraced import UntracedBatch
from evojit.running.objective import Objective, check_arguments
from evojit.running.progress import progress_bar
from evojit.running.result import Result
from evojit.running.schedule import Schedule, checked_budget, checked_target, make_schedule
from evojit.space import Layout, Space, float_dtype, resolve_start
from evojit.strategies.base import whole_number


def minimize(
    objective: Objective,
    space: Space,
    *,
    max_evaluations: int,
    num_runs: int | None = None,
    seed: int = 0,
    strategy: Any = "auto",
    n_constraints: int = 0,
    target: float | None = None,
    mean: Any = None,
    sigma: Any = None,
    probabilities: Any = None,
    stochastic: bool = False,
    stop_early: bool | None = None,
    history: int | Sequence[int] = 100,
    per_run: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    jit: bool = True,
    executor: Executor | None = None,
    on_error: str = "raise",
) -> Result:
    """Minimise an objective over a space, in one run or in many independent ones spread over the devices.

    >>> import evojit
    >>> result = evojit.minimize(
    ...     lambda x: (x - 2) ** 2, evojit.Real(-5, 5), max_evaluations=500, num_runs=3, strategy="catcma"
    ... )
    >>> [round(x, 2) for x in result.best_params.tolist()]
    [2.0, 2.0, 2.0]

    Args:
        objective: maps one point to a scalar, or with `n_constraints` to `(value, g)`, feasible where g <= 0.
        space: a pytree of variables.
        max_evaluations: the budget of each run.
        num_runs: the number of runs, which becomes the leading axis of the result. None makes run 0 alone.
        seed: run i depends on it and on i alone.
        strategy: a name, a factory such as `partial(evojit.catcma, population_size=32)`, or a Strategy.
        n_constraints: the length of g.
        target, mean, sigma, probabilities, stochastic, stop_early, history: as for `run`.
        per_run: a pytree with a leading axis of `num_runs`. A run's slice is passed as
            `objective(params, data)`, or as `objective(params, data, key)` if `stochastic`.
        checkpoint: a folder. The call saves there as it goes, and the same call resumes from there.
        progress: whether to show a bar; by default in a terminal or a notebook, but not in a log.
        jit: with False the objective is ordinary Python, and gets `labels(space, params)`.
        executor: with `jit=False`, a `concurrent.futures` executor that evaluates a generation in parallel.
        on_error: with `jit=False`, what an exception from the objective does. "raise" lets it through, with
            the result so far as its attribute `partial_result`; "fail" counts the point as failed.
    """
    stochastic = bool(stochastic)
    _check_mode(jit, executor, on_error)
    probe = jax.device_put(np.int32(0))  # a tracer under jit, even if only the objective's closure is traced
    given = jax.tree.leaves((probe, seed, target, mean, sigma, per_run))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in given):
        raise TypeError("minimize drives the devices from the host; under jit or vmap use evojit.run")
    check_arguments(objective, has_data=per_run is not None, stochastic=stochastic)
    layout, budget, runs = Layout(space), checked_budget(max_evaluations), checked_runs(num_runs)
    n_constraints = whole_number("n_constraints", n_constraints, 0)
    start = None if callable(mean) else jax.device_get(resolve_start(layout, mean, sigma, probabilities))
    built, packing = strategy_for(strategy, layout, budget, n_constraints, stochastic)
    schedule = make_schedule(budget, built.population_size, history)
    job = Job(
        factory=strategy,
        strategy=built,
        packing=packing,
        objective=objective,
        per_run=checked_per_run(per_run, None if num_runs is None else runs),
        seed=checked_seed(seed),
        budget=budget,
        history=history,
        jit=jit,
        target=checked_target(target),
        given_start=(mean, sigma, probabilities),
        start=start,
        stochastic=stochastic,
        stop_early=not stochastic if stop_early is None else bool(stop_early),
    )

    if executor is not None and runs * built.population_size == 1:
        warnings.warn(
            f"{built.kernel.name} proposes one point at a time, so the executor has nothing to do in "
            "parallel; for that, pass strategy=functools.partial(evojit.catcmawm, population_size=...)",
            stacklevel=2,
        )
    _check_memory(job, runs, schedule, checkpoint is not None, 0)  # before the wait for the compiler, too
    batch = TracedBatch(job, runs) if jit else UntracedBatch(job, runs, space, executor, on_error)
    _check_memory(job, runs, schedule, checkpoint is not None, batch.host_bytes)
    pool, saver = Pool(packing, runs, schedule), None
    if checkpoint is not None:
        saver = Checkpoint(checkpoint, job, batch.pending)
    if saver is None or not saver.resume(pool, batch.devices, batch.width):
        start_runs(job, pool, batch.devices, batch.width)

    shape_of_result = layout, target is not None, num_runs is not None
    try:
        _finish(batch, pool, saver, progress)
    except BaseException as error:
        if isinstance(batch, UntracedBatch):
            _attach(error, pool.result(*shape_of_result, *batch.so_far(pool)))
        raise
    _warn_of_failures(batch, pool)
    return pool.result(*shape_of_result)


def _check_mode(jit: bool, executor: Any, on_error: str) -> None:
    if on_error not in ("raise", "fail"):
        raise ValueError(f'on_error must be "raise" or "fail", but it is {on_error!r}')
    if jit and (executor is not None or on_error != "raise"):
        raise ValueError("executor= and on_error= are for a Python objective; pass jit=False with them")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be an executor such as ThreadPoolExecutor(4), but it is {executor!r}")


def _check_memory(job: Job, runs: int, schedule: Schedule, is_saved: bool, working_bytes: int) -> None:
    history_bytes = max(schedule.marks.size, schedule.history_marks.size) * float_dtype().itemsize
    # Besides the pool there is the result or, in passing, a checkpoint's bytes and the encoder's buffer.
    per_run = (4 if is_saved else 2) * job.packing.bytes_per_run + 6 * history_bytes
    way_out = 'lower num_runs and make several calls with different seeds, or use covariance="diagonal"'
    require_memory(f"{runs:,} runs", runs * per_run + working_bytes, host_available(), way_out)


def _finish(batch: Any, pool: Pool, saver: Checkpoint | None, progress: bool | None) -> None:
    size = pool.schedule.population_size
    total = pool.num_runs * pool.schedule.generations
    with progress_bar(
        progress, (total - int(pool.left().sum(dtype=np.int64))) * size, total * size
    ) as move_bar:

        def report(generations: int) -> None:
            move_bar(generations * size)
            if saver is not None:
                saver.note_change()

        try:
            batch.finish(pool, report)
            if saver is not None:
                saver.save()
        except BaseException as error:
            if saver is not None and saver.save(force=True):
                error.add_note(f"The work so far is saved in {saver.path}; the same call resumes from it.")
            raise
    if saver is not None and jax.process_count() > 1:
        multihost_utils.sync_global_devices("evojit.minimize")  # none returns before the file is there


def _attach(error: BaseException, result: Result) -> None:
    with contextlib.suppress(AttributeError):  # an exception that takes no attributes must still get through
        error.partial_result = result  # type: ignore[attr-defined]
        error.add_note("The result so far is this exception's attribute `partial_result`.")


def _warn_of_failures(batch: TracedBatch | UntracedBatch, pool: Pool) -> None:
    messages = []
    if isinstance(batch, UntracedBatch) and batch.failures:
        messages.append(
            f"the objective raised in {batch.failures:,} evaluations, which count as failed; "
            f"the first was {batch.first_failure}"
        )
    failed = np.flatnonzero(pool.records.best.value == np.inf)
    if failed.size:
        which = ", ".join(map(str, failed[:10])) + ", ..." * (failed.size > 10)
        where = f" in {failed.size:,} of {pool.num_runs:,} runs ({which})" if pool.num_runs > 1 else ""
        messages.append(f"every evaluation failed (NaN or +inf){where}, so best_value is +inf")
    if messages:
        warnings.warn("; ".join(messages), RuntimeWarning, stacklevel=3)
