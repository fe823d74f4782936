"""A stored batch that goes on under another engine of `auto`, with its best points, histories and counts."""

from typing import Any

import jax
import numpy as np

from evojit._jax.random import fold_in
from evojit.running.batches.devices import ChunkProgram
from evojit.running.batches.job import Job
from evojit.running.batches.packing import Rows
from evojit.running.batches.pool import Pool
from evojit.running.generation import Run, feasible_value, key_of, start_of
from evojit.running.schedule import Schedule
from evojit.storage.handover import best_in, within
from evojit.storage.migrations import Arrays
from evojit.strategies.base import handed_over


def hand_over(
    job: Job, pool: Pool, stored: Arrays, old: Schedule, devices: tuple[Any, ...], width: int
) -> None:
    """Fill the pool from the arrays of a checkpoint, whose runs followed the `old` schedule."""
    best, size = best_in(within("run/state/arrays/", stored)), pool.schedule.population_size
    spent = stored["run/generation"] * old.population_size - stored.get("earlier/skipped", 0)
    generation = np.minimum(-(-spent // size), pool.schedule.generations)

    so_far = feasible_value(best, np)[:, None]
    history = np.where(old.marks > stored["run/generation"][:, None], so_far, stored["noted"])[
        :, old.history_marks
    ]
    history = np.where(
        np.isnan(stored.get("earlier/history", np.nan)), history, stored.get("earlier/history", 0)
    )
    counts = pool.schedule.history_evaluations
    pool.noted[:] = so_far
    pool.earlier.update(
        skipped=generation * size - spent,
        history=np.where(counts <= spent[:, None], history, np.nan),
        history_evaluations=counts,
    )

    def rows_of(own: Any, start: Any) -> Rows:
        bits, best, spent, *progress = own
        key, kernel = key_of(bits), job.strategy.kernel
        start = start_of(kernel.layout, key, *job.given_start) if start is None else start
        return job.pack(Run(handed_over(kernel, start, fold_in(key, spent), best, spent), key, *progress))

    own = stored["run/key"], best, spent, generation, stored["run/reached"], stored["run/stopped"]

    def take(runs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[runs], own)

    program = ChunkProgram(rows_of, take(0), job.start, devices, width)
    chunks = program.split(np.arange(pool.num_runs))
    for runs, _, rows in program.map(chunks, lambda runs: (take(runs), job.start)):
        pool.put(runs, rows)
