"""A call of `minimize` with its strategy built, and the start of its runs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import narrowed
from evojit.running.batches.devices import ChunkProgram
from evojit.running.batches.packing import Packing, Rows
from evojit.running.batches.pool import Pool, Record
from evojit.running.caching import cached, strategy_for
from evojit.running.call import Call
from evojit.running.generation import (
    Evaluations,
    Run,
    begin,
    evaluation_keys,
    feasible_value,
    judged,
    key_of,
    key_of_run,
    start_of,
)
from evojit.running.objective import evaluate, negated
from evojit.running.schedule import checked_target
from evojit.space import Start, default_start, resolve_start
from evojit.strategies.base import Strategy


class Job(NamedTuple):
    """What a batch of runs is to do, in JAX's present precision."""

    call: Call
    strategy: Strategy
    packing: Packing
    objective: Any  # what is minimised
    target: np.ndarray
    start: Start | None  # None if the mean is drawn for each run

    @classmethod
    def of(cls, call: Call) -> "Job":
        """Build the strategy, and check the start."""
        layout = call.layout
        is_drawn = callable(call.given_start[0])
        start = None if is_drawn else jax.device_get(resolve_start(layout, *call.given_start))
        strategy = strategy_for(call.factory, layout, call.budget, call.n_constraints, call.stochastic)
        if call.initial and strategy.kernel.learn is None:
            raise TypeError(f"{strategy.kernel.name} takes no initial=, since its Kernel has no `learn`")

        def first_record() -> Record:
            run = begin(strategy, key_of(np.zeros(2, np.uint32)), default_start(layout))
            return Record(run, strategy.best(run.state))

        packing = cached(("packing", strategy), lambda: Packing(jax.eval_shape(first_record)))
        objective = functools.partial(negated, call.objective) if call.maximize else call.objective  # type: ignore[arg-type]
        target = checked_target(None if np.isnan(call.target) else call.target)
        return cls(call, strategy, packing, objective, target, start)

    def pack(self, run: Run) -> Rows:
        """A run's rows for the pool."""
        return self.packing.pack(Record(run._replace(log=None), self.strategy.best(run.state)))

    def start_for(self, key: jax.Array, start: Start | None) -> Start:
        """A run's start, given `self.start` as the program has it."""
        return start_of(self.call.layout, key, *self.call.given_start) if start is None else start

    def extra_arguments(self, arrays: list[jax.Array]) -> tuple[Any, ...]:
        """What the objective gets besides the point, from a run's slices of `per_run`."""
        treedef, _, kinds = self.call.per_run
        return treedef.unflatten([kind.typed(array) for kind, array in zip(kinds, arrays, strict=True)])


def start_runs(job: Job, pool: Pool, devices: tuple[Any, ...], width: int) -> None:
    """Fill the pool with runs before their first generation."""
    shared = job.call.seed_words, job.start

    def first_rows(index: jax.Array, shared: tuple[jax.Array, Start | None]) -> Rows:
        key = key_of_run(shared[0], index)
        return job.pack(begin(job.strategy, key, job.start_for(key, shared[1])))

    make = functools.partial(ChunkProgram, first_rows, np.uint32(0), shared, devices, width)
    program = cached(
        ("start", job.strategy, job.start is None and job.call.given_start, devices, width), make
    )
    chunks = program.split(np.arange(pool.num_runs, dtype=np.uint32))
    for runs, _, rows in program.map(chunks, lambda runs: (runs, shared)):
        pool.put(runs, rows)


def evaluate_initial(
    job: Job, pool: Pool, data: list[np.ndarray], devices: tuple[Any, ...], width: int
) -> None:
    """Tell each fresh run the user's points, and count them as the generations that they would fill."""
    call, strategy, count, schedule = job.call, job.strategy, len(job.call.initial), pool.schedule
    like = pool.records.best.params
    points = jax.tree.map(lambda own, *leaves: np.stack(leaves).astype(own.dtype), like, *call.initial)
    generation = np.int32(min(-(-count // schedule.population_size), schedule.generations))

    def told(own: tuple[Rows, list[jax.Array]], shared: Any) -> tuple[Rows, jax.Array, jax.Array]:
        run, (points, target, generation) = job.packing.unpack(own[0]).run, shared
        keys = evaluation_keys(run.key, 0, count) if call.stochastic else None
        values, g = evaluate(job.objective, strategy.n_constraints, points, job.extra_arguments(own[1]), keys)
        state = strategy.tell(run.state, values, g if strategy.n_constraints else None, params=points)
        run = run._replace(state=state, generation=jnp.asarray(generation))
        return job.pack(judged(strategy, run, target, call.stop_early)), values, g

    def take(runs: np.ndarray) -> Any:
        return pool.take(runs), [array[runs] for array in data]

    shared, one = (points, job.target, generation), jax.tree.map(lambda leaf: leaf[0], take(np.arange(1)))
    make = functools.partial(ChunkProgram, told, one, shared, devices, width)
    shapes = [(array.shape[1:], array.dtype) for array in data], call.per_run.treedef, call.per_run.kinds
    what = strategy, job.objective, call.stochastic, call.stop_early, count
    program = cached(("initial", what, shapes, devices, width), make)

    counts, so_far = schedule.history_evaluations, np.full((pool.num_runs, 1 + count), np.inf)
    for runs, _, (rows, values, g) in program.map(
        program.split(np.arange(pool.num_runs)), lambda r: (take(r), shared)
    ):
        pool.put(runs, rows)
        so_far[runs, 1:] = np.where((g <= 0).all(-1) & ~np.isnan(values), values, np.inf)
        spread = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(runs), *leaf.shape)), points)  # noqa: B023
        pool.keep(runs, np.arange(count)[None], np.ones(values.shape, bool), Evaluations(spread, values, g))
    history = np.minimum.accumulate(so_far, axis=1)[:, np.minimum(counts, count)]
    pool.noted[:] = feasible_value(pool.records.best, np)[:, None]
    pool.earlier.update(
        skipped=np.full(pool.num_runs, generation * schedule.population_size - count, np.int32),
        history=narrowed(np.where(counts <= count, history, np.nan)),
        history_evaluations=counts,
    )
