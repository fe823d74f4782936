"""A stored batch that goes on under a larger budget, or under another engine of `auto`.

Either way the runs keep their best points, their histories and their counts.
"""

from typing import Any

import jax
import numpy as np

from evojit._jax.precision import narrowed
from evojit._jax.random import fold_in
from evojit.running.batches.devices import ChunkProgram, Plan
from evojit.running.batches.job import Job
from evojit.running.batches.packing import Rows
from evojit.running.batches.pool import Pool
from evojit.running.generation import Run, begin, judged, key_of
from evojit.running.notes import where_leading
from evojit.running.schedule import Schedule, make_schedule
from evojit.storage.handover import best_in, within
from evojit.storage.migrations import Arrays
from evojit.strategies.base import handed_over


def carry_counts(pool: Pool, stored: Arrays, old: Schedule, old_budget: int, budget: int) -> np.ndarray:
    """Give the pool the history of runs that followed the `old` schedule, and return their generations."""
    size, counts = pool.schedule.population_size, pool.schedule.history_evaluations
    is_kept = old.history_evaluations <= old_budget
    later = counts[counts > old_budget]
    pool.reschedule(make_schedule(budget, size, np.append(old.history_evaluations[is_kept], later)))

    spent = stored["run/generation"] * old.population_size - stored.get("earlier/skipped", 0)
    generation = np.minimum(-(-spent // size), pool.schedule.generations)
    feasible = where_leading(stored["best/violation"] == 0, stored["best/value"], np.inf)
    so_far = stored.get("latest", feasible)[:, None]
    noted = where_leading(old.marks > stored["run/generation"][:, None], so_far, stored["noted"])
    earlier = stored.get("earlier/history", np.nan)
    history = np.where(np.isnan(earlier), noted[:, old.history_marks], earlier)[:, is_kept]
    history = np.concatenate([history, np.repeat(np.full_like(so_far, np.nan), later.size, 1)], axis=1)
    pool.noted[:] = so_far
    pool.earlier.update(
        skipped=generation * size - spent,
        history=narrowed(where_leading(pool.schedule.history_evaluations <= spent[:, None], history, np.nan)),
        history_evaluations=pool.schedule.history_evaluations,
    )
    return generation


def carry_states(
    job: Job,
    pool: Pool,
    stored: Arrays,
    generation: np.ndarray,
    had_ended: np.ndarray,
    is_enlarged: bool,
    plan: Plan,
) -> None:
    """Fill the pool with states of this kernel: the stored ones enlarged, or new ones at their bests."""
    kernel, arrays = job.strategy.kernel, within("run/state/arrays/", stored)
    spent = generation * pool.schedule.population_size - pool.earlier["skipped"]
    own = (
        stored["run/key"],
        arrays if is_enlarged else best_in(arrays, kernel.n_objectives),
        spent,
        generation,
        had_ended,
    )

    def rows_of(own: Any, start: Any) -> Rows:
        bits, old, spent, generation, had_ended = own
        key = key_of(bits)
        if is_enlarged:
            assert kernel.enlarge is not None
            fresh = begin(job.strategy, key, job.start_for(key, start)).state
            state = fresh.of(kernel.enlarge(fresh.search, fresh.replace(arrays=old).search), fresh.signature)
        else:
            state = handed_over(kernel, job.start_for(key, start), fold_in(key, spent), old, spent)
        run = judged(
            job.strategy, Run(state, key, generation, had_ended, had_ended), job.target, job.call.stop_early
        )
        return job.pack(run._replace(stopped=run.stopped | had_ended))

    def take(runs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[runs], own)

    program = ChunkProgram(rows_of, take(0), job.start, plan)
    for runs, _, rows in program.map(
        plan.split(np.arange(pool.num_runs)), lambda runs: (take(runs), job.start)
    ):
        pool.put(runs, rows)
