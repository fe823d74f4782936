"""The checked arguments of a `minimize` call, and the start of its runs."""

import functools
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.keys import Plain, to_host
from evojit._jax.random import fold_in
from evojit.running.batches.devices import ChunkProgram
from evojit.running.batches.packing import Packing, Rows
from evojit.running.batches.pool import Pool, Record
from evojit.running.caching import cached
from evojit.running.generation import Run, begin, key_of, start_of
from evojit.running.objective import Objective
from evojit.space import Layout, Start, default_start
from evojit.strategies import registry
from evojit.strategies.base import Strategy, whole_number

MAX_RUNS = 100_000_000


class PerRun(NamedTuple):
    """The user's `per_run` on the host."""

    treedef: Any  # of the objective's extra arguments: () or (data,)
    arrays: list[np.ndarray]  # each with a leading axis of runs, and keys as their bits
    kinds: list[Plain]


class Job(NamedTuple):
    """What a batch of runs is to do, whether its objective is traced or not."""

    factory: Any  # what the user gave as `strategy`
    strategy: Strategy
    packing: Packing
    objective: Objective
    per_run: PerRun
    seed: int
    budget: int
    history: Any
    jit: bool
    target: np.ndarray
    given_start: tuple[Any, Any, Any]  # the user's mean, sigma and probabilities
    start: Start | None  # what they come to; None if the mean is drawn for each run
    stochastic: bool
    stop_early: bool

    def pack(self, run: Run) -> Rows:
        """A run's rows for the pool."""
        return self.packing.pack(Record(run, self.strategy.best(run.state)))


def strategy_for(
    strategy: Any, layout: Layout, budget: int, n_constraints: int, stochastic: bool
) -> tuple[Strategy, Packing]:
    """The strategy for a name, a factory or a Strategy; the very same one for equal arguments."""
    if isinstance(strategy, str):
        strategy = registry.factory_named(strategy)

    def make() -> tuple[Strategy, Packing]:
        built = registry.build(
            strategy, layout.space, max_evaluations=budget, n_constraints=n_constraints, stochastic=stochastic
        )

        def first_record() -> Record:
            run = begin(built, key_of(np.zeros(2, np.uint32)), default_start(layout))
            return Record(run, built.best(run.state))

        return built, Packing(jax.eval_shape(first_record))

    return cached(
        ("strategy", strategy, layout, _takes_budget(strategy) and budget, n_constraints, stochastic), make
    )


def checked_runs(num_runs: Any) -> int:
    """The number of runs, within the limit."""
    count = 1 if num_runs is None else whole_number("num_runs", num_runs, 1)
    if count > MAX_RUNS:
        raise ValueError(
            f"num_runs is {count:,}, more than memory can hold; the limit is {MAX_RUNS:,}. "
            "Use fewer runs in each of several calls with different seeds"
        )
    return count


def checked_seed(seed: Any) -> int:
    """The seed as an int of 64 bits."""
    if np.ndim(seed) or Plain.of(seed).key_kind is not None:
        raise TypeError("seed must be a whole number; evojit.run is the one that takes a key")
    number = whole_number("seed", seed, 0)
    if number >= 2**64:
        raise ValueError(f"seed must be below 2**64, but it is {number}")
    return number


def checked_per_run(per_run: Any, num_runs: int | None) -> PerRun:
    """`per_run` on the host, after a check of its leading axis."""
    if per_run is not None and num_runs is None:
        raise ValueError("per_run needs num_runs=, the length of its leading axis")
    for path, leaf in jax.tree.leaves_with_path(per_run):
        if np.shape(leaf)[:1] != (num_runs,):
            hint = "" if np.ndim(leaf) else "; a list is a pytree of its items, so pass numpy.array(the_list)"
            raise ValueError(
                f"per_run{jax.tree_util.keystr(path)} must have a leading axis of num_runs={num_runs}, "
                f"but it has shape {np.shape(leaf)}{hint}"
            )
    leaves, treedef = jax.tree.flatten(() if per_run is None else (per_run,))
    arrays = [to_host(leaf) for leaf in leaves]
    kinds = [
        Plain.of(leaf if isinstance(leaf, jax.Array) else a) for leaf, a in zip(leaves, arrays, strict=True)
    ]
    return PerRun(treedef, arrays, kinds)


def start_runs(job: Job, pool: Pool, devices: tuple[Any, ...], width: int) -> None:
    """Fill the pool with runs before their first generation."""
    layout = job.strategy.kernel.layout
    shared = np.array(divmod(job.seed, 2**32), np.uint32), job.start

    def first_rows(index: jax.Array, shared: tuple[jax.Array, Start | None]) -> Rows:
        key = fold_in(key_of(shared[0]), index)
        start = start_of(layout, key, *job.given_start) if shared[1] is None else shared[1]
        return job.pack(begin(job.strategy, key, start))

    make = functools.partial(ChunkProgram, first_rows, np.uint32(0), shared, devices, width)
    program = cached(("start", job.strategy, job.start is None and job.given_start, devices, width), make)
    chunks = program.split(np.arange(pool.num_runs, dtype=np.uint32))
    for runs, _, rows in program.map(chunks, lambda runs: (runs, shared)):
        pool.put(runs, rows)


def _takes_budget(factory: Any) -> bool:
    return callable(factory) and "max_evaluations" in inspect.signature(factory).parameters
